"""HDF5 files: plain ones, netCDF's version 4, and MATLAB's version 7.3."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .array_table import array_table, needed
from .columns import Request
from .numerals import to_number
from .stored import Index, Stored
from .table import BLANK, LONGEST_TEXT, UNREADABLE, Table, check_size, library, reading

if TYPE_CHECKING:
    import h5py

_FORM = "MATLAB 7.3 or HDF5"
_NODE_BYTES = 1000  # what it takes to hold any dataset or group
_COMPLEX = ("real", "imag")  # MATLAB's fields
_UNREAD = ("MATLAB_sparse", "MATLAB_object_decode", "MATLAB_empty")


def hdf5_table(path: Path, request: Request) -> Table:
    library("h5py", _FORM)
    import h5py

    with reading(_FORM), h5py.File(path, "r") as file:
        names, walk = needed([name for name in _members(file) if not name.startswith("#")], request), _Walk(path, file)
        variables = [(name, walk.value(file[name], (file.id,))) for name in names]
    return array_table(variables)


def _members(group: "h5py.Group") -> list[str]:
    """Links are not followed, since they may lead to other files."""
    import h5py

    return [str(name) for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


class _Walk:
    """Turns nodes into the dictionaries, lists and arrays that the older formats give."""

    def __init__(self, path: Path, file: "h5py.File") -> None:
        self.path, self.file, self.size = path, file, 0

    def value(self, node: object, parents: tuple[object, ...]) -> object:
        import h5py

        if not isinstance(node, h5py.Group | h5py.Dataset) or any(mark in node.attrs for mark in _UNREAD):
            return None
        if node.id in parents:
            return None
        self.size, parents = self.size + _NODE_BYTES, (*parents, node.id)
        check_size(self.size)
        if isinstance(node, h5py.Group):
            return self._struct(node, parents)
        try:
            fields = node.dtype.names
        except (TypeError, ValueError):  # NumPy has no such type
            return None
        if node.external or node.is_virtual or not node.size:
            return None
        if h5py.check_ref_dtype(node.dtype):
            if "#refs#" not in self.file:  # only MATLAB's references stand for what they point to
                return None
            check_size(self.size + _NODE_BYTES * node.size)
            return [self.value(self.file[link], parents) if link else None for link in np.ravel(node[()])]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            short = node.size <= LONGEST_TEXT
            return np.asarray(node[()], "<u2").tobytes().decode("utf-16-le", "replace") if short else None
        if node.size == 1 and node.dtype.kind in "fiub":  # perhaps one sample, in an element of a struct array
            return np.asarray(node[()])
        if not node.shape:
            return None
        if fields and fields != _COMPLEX:
            return {name: self._stored(node, name).field(name) for name in fields}
        return self._stored(node)

    def _stored(self, node: "h5py.Dataset", field: str | None = None) -> Stored:
        import h5py

        link, path, way = node.ref, self.path, -1 if "MATLAB_class" in node.attrs else 1
        dtype, rows = node.dtype if field is None else np.dtype([(field, node.dtype[field])]), max(node.shape)
        is_complex = dtype.names == _COMPLEX

        def load(at: Index) -> np.ndarray:
            with reading(_FORM), h5py.File(path, "r") as file:
                node: Any = file[link]
                wanted = max((part.stop or rows for part in at if isinstance(part, slice)), default=1)
                # A chunk is unpacked as a whole.
                check_size(max(dtype.itemsize * wanted, node.dtype.itemsize * math.prod(node.chunks or ())))
                values = np.asarray((node if field is None else node.fields([field]))[at[::way]])
                if is_complex:
                    return values["real"] + 1j * values["imag"]
                return _decoded(values, node.attrs, node.fillvalue) if values.dtype.kind in "fiu" else values

        return Stored(node.shape[::way], np.dtype(complex) if is_complex else dtype, load)

    def _struct(self, group: "h5py.Group", parents: tuple[object, ...]) -> object:
        """In a struct array, each field lists its value in every element, and has no class of its own."""
        fields = {name: self.value(group[name], parents) for name in _members(group)}
        lists = [v for name, v in fields.items() if isinstance(v, list) and "MATLAB_class" not in group[name].attrs]
        if not fields or len(lists) < len(fields):
            return fields
        return [dict(zip(fields, element, strict=True)) for element in zip(*lists, strict=True)]


def _decoded(stored: np.ndarray, attributes: Mapping[str, Any], unwritten: float) -> np.ndarray:
    """The values that the stored numbers stand for, by netCDF's conventions. `unwritten` fills what nobody wrote."""
    unsigned = stored.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower()
    kind = np.dtype(stored.dtype.str.replace("i", "u")) if unsigned else stored.dtype

    def numbers(name: str, *default: float) -> np.ndarray:
        found = np.ravel(attributes.get(name, default))
        if found.dtype.kind in "OSU":  # some programs write numbers as text
            found = np.array([value for text in found.astype(str) if (value := to_number(text)) is not None] or default)
        return found.astype(kind) if unsigned and found.dtype == stored.dtype else found

    # Zero is HDF5's own filling, and no byte can be spared for a mark.
    marks = [unwritten] * bool(unwritten and stored.itemsize > 1)
    marks = np.concatenate([numbers("_FillValue", *marks), numbers("missing_value")])
    raw, (low, high) = stored.view(kind), numbers("valid_range", -np.inf, np.inf)[[0, -1]]
    scale, offset = (numbers(name, default)[0] for name, default in (("scale_factor", 1.0), ("add_offset", 0.0)))
    # By way of its digits, a float32's 0.1 stays 0.1.
    values = raw.astype(float) * float(str(scale)) + float(str(offset))
    values[(raw < numbers("valid_min", low)[0]) | (raw > numbers("valid_max", high)[0])] = UNREADABLE
    values[np.isin(raw, marks.astype(kind) if kind.kind == "f" else marks)] = BLANK
    return values
