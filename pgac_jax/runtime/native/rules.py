"""A rule for each primitive that computes or moves entries.

A rule takes an array that is `like` its result, the operands, and the primitive's parameters. Most are written for one
entry of the result. A random key counts as one number of 64 bits, so that the same rules move it.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..threefry import threefry_rounds
from . import functions
from .arrays import LONG, Array, Index, Lazy, Unrolled, indices, is_long, plain, reduction, tabulate
from .code import Unsupported
from .scalars import (
    BOOL,
    INDEX,
    Scalar,
    bitcast,
    constant,
    convert,
    integer_division,
    intrinsic,
    maximum,
    minimum,
    select,
    shift,
    side_by_side,
)

RULES: dict[str, Callable[..., Any]] = {}
KEY = np.dtype(np.uint64)
_WORD = np.dtype(np.uint32)


def _depth(operands: Sequence[Array]) -> int:
    return 1 + max((each.depth for each in operands), default=0)


def by_entry(*names: str) -> Callable[[Callable[..., Scalar]], Any]:
    """Registers `entry(index, like, *operands, **parameters)`."""

    def register(entry: Callable[..., Scalar]) -> Any:
        def rule(like: Array, *operands: Array, **parameters: Any) -> Array:
            return tabulate(like, lambda index: entry(index, like, *operands, **parameters), _depth(operands))

        RULES.update(dict.fromkeys(names, rule))
        return entry

    return register


def elementwise(function: Callable[..., Scalar], like: Array, *operands: Array) -> Array:
    def read(operand: Array, index: Index) -> Scalar:
        if operand.shape == like.shape:
            return operand.at(index)
        return operand.at(tuple(0 if size == 1 else k for k, size in zip(index, operand.shape, strict=False)))

    return tabulate(like, lambda index: function(*[read(each, index) for each in operands]), _depth(operands))


def _select_n(which: Scalar, *cases: Scalar) -> Scalar:
    found = cases[0]
    for k, case in enumerate(cases[1:], 1):
        found = select(which if which.dtype == BOOL else which >= k, case, found)
    return found


def _threefry(likes: list[Array], *words: Array) -> list[Array]:
    like = likes[0]
    if not like.wide or not 1 < math.prod(like.shape) <= LONG:
        return [elementwise(lambda *words, k=k: threefry_rounds(*words)[k], like, *words) for k in range(2)]
    columns = (elementwise(lambda word: word, like, each).scalars for each in words)
    return [Unrolled(like.code, like.shape, like.dtype, each) for each in side_by_side(threefry_rounds, *columns)]


def _library(name: str) -> Callable[..., Scalar]:
    return functools.partial(functions.from_library, name)


def _next_after(a: Scalar, b: Scalar) -> Scalar:
    step = select((a < b).equals(a > 0), bitcast(a, "i").like(1), -1)
    least = select(b < 0, a.like(-np.finfo(a.dtype).smallest_subnormal), np.finfo(a.dtype).smallest_subnormal)
    return select(
        a.equals(b),
        b,
        select((a < b) | (a > b), select(a.equals(0), least, bitcast(bitcast(a, "i") + step, "f")), a + b),
    )


_TRIGONOMETRIC = "sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
_SPECIAL = "log log1p expm1 exp2 cbrt erf erfc lgamma pow"
_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor", "lt", "le", "gt", "ge")},
    **{name: _library(name) for name in (*_TRIGONOMETRIC.split(), *_SPECIAL.split())},
    **{name: getattr(functions, name) for name in ("sqrt", "sign", "exp", "erf_inv")},
    **{name: functools.partial(intrinsic, name, getattr(np, name)) for name in ("floor", "ceil")},
    **{"add_any": operator.add, "and": operator.and_, "or": operator.or_, "not": operator.invert},
    **{"eq": Scalar.equals, "ne": Scalar.differs, "max": maximum, "min": minimum, "select_n": _select_n},
    "div": lambda a, b: a / b if a.dtype.kind == "f" else integer_division("div", a, b),
    "rem": lambda a, b: _library("fmod")(a, b) if a.dtype.kind == "f" else integer_division("rem", a, b),
    "shift_left": functools.partial(shift, "shl", "u"),
    "shift_right_logical": functools.partial(shift, "shr", "u"),
    "shift_right_arithmetic": functools.partial(shift, "shr", "i"),
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "square": lambda x: x * x,
    "rsqrt": lambda x: 1 / functions.sqrt(x),
    "logistic": lambda x: 1 / (1 + functions.exp(-x)),
    "is_finite": lambda x: abs(x) < np.inf,
    "population_count": lambda x: intrinsic("ctpop", None, x),
    "nextafter": _next_after,
}
RULES |= {name: lambda like, *operands, _f=f, **_: elementwise(_f, like, *operands) for name, f in _ELEMENTWISE.items()}
RULES |= {
    "integer_pow": lambda like, x, y: elementwise(lambda x: functions.integer_power(x, y), like, x),
    "convert_element_type": lambda like, x, **_: elementwise(lambda x: convert(x, like.dtype), like, x),
    "bitcast_convert_type": lambda like, x, **_: elementwise(lambda x: bitcast(x, like.dtype), like, x),
    "round": lambda like, x, rounding_method: elementwise(
        lambda x: intrinsic("rint", np.rint, x) if rounding_method else intrinsic("round", None, x), like, x
    ),
    "threefry2x32": _threefry,
}
_UNCHANGED = "copy copy_p stop_gradient name pvary sharding_constraint reshard mesh_cast random_clone"
RULES |= dict.fromkeys(_UNCHANGED.split(), lambda like, x, **_: x)
RULES |= dict.fromkeys(("device_put", "optimization_barrier"), lambda likes, *operands, **_: list(operands))


@by_entry("empty", "empty2")
def _empty(index: Index, like: Array, **_: Any) -> Scalar:
    return constant(like.code, 0, like.dtype)


@by_entry("platform_index")
def _platform_index(index: Index, like: Array, platforms: Any, **_: Any) -> Scalar:
    first = next((k for k, names in enumerate(platforms) if names is None or "cpu" in names), len(platforms))
    return constant(like.code, first, like.dtype)


@by_entry("iota")
def _iota(index: Index, like: Array, dimension: int, **_: Any) -> Scalar:
    return convert(constant(like.code, 0, INDEX) + index[dimension], like.dtype)


@by_entry("broadcast_in_dim")
def _broadcast(index: Index, like: Array, x: Array, broadcast_dimensions: Any, **_: Any) -> Scalar:
    return x.at(tuple([0 if size == 1 else index[k] for k, size in zip(broadcast_dimensions, x.shape, strict=True)]))


@by_entry("transpose")
def _transpose(index: Index, like: Array, x: Array, permutation: Any) -> Scalar:
    return x.at(_placed(len(index), (permutation, index)))


@by_entry("rev")
def _reverse(index: Index, like: Array, x: Array, dimensions: Any) -> Scalar:
    return x.at(tuple(x.shape[axis] - 1 - k if axis in dimensions else k for axis, k in enumerate(index)))


@by_entry("squeeze")
def _regrouped(index: Index, like: Array, x: Array, **_: Any) -> Scalar:
    """The entry with the same place, row by row. Axes that keep their place need no division."""
    found, place, size, axes = [], 0, 1, iter(zip(index, like.shape, strict=True))
    group: list[int] = []
    for wanted in x.shape:
        group.append(wanted)
        while size < math.prod(group):
            k, length = next(axes)
            place, size = place * length + k if size > 1 else k, size * length
        if size == math.prod(group):
            for length in group[:-1]:
                size //= length
                found.append(place // size)
                place %= size
            found, place, size, group = [*found, place], 0, 1, []
    return x.at(tuple(found))


def _reshape(like: Array, x: Array, dimensions: Any = None, **_: Any) -> Array:
    if dimensions is not None:
        turned = Array(x.code, tuple(x.shape[k] for k in dimensions), x.dtype, x.wide)
        x = RULES["transpose"](turned, x, permutation=dimensions)
    return RULES["squeeze"](like, x)


@by_entry("slice")
def _slice(index: Index, like: Array, x: Array, start_indices: Any, strides: Any = None, **_: Any) -> Scalar:
    steps = strides or [1] * len(index)
    return x.at(tuple([k * step + start for k, step, start in zip(index, steps, start_indices, strict=True)]))


def _split(likes: list[Array], x: Array, axis: int, sizes: Any) -> list[Array]:
    starts = [_placed(len(x.shape), ([axis], [int(sum(sizes[:k]))])) for k in range(len(sizes))]
    return [RULES["slice"](like, x, start_indices=start) for like, start in zip(likes, starts, strict=True)]


def _unstack(likes: list[Array], x: Array, axis: int) -> list[Array]:
    return [tabulate(like, lambda i, k=k: x.at((*i[:axis], k, *i[axis:])), x.depth + 1) for k, like in enumerate(likes)]


@by_entry("concatenate")
def _concatenate(index: Index, like: Array, *parts: Array, dimension: int) -> Scalar:
    k, found = index[dimension], None
    for part in parts:
        size = part.shape[dimension]
        if size and (type(k) is Scalar or 0 <= k < size):
            entry = part.at((*index[:dimension], k, *index[dimension + 1 :]))
            found = entry if found is None else select(k >= 0, entry, found)
        k -= size
    return found or constant(like.code, 0, like.dtype)


@by_entry("stack")
def _stack(index: Index, like: Array, *parts: Array, axis: int) -> Scalar:
    k, rest = index[axis], (*index[:axis], *index[axis + 1 :])
    return _select_n(k, *(part.at(rest) for part in parts)) if type(k) is Scalar else parts[k % len(parts)].at(rest)


@by_entry("tile")
def _tile(index: Index, like: Array, x: Array, **_: Any) -> Scalar:
    return x.at(tuple(k % size for k, size in zip(index, x.shape, strict=True)))


@by_entry("pad")
def _pad(index: Index, like: Array, x: Array, padding: Array, padding_config: Any) -> Scalar:
    inside, inner = True, []
    for k, (low, _, gap) in zip(index, padding_config, strict=True):
        k -= int(low)
        inside &= (k >= 0) & (k % (int(gap) + 1) < 1)
        inner.append(k // (int(gap) + 1))
    return _within(x, tuple(inner), inside, lambda entry: entry, padding.at(()))


def _within(x: Array, index: Index, inside: Any, use: Callable[[Scalar], Scalar], otherwise: Scalar) -> Scalar:
    """`use(x[index])` where `inside` holds and the index is in range."""
    for k, size in zip(index := plain(index), x.shape, strict=True):
        inside &= (k >= 0) & (k < size)
    known = inside.number if type(inside) is Scalar else inside
    return otherwise if known is not None and not known else select(inside, use(x.at(index)), otherwise)


def _placed(rank: int, *parts: tuple[Sequence[int], Sequence[Any]]) -> Index:
    """An index that has each part's entries on that part's axes, added up, and zero on the others."""
    index: list[Any] = [0] * rank
    for axes, entries in parts:
        for axis, k in zip(axes, entries, strict=True):
            index[axis] += k
    return tuple(index)


def _others(rank: int, *axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if not any(axis in each for each in axes)]


def _clamped(start: Scalar, room: int) -> tuple[Any, Scalar]:
    """The nearest start from 0 to `room`, and whether it is the given one."""
    nearest = minimum(maximum(start, 0), min(room, np.iinfo(start.dtype).max))
    return plain([convert(nearest, INDEX)])[0], nearest.equals(start)


def _corner(x: Array, starts: Sequence[Array], sizes: Sequence[int]) -> Index:
    return tuple(
        _clamped(k.at(()), n - size)[0] if n > size else 0 for k, n, size in zip(starts, x.shape, sizes, strict=True)
    )


def _dynamic_slice(like: Array, x: Array, *starts: Array, **_: Any) -> Array:
    return RULES["slice"](like, x, start_indices=_corner(x, starts, like.shape))


def _dynamic_update_slice(like: Array, x: Array, update: Array, *starts: Array) -> Array:
    corner = _corner(x, starts, update.shape)

    def entry(index: Index) -> Scalar:
        return _within(update, tuple(map(operator.sub, index, corner)), True, lambda new: new, x.at(index))

    found = tabulate(like, entry, _depth([x, update]))
    if isinstance(found, Lazy) and isinstance(update, Unrolled):
        found.patch = x, corner, update
    return found


def _window(x: Array, starts: Array, place: Index, axes: Any, batching: Any, sizes: Any) -> tuple[Index, Any]:
    """The clamped corner of the window that a gather or a scatter has at that place, and whether it was in range."""
    corner, valid = [], True
    for k, axis in enumerate(axes):
        start, fits = _clamped(starts.at((*place, k)), x.shape[axis] - sizes[axis])
        corner, valid = [*corner, start], valid & fits
    return _placed(len(x.shape), (axes, corner), (batching[0], [place[axis] for axis in batching[1]])), valid


@by_entry("gather")
def _gather(index: Index, like: Array, x: Array, starts: Array, **given: Any) -> Scalar:
    offsets, collapsed, axes, *batching = given["dimension_numbers"]
    place, rank = tuple(index[axis] for axis in _others(len(index), offsets)), len(x.shape)
    corner, valid = _window(x, starts, place, axes, batching, given["slice_sizes"])
    inner = _others(rank, collapsed, batching[0]), [index[axis] for axis in offsets]
    entry = x.at(_placed(rank, (range(rank), corner), inner))
    return select(valid, entry, given["fill_value"]) if given["mode"].name == "FILL_OR_DROP" else entry


def _scatter(combine: Any, index: Index, like: Array, x: Array, starts: Array, updates: Array, **given: Any) -> Scalar:
    offsets, inserted, axes, *batching = given["dimension_numbers"]
    if is_long(starts.shape) or (combine is None and given["update_jaxpr"] is not None and given["update_jaxpr"].eqns):
        raise Unsupported("a scatter to many places, or with a function of its own")
    rank, found = len(x.shape), x.at(index)
    spanned, rest = _others(rank, inserted, batching[0]), _others(len(updates.shape), offsets)
    sizes = [size or 1 for size in _placed(rank, (spanned, [updates.shape[axis] for axis in offsets]))]
    for place in indices(starts.shape[:-1]):
        corner, valid = _window(x, starts, place, axes, batching, sizes)
        inside, inner = given["mode"].name == "CLIP" or valid, list(map(operator.sub, index, corner))
        for axis in _others(rank, spanned):
            inside &= (inner[axis] >= 0) & (inner[axis] < 1)
        source = _placed(len(updates.shape), (rest, place), (offsets, [inner[axis] for axis in spanned]))
        found = _within(updates, source, inside, functools.partial(combine or (lambda _, new: new), found), found)
    return found


def _reduce(combine: Any, empty: Callable[[np.dtype], Any], like: Array, x: Array, axes: Any, **_: Any) -> Array:
    rank = len(x.shape)
    kept, over = _others(rank, axes), tuple(x.shape[axis] for axis in axes)
    return reduction(like, over, lambda i, j: x.at(_placed(rank, (kept, i), (axes, j))), combine, empty(like.dtype))


def _dot_general(like: Array, a: Array, b: Array, dimension_numbers: Any, **_: Any) -> Array:
    summed, batch = dimension_numbers
    free = [_others(len(x.shape), summed[side], batch[side]) for side, x in enumerate((a, b))]
    first, second = len(batch[0]), len(batch[0]) + len(free[0])

    def factor(side: int, x: Array, i: Index, j: Index) -> Scalar:
        parts = (batch[side], i[:first]), (free[side], i[second:] if side else i[first:second]), (summed[side], j)
        return convert(x.at(_placed(len(x.shape), *parts)), like.dtype)

    times, plus = (operator.and_, operator.or_) if like.dtype == BOOL else (operator.mul, operator.add)
    over = tuple(a.shape[axis] for axis in summed[0])
    return reduction(like, over, lambda i, j: times(factor(0, a, i, j), factor(1, b, i, j)), plus, 0)


@by_entry("random_wrap")
def _wrap(index: Index, like: Array, words: Array, **_: Any) -> Scalar:
    return convert(words.at((*index, 0)), KEY) | convert(words.at((*index, 1)), KEY) << 32


@by_entry("random_unwrap")
def _unwrap(index: Index, like: Array, keys: Array) -> Scalar:
    key = keys.at(index[:-1])
    return select(index[-1] < 1, convert(key, _WORD), convert(key >> 32, _WORD))


def _end(highest: bool, dtype: np.dtype) -> Any:
    if dtype.kind in "fb":
        return highest if dtype == BOOL else np.inf if highest else -np.inf
    return np.iinfo(dtype).max if highest else np.iinfo(dtype).min


_REDUCTIONS = {
    "sum": (operator.add, lambda _: 0),
    "prod": (operator.mul, lambda _: 1),
    "max": (maximum, functools.partial(_end, False)),
    "min": (minimum, functools.partial(_end, True)),
    "and": (operator.and_, lambda dtype: ~dtype.type(0)),
    "or": (operator.or_, lambda _: 0),
    "xor": (operator.xor, lambda _: 0),
}
RULES |= {f"reduce_{name}": functools.partial(_reduce, *row) for name, row in _REDUCTIONS.items()}
RULES |= {"reshape": _reshape, "split": _split, "unstack": _unstack, "dot_general": _dot_general}
RULES |= {"dynamic_slice": _dynamic_slice, "dynamic_update_slice": _dynamic_update_slice}
by_entry("scatter")(functools.partial(_scatter, None))
for _name in ("add", "sub", "mul", "min", "max"):
    by_entry(f"scatter-{_name}", f"scatter_{_name}")(functools.partial(_scatter, _ELEMENTWISE[_name]))
