"""Data in memory: a data frame, a dictionary of arrays or one array. No library of frames is imported."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from .array_table import array_table
from .table import BLANK, Table


def is_frame(source: object) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "columns") or hasattr(source, "__array__")


def frame_table(source: Any) -> Table:
    return array_table((str(name), _array(values)) for name, values in _columns(source))


def _columns(source: Any) -> Iterator[tuple[object, object]]:
    if hasattr(source, "items"):  # a dictionary, or pandas
        yield from source.items()
        index = getattr(source, "index", None)
        for level in range(getattr(index, "nlevels", 0)):
            values = source.index.get_level_values(level)
            if values.name is not None or values.dtype.kind in "fmM":
                yield values.name or ("index" if "time" in source else "time"), values
    elif hasattr(source, "columns"):  # Arrow or Polars
        names = getattr(source, "column_names", None)
        yield from zip(names, source.columns, strict=True) if names else ((key, source[key]) for key in source.columns)
    else:
        yield "" if np.asarray(source).dtype.names else "data", source


def _array(values: Any) -> object:
    if isinstance(values, Mapping):
        return {name: _array(item) for name, item in values.items()}
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), BLANK)
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        return np.asarray(values, "datetime64[ns]")
    try:
        return np.asarray(values)
    except ValueError:  # a ragged list, which is no signal
        return None
