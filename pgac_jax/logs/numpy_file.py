"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import functools
import math
import zipfile
from pathlib import Path

import numpy as np

from .array_table import array_table, needed
from .columns import Request
from .stored import Index, Stored
from .table import Table, check_size, reading


def npy_table(path: Path) -> Table:
    with reading(".npy"):
        array = np.load(path, mmap_mode="r")
    return array_table([(path.stem, Stored(array.shape, array.dtype, lambda at: np.array(array[at])))])


def npz_table(path: Path, request: Request) -> Table:
    with reading(".npz"), zipfile.ZipFile(path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
        variables = [(name, _stored(path, archive, members[name])) for name in needed(list(members), request)]
    return array_table(variables)


def _stored(path: Path, archive: zipfile.ZipFile, member: str) -> Stored | None:
    form = np.lib.format
    with archive.open(member) as file:
        header = form.read_array_header_1_0 if form.read_magic(file) == (1, 0) else form.read_array_header_2_0
        (shape, by_column, dtype), start = header(file), file.tell()

    @functools.lru_cache(maxsize=1)
    def first(rows: int) -> np.ndarray:
        size = rows * math.prod(shape[1:]) * dtype.itemsize
        check_size(size)
        with reading(".npz"), zipfile.ZipFile(path) as archive, archive.open(member) as file:
            file.seek(start)
            return np.frombuffer(file.read(size), dtype).reshape(rows, *shape[1:], order="F" if by_column else "C")

    def load(at: Index) -> np.ndarray:
        head = at[0].stop if isinstance(at[0], slice) and not by_column else None
        return first(min(head or shape[0], shape[0]))[at]

    return None if dtype.hasobject or not shape else Stored(shape, dtype, load)
