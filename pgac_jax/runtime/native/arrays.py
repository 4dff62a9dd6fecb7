"""Arrays of scalars. Each kind gives its entry `at` an index, which holds plain integers or scalars.

A rule only says how one entry of its result follows from the operands. `tabulate` applies that to every entry of a
small result, and leaves a long one `Lazy`, so that a chain of rules becomes one loop where it is read. An index that
is out of range reads some entry of the array, never the memory beside it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .blocks import Scalars, repeat
from .code import Code, Node, Unsupported
from .scalars import (
    BOOL,
    INDEX,
    Scalar,
    bitcast,
    constant,
    convert,
    emit,
    emit_here,
    from_lanes,
    lane_of,
    minimum,
    select,
    type_of,
    widened,
)

Index = tuple[Any, ...]
Shape = tuple[int, ...]

LONG = 16  # an axis with more entries than this is looped over
_DEEPEST = 120  # lazy rules in a chain; each takes a few frames of Python's stack
_MOST_UNROLLED = 4096


def is_long(shape: Shape) -> bool:
    return max(shape, default=0) > LONG and 0 not in shape


@functools.cache
def indices(shape: Shape) -> list[Index]:
    if math.prod(shape) > _MOST_UNROLLED:
        raise Unsupported(f"an array of shape {shape}, which is too large to unroll")
    return list(itertools.product(*map(range, shape)))


def plain(index: Sequence[Any]) -> Index:
    """With plain integers in place of constants."""
    return tuple(int(k.number) if type(k) is Scalar and k.number is not None else k for k in index)


class Array:
    depth = 0

    def __init__(self, code: Code, shape: Shape, dtype: np.dtype, wide: bool) -> None:
        self.code, self.shape, self.dtype, self.wide = code, shape, dtype, wide

    def at(self, index: Index) -> Scalar:
        raise NotImplementedError

    @property
    def scalars(self) -> Scalars:
        return [self.at(index) for index in indices(self.shape)]


class Unrolled(Array):
    """A small array, with a scalar for each entry."""

    def __init__(self, code: Code, shape: Shape, dtype: np.dtype, scalars: Scalars) -> None:
        super().__init__(code, shape, dtype, any(each.wide for each in scalars))
        self._entries = dict(zip(indices(shape), scalars, strict=True))

    def at(self, index: Index) -> Scalar:
        if (found := self._entries.get(index)) is not None:
            return found
        index = plain(index)
        axis = next((axis for axis, k in enumerate(index) if type(k) is Scalar), None)
        if axis is None or not self._entries:
            return self._entries.get(index) or constant(self.code, 0, self.dtype)
        found, *others = (self.at((*index[:axis], k, *index[axis + 1 :])) for k in range(self.shape[axis]))
        for k, other in enumerate(others, 1):
            found = select(index[axis].equals(k), other, found)
        return found


class Lazy(Array):
    """A long array, whose entries are computed where they are read."""

    patch: tuple[Array, Index, Array] | None = None  # if it is another array with a small one written in at an index

    def __init__(self, like: Array, entry: Callable[[Index], Scalar], depth: int) -> None:
        super().__init__(like.code, like.shape, like.dtype, like.wide)
        self._entry, self.depth = entry, depth

    def at(self, index: Index) -> Scalar:
        key = self, plain(index)
        if (found := self.code.region.find(key)) is None:
            found = self.code.region.known[key] = self._entry(key[1])
        return found


class Stored(Array):
    """An array in memory, row by row. A wide entry has its lanes side by side."""

    def __init__(self, code: Code, shape: Shape, dtype: np.dtype, wide: bool, memory: str = "scratch") -> None:
        super().__init__(code, shape, dtype, wide)
        self._cell, self._count = np.dtype(np.uint8) if dtype == BOOL else dtype, math.prod(shape)
        if self._count * code.width >= 2**31:
            raise Unsupported(f"an array of shape {shape}, which is too long to index")
        self.memory, self.stores = memory, Node()
        self.offset = code.allocate(memory, self._count * self._cell.itemsize * (code.width if wide else 1))

    def at(self, index: Index) -> Scalar:
        place = self._place(index)
        if not place.wide:
            return convert(self._load(place, self.wide), self.dtype)
        return convert(from_lanes([self._load(each, False) for each in self._places(place)]), self.dtype)

    def set(self, index: Index, scalar: Scalar, where: Any = True) -> None:
        scalar = scalar if where is True else select(where, scalar, self.at(index))
        scalar, place = widened(convert(scalar, self._cell), self.wide), self._place(index)
        assert scalar.wide == self.wide and self.wide >= place.wide
        parts = [(lane_of(scalar, k), each) for k, each in enumerate(self._places(place))] if place.wide else []
        for part, each in parts or [(scalar, place)]:
            self.stores.needs.append(store := Node(self.code.region, part, pointer := self._pointer(each, part.wide)))
            self.code.write(store, f"store {part}, {part.type}* {pointer.name}, align {self._cell.itemsize}")

    def fill(self, entry: Callable[[Index], Scalar], where: Any = True) -> "Stored":
        each_row(self.code, self.shape, lambda row: [self.set(index, entry(index), where) for index in row])
        return self

    def _place(self, index: Index) -> Scalar:
        place = constant(self.code, 0, INDEX)
        for k, size in zip(index, self.shape, strict=True):
            place = place * size + k
        return minimum(bitcast(place, "u"), self._count - 1)

    def _places(self, place: Scalar) -> Scalars:
        """Of each lane's own number, where the lanes differ in their place."""
        width = self.code.width
        return [lane_of(place, k) * width + k if self.wide else lane_of(place, k) for k in range(width)]

    def _pointer(self, place: Scalar, wide: bool) -> Scalar:
        cell, place = type_of(self._cell, wide * self.code.width), convert(place, np.dtype(np.int64))
        offset = place * (self._cell.itemsize * (self.code.width if wide else 1)) + self.offset
        pointer = emit(f"getelementptr i8, i8* %{self.memory}, {offset}", INDEX, False, offset)
        return emit(f"bitcast i8* {pointer.name} to {cell}*", INDEX, False, pointer)

    def _load(self, place: Scalar, wide: bool) -> Scalar:
        cell, pointer = type_of(self._cell, wide * self.code.width), self._pointer(place, wide)
        text = f"load {cell}, {cell}* {pointer.name}, align {self._cell.itemsize}"
        if self.memory in ("shared", "tables"):  # these never change
            return emit(text, self._cell, wide, pointer)
        return emit_here(self.code, text, self._cell, wide, pointer, self.stores)


