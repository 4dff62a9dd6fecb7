"""Named arrays as an .npz without pickle, so that reading one never runs code."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike

from ..atomic import PathLike, replacing


def pack_arrays(file: IO[bytes], arrays: Mapping[str, ArrayLike]) -> None:
    """Not `np.savez(allow_pickle=False)`: NumPy 2.0 has no such option, and stores it as one more array."""
    plain: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    if objects := [name for name, array in plain.items() if array.dtype.hasobject]:
        raise ValueError(f"only arrays of numbers or text can be saved, but {objects[0]} holds Python objects")
    np.savez(file, **plain)


def write_arrays(path: PathLike, arrays: Mapping[str, ArrayLike]) -> None:
    with replacing(path) as file:
        pack_arrays(file, arrays)
