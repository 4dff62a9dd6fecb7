"""One variable of a MATLAB file, without the large arrays in it, which are unpacked only when they are needed.

SciPy loads a struct as a whole. So it is handed a copy in which a short text marks the place of each large array.
"""

import functools
import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .stored import Stored
from .table import check_size, reading

COMPRESSED = 15  # a type of element, as are the next
_MATRIX, _INT8, _INT32, _UINT32, _UTF8 = 14, 1, 5, 6, 16
_CELL, _STRUCT, _TEXT, _NUMERIC = 1, 2, 4, range(6, 16)  # classes of array
_LARGE = 1 << 16  # bytes
_HEAD = 1024  # bytes, which hold an array's class, shape and name
_LONGEST_TEXT = 1 << 26  # bytes, which hold a million stamps
_MARK = "stored array "


def element(data: bytes, order: str) -> tuple[bytes, bytes]:
    """The first element's content, and what follows it. Up to four bytes are packed into the tag."""
    form, size = struct.unpack(order + "II", data[:8])
    if form >> 16:
        return data[4 : 4 + (form >> 16)], data[8:]
    return data[8 : 8 + size], data[8 + size + -size % 8 :]


class _Stream:
    """A variable's bytes, unpacked. What is skipped costs nothing until something after it is read."""

    def __init__(self, file: IO[bytes], start: int, order: str) -> None:
        file.seek(start)
        compressed = struct.unpack(order + "I", file.read(4))[0] == COMPRESSED
        file.seek(start + 8 * compressed)
        self.blocks = self._unpacked(file) if compressed else iter(functools.partial(file.read, _LARGE), b"")
        self.held, self.first = bytearray(), 0

    @staticmethod
    def _unpacked(file: IO[bytes]) -> Iterator[bytes]:
        stream = zlib.decompressobj()
        while not stream.eof and (block := file.read(_LARGE // 8)):
            yield stream.decompress(block)

    def read(self, at: int, size: int) -> bytes:
        """`at` never goes back."""
        while True:
            passed = min(at - self.first, len(self.held))
            del self.held[:passed]
            self.first += passed
            if self.first + len(self.held) >= at + size:
                return bytes(memoryview(self.held)[:size])
            if (block := next(self.blocks, None)) is None:
                raise ValueError("it ends too soon")
            self.held += block


class MatlabReader:
    def __init__(self, path: Path, header: bytes) -> None:
        self.path, self.header, self.order = path, header, "<" if header.endswith(b"IM") else ">"
        self.stored, self.size = dict[str, Stored](), 0

    def variable(self, start: int) -> object:
        with self.path.open("rb") as file:
            copy, _ = self._copy(_Stream(file, start, self.order), start, 0)
        return self._restored(self._loaded(copy))

    def _copy(self, stream: _Stream, start: int, at: int) -> tuple[bytes, int]:
        """The element at that place, and where it ends."""
        form, size = struct.unpack(self.order + "II", stream.read(at, 8))
        end = at + 8 + (0 if form >> 16 else size + -size % 8 * (form != _MATRIX))
        if form == _MATRIX and size > _LARGE:
            flags, rest = element(stream.read(at + 8, _HEAD), self.order)
            kind = struct.unpack(self.order + "I", flags[:4])[0] & 0xFF
            if kind in (_CELL, _STRUCT):
                parts, at = [], at + 8
                while at < end:
                    part, at = self._copy(stream, start, at)
                    parts.append(part)
                return self._tagged(_MATRIX, b"".join(parts)), end
            if kind == _TEXT and size <= _LONGEST_TEXT:
                return self._tagged(_MATRIX, self._counted(stream, at + 8, size)), end
            mark = f"{_MARK}{len(self.stored)}" if kind in _NUMERIC else ""
            if mark:
                shape = tuple(np.frombuffer(element(rest, self.order)[0], self.order + "i4").tolist())
                self.stored[mark] = self._stored(start, at, end, shape)
            return self._text(mark), end
        return self._counted(stream, at, end - at), end

    def _counted(self, stream: _Stream, at: int, size: int) -> bytes:
        self.size += size
        check_size(self.size)
        return stream.read(at, size)

    def _stored(self, start: int, at: int, end: int, shape: tuple[int, ...]) -> Stored:
        @functools.cache
        def whole() -> np.ndarray:
            with reading(".mat"), self.path.open("rb") as file:
                return np.reshape(self._loaded(self._counted(_Stream(file, start, self.order), at, end - at)), shape)

        return Stored(shape, np.dtype(float), lambda index: whole()[index])

    def _tagged(self, form: int, data: bytes) -> bytes:
        return struct.pack(self.order + "II", form, len(data)) + data + bytes(-len(data) % 8)

    def _text(self, text: str) -> bytes:
        flags, shape = struct.pack(self.order + "II", _TEXT, 0), struct.pack(self.order + "ii", 1, len(text))
        parts = (_UINT32, flags), (_INT32, shape), (_INT8, b"text"), (_UTF8, text.encode())
        return self._tagged(_MATRIX, b"".join(self._tagged(*part) for part in parts))

    def _loaded(self, matrix: bytes) -> Any:
        """As the field of a struct, since SciPy does not decode a variable that has no name, as fields have not."""
        import scipy.io  # slow to import

        pack = functools.partial(struct.pack, self.order + "II")
        parts = (_UINT32, pack(_STRUCT, 0)), (_INT32, pack(1, 1)), (_INT8, b"outer")
        head = b"".join(self._tagged(*part) for part in parts) + pack(4 << 16 | _INT32, 8)
        head += self._tagged(_INT8, b"inner".ljust(8, b"\0"))
        data = b"".join([self.header, pack(_MATRIX, len(head) + len(matrix)), head, matrix])
        return scipy.io.loadmat(io.BytesIO(data), simplify_cells=True)["outer"]["inner"]

    def _restored(self, value: object) -> object:
        if isinstance(value, dict):
            return {key: self._restored(item) for key, item in value.items()}
        if isinstance(value, list):
            return [self._restored(item) for item in value]
        if isinstance(value, np.ndarray) and value.dtype == object:
            return np.frompyfunc(self._restored, 1, 1)(value)
        return self.stored.get(value, value) if isinstance(value, str) else value
