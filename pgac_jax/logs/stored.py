"""An array of which only the shape is known until a part of it is needed, so that the others take no memory."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

Index: TypeAlias = tuple[int | slice, ...]  # with an entry for each axis


@dataclasses.dataclass(frozen=True)
class Stored:
    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[Index], np.ndarray]
    in_memory: bool = False

    @classmethod
    def of(cls, array: np.ndarray) -> "Stored":
        return cls(array.shape, array.dtype, array.__getitem__, True)

    def field(self, name: str) -> "Stored":
        kind, rank = self.dtype[name], len(self.shape)
        return Stored(
            self.shape + kind.shape, kind.base, lambda at: np.asarray(self.load(at[:rank]))[name][..., *at[rank:]]
        )


class Vector(NamedTuple):
    """One signal in an array: all along one axis, at one place on the others."""

    array: Stored
    axis: int
    place: tuple[int, ...]

    @property
    def rows(self) -> int:
        return self.array.shape[self.axis]

    def load(self, rows: int | None = None) -> np.ndarray:
        return self.array.load((*self.place[: self.axis], slice(rows), *self.place[self.axis + 1 :]))
