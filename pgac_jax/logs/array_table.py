"""The wanted columns of a NumPy or MATLAB file."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .columns import Column, find, is_numbered, matches
from .text_table import Columns

SUFFIXES = (".npz", ".npy", ".mat")


def read_array_table(path: Path, wanted: Sequence[Sequence[Column]], time: Column | None, most_bytes: int) -> Columns:
    """A vector is a column. A matrix x gives the columns x[1], x[2] …, and its bare name stands for them all."""
    variables = dict(_variables("", _load(path, most_bytes)))
    if not variables:
        raise ValueError("the file holds no vector or matrix of numbers")
    names, columns, groups = [], [], []
    for name, array in variables.items():
        array = array if array.shape[0] >= array.shape[1] else array.T
        groups.append(range(len(names), len(names) + array.shape[1]))
        names += [name] if array.shape[1] == 1 else [f"{name}[{k}]" for k in range(1, array.shape[1] + 1)]
        columns += list(array.T)

    def expand(column: Column) -> Sequence[int]:
        whole = [] if is_numbered(column) else matches(str(column), list(variables))
        return groups[whole[0]] if len(whole) == 1 else [find(column, names)]

    inputs, outputs = ([k for column in group for k in expand(column)] for group in wanted)
    indices = inputs + outputs + ([] if time is None else [find(time, names)])
    if len({len(columns[k]) for k in indices}) > 1:
        lengths = ", ".join(f"{names[k]!r} has {len(columns[k])}" for k in indices[:10])
        raise ValueError(f"the columns must have the same number of rows, but {lengths}")
    for k in indices:
        if np.iscomplexobj(columns[k]):
            raise ValueError(f"{names[k]!r} is complex, and only real numbers are supported")
    return Columns([names[k] for k in indices], np.stack([columns[k] for k in indices], 1, dtype=float), len(inputs))


def _load(path: Path, most_bytes: int) -> Any:
    try:
        if path.suffix.lower() == ".npy":
            return {path.stem: np.load(path)}
        if path.suffix.lower() == ".npz":
            with path.open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
                assert archive.zip is not None
                if sum(member.file_size for member in archive.zip.infolist()) <= most_bytes:
                    return dict(_plain_members(archive))
        else:
            import scipy.io  # slow to import, and only this needs it

            if 8 * sum(np.prod(shape, dtype=float) for _, shape, _ in scipy.io.whosmat(path)) <= most_bytes:
                return scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("MATLAB's format 7.3 is not supported; save the file with save(name, '-v7')") from None
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # the readers fail in many ways
        raise ValueError(f"this is a damaged file, or no {path.suffix} file ({error})") from None
    raise ValueError(f"it unpacks to more than the limit of {most_bytes / 1e9:g} GB; save only the signals to fit")


def _plain_members(archive: Any) -> Iterator[tuple[str, np.ndarray]]:
    for name in archive.files:
        try:
            yield name, archive[name]
        except ValueError as error:
            # Pickled objects are never loaded, and need not keep the other arrays from being read.
            if "pickle" not in str(error):
                raise


def _variables(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The numeric vectors and matrices, as two-dimensional arrays. A field of a struct is called struct.field."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, dict):
        for key, item in value.items():
            if not key.startswith("__"):
                yield from _variables(f"{name}.{key}" if name else key, item)
    elif isinstance(value, np.ndarray) and value.size > 1 and value.squeeze().ndim <= 2:
        if value.dtype.kind in "mM":
            value = (value - value.flat[0]) / np.timedelta64(1, "s")
        if value.dtype.kind in "fiubc":
            yield name, value.squeeze().reshape(len(value.squeeze()), -1)
