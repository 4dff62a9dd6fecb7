"""MATLAB's version 7.3, which is HDF5, and plain HDF5 files."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .array_table import array_table, needed
from .columns import Request
from .table import Table, check_size, library, reading

if TYPE_CHECKING:
    import h5py

_NODE_BYTES = 1000  # what it takes to hold any dataset or group
_UNREAD = ("MATLAB_sparse", "MATLAB_object_decode", "MATLAB_empty")


def hdf5_table(path: Path, request: Request) -> Table:
    library("h5py", "MATLAB 7.3 or HDF5")
    import h5py

    with reading("MATLAB 7.3 or HDF5"), h5py.File(path, "r") as file:
        names = needed([name for name in _members(file) if not name.startswith("#")], request)
        for loading in (False, True):  # everything is measured before anything is loaded
            walk = _Walk(file, loading)
            variables = [(name, walk.value(file[name])) for name in names]
    return array_table(variables)  # pyright: ignore[reportPossiblyUnboundVariable]


def _members(group: "h5py.Group") -> list[str]:
    """Links are not followed, since they may lead to other files."""
    import h5py

    return [str(name) for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]


class _Walk:
    """Turns nodes into the dictionaries, lists and arrays that the older formats give."""

    def __init__(self, file: "h5py.File", loading: bool) -> None:
        self.file, self.loading, self.size = file, loading, 0

    def value(self, node: object) -> object:
        import h5py

        if not isinstance(node, h5py.Group | h5py.Dataset) or any(mark in node.attrs for mark in _UNREAD):
            return None
        self.size += _NODE_BYTES + (node.nbytes if isinstance(node, h5py.Dataset) else 0)
        check_size(self.size)
        if isinstance(node, h5py.Group):
            return self._struct(node)
        if node.external or node.is_virtual:
            return None
        if h5py.check_ref_dtype(node.dtype):
            return [self.value(self.file[reference]) if reference else None for reference in np.ravel(node[()])]
        if not self.loading:
            return None
        array = np.asarray(node[()])
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return array.astype("<u2").tobytes().decode("utf-16-le", "replace")
        if array.dtype.names == ("real", "imag"):
            return (array["real"] + 1j * array["imag"]).T
        return array.T if "MATLAB_class" in node.attrs else array

    def _struct(self, group: "h5py.Group") -> object:
        """In a struct array, each field lists its value in every element, and has no class of its own."""
        fields = {name: self.value(group[name]) for name in _members(group)}
        lists = [v for name, v in fields.items() if isinstance(v, list) and "MATLAB_class" not in group[name].attrs]
        if not fields or len(lists) < len(fields):
            return fields
        return [dict(zip(fields, element, strict=True)) for element in zip(*lists, strict=True)]