def for_rows(code: Code, shape: Shape, visit: Callable[[list[Index], Scalars], Scalars], state: Scalars) -> Scalars:
    """Loops over the long axes. `visit` gets the indices of all the short ones, and returns the next state."""

    def nested(chosen: dict[int, Scalar], state: Scalars) -> Scalars:
        for axis, size in enumerate(shape):
            if size > LONG and axis not in chosen:
                return repeat(code, size, state, lambda k, state, axis=axis: nested(chosen | {axis: k}, state))
        row = indices(tuple(1 if axis in chosen else size for axis, size in enumerate(shape)))
        return visit([tuple(chosen.get(axis, k) for axis, k in enumerate(index)) for index in row], state)

    return state if 0 in shape else nested({}, state)


def each_row(code: Code, shape: Shape, write: Callable[[list[Index]], Any]) -> None:
    """The same, with no state."""

    def visit(row: list[Index], state: Scalars) -> Scalars:
        write(row)
        return state

    for_rows(code, shape, visit, [])


def tabulate(like: Array, entry: Callable[[Index], Scalar], depth: int = 0) -> Array:
    if not is_long(like.shape):
        return Unrolled(like.code, like.shape, like.dtype, [entry(index) for index in indices(like.shape)])
    return Lazy(like, entry, depth) if depth < _DEEPEST else empty_like(like).fill(entry)


def empty_like(array: Array, wide: bool = False) -> Stored:
    return Stored(array.code, array.shape, array.dtype, array.wide or wide)


def loaded(array: Array) -> Array:
    """In registers if it is small."""
    return array if is_long(array.shape) else tabulate(array, array.at)


def constant_array(code: Code, values: np.ndarray) -> Array:
    if not is_long(values.shape):
        return Unrolled(code, values.shape, values.dtype, [constant(code, each, values.dtype) for each in values.flat])
    table = Stored(code, values.shape, values.dtype, False, "tables")
    code.tables.append((table.offset, values.tobytes()))
    return table


def reduction(like: Array, over: Shape, term: Callable[[Index, Index], Scalar], combine: Any, empty: Any) -> Array:
    """For each index of `like`, its terms at all indices of the shape `over`, combined from the first on."""
    code = like.code

    def totals(row: list[Index]) -> Scalars:
        start = [constant(code, empty, like.dtype)] * len(row)
        if not is_long(over):
            return [functools.reduce(combine, [term(i, j) for j in indices(over)] or start[:1]) for i in row]

        def add(terms: list[Index], sums: Scalars) -> Scalars:
            return [functools.reduce(combine, (term(i, j) for j in terms), s) for i, s in zip(row, sums, strict=True)]

        return for_rows(code, over, add, [widened(each, like.wide) for each in start])

    if not is_long(like.shape):
        return Unrolled(code, like.shape, like.dtype, totals(indices(like.shape)))
    found = empty_like(like)
    each_row(code, like.shape, lambda row: list(map(found.set, row, totals(row))))
    return found
