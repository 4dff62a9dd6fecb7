"""MATLAB's files up to version 7. Each variable is read apart, so that none can spoil another."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from .array_table import array_table, is_within, needed
from .columns import Request
from .matlab_stream import COMPRESSED, MatlabReader, element
from .table import LogError, Table, reading

_HEADER = 128  # bytes
_BLOCK = 1 << 16
_UNREAD = {3: "an object", 4: "text", 5: "a sparse matrix", 16: "a function", 17: "an object, such as a table"}
_OPAQUE = 17


class _Variable(NamedTuple):
    start: int
    kind: int


def matlab_table(path: Path, request: Request) -> Table:
    import scipy.io  # slow to import, and only this needs it

    with reading(".mat"), path.open("rb") as file:
        header = file.read(_HEADER)
        if 0 in header[:4]:  # version 4, which has neither structs nor compression
            return array_table(scipy.io.loadmat(path, simplify_cells=True).items())
        found = dict(_variables(file, "<" if header.endswith(b"IM") else ">"))
        chosen = {name: found[name] for name in needed(list(found), request)}
        unread = {name: _UNREAD[entry.kind] for name, entry in chosen.items() if entry.kind in _UNREAD}
        chosen = {name: entry for name, entry in chosen.items() if name not in unread}
        for name, kind in unread.items():
            if not chosen or any(is_within(column, name) for column in request.names):
                raise LogError(f"{name!r} is {kind}; save the signals as plain arrays, or with writetable")
        reader = MatlabReader(path, header)
        variables = [(name, reader.variable(entry.start)) for name, entry in chosen.items()]
    return array_table(variables)


def _variables(file: IO[bytes], order: str) -> Iterator[tuple[str, _Variable]]:
    """SciPy's own listing shows no sizes within a struct, and fails on objects such as strings."""
    while tag := file.read(8):
        start, (form, size) = file.tell() - 8, struct.unpack(order + "II", tag)
        head = file.read(min(size, _BLOCK))
        head = zlib.decompressobj().decompress(head, 1024)[8:] if form == COMPRESSED else head
        if head:
            flags, rest = element(head, order)
            kind = struct.unpack(order + "I", flags[:4])[0] & 0xFF
            name, _ = element(rest if kind == _OPAQUE else element(rest, order)[1], order)
            if name:
                yield name.decode("latin1"), _Variable(start, kind)
        file.seek(start + 8 + size)
