"""The walk through a jaxpr, with its loops, branches and calls.

Lanes go through a loop or a branch together, and the `mask` says which of them mean to. A loop runs until none is
left, and a lane that is done keeps its state. A branch is skipped when no lane takes it.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from .. import target
from .arrays import (
    LONG,
    Array,
    Lazy,
    Stored,
    Unrolled,
    constant_array,
    each_row,
    empty_like,
    indices,
    is_long,
    loaded,
    tabulate,
)
from .blocks import Scalars, branch, loop
from .code import Code, Node, Region, Unsupported
from .expansions import EXPANSIONS
from .rules import KEY, RULES
from .scalars import BOOL, INDEX, Scalar, any_lane, constant, emit_here, select, widened

Arrays = list[Array]

PARAMETERS = ", ".join(f"i8* noalias %{name}" for name in ("shared", "tables", "scratch", "results")) + ", i8* %stop"
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "checkpoint", "remat2"}
_MOST_UNROLLED = 600  # equations in all the steps of a short scan; a longer one stays a loop
_MOST_LINES = 400_000  # beyond this, XLA compiles sooner
_SHARED_FROM = 500  # equations from which a function that is called twice is compiled once


def dtype_of(aval: Any) -> np.dtype:
    if not hasattr(aval, "dtype"):
        raise Unsupported(f"a value of type {aval}")
    if not jnp.issubdtype(aval.dtype, jax.dtypes.prng_key):
        return BOOL if aval.dtype == jax.dtypes.float0 else aval.dtype
    if str(aval.dtype) != "key<fry>":
        raise Unsupported(f"random keys of type {aval.dtype}")
    return KEY


def on_host(value: Any) -> np.ndarray:
    """An array's numbers, with one for each key."""
    if hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        words = np.asarray(jax.random.key_data(value)).astype(dtype_of(value))
        return np.asarray(words[..., 0] | words[..., 1] << np.uint64(32))
    return np.asarray(value)


class Translation:
    def __init__(self, code: Code, whole: Any) -> None:
        self.code, self.mask = code, constant(code, True, BOOL)
        self.deferred = Stored(code, (), BOOL, True, "results")  # the lanes that reached `target.defer`
        self.deferred.set((), ~self.mask)
        self.functions: dict[Any, tuple[str, Region, list[Stored], list[Stored]]] = {}
        self._uses: collections.Counter[Any] = collections.Counter()
        self._size = functools.cache(self._count)
        self._size(_open(whole))

    def _count(self, jaxpr: Any) -> int:
        """Its equations, with those that it calls."""
        given = [value for equation in jaxpr.eqns for value in equation.params.values()]
        parts = (_open(each) for value in given for each in (value if isinstance(value, tuple) else [value]))
        inner = [each for each in parts if isinstance(each, Jaxpr)]
        self._uses.update(inner)
        return len(jaxpr.eqns) + sum(map(self._size, inner))

    def run(self, closed: Any, arguments: Sequence[Array]) -> Arrays:
        jaxpr = _open(closed)
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
            known[variable] = self._constant(value, variable.aval)

        def read(atom: Any) -> Array:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._apply(equation, list(map(read, equation.invars))), strict=True))
        if next(self.code.numbers) > _MOST_LINES:
            raise Unsupported("a program of this size")
        return list(map(read, jaxpr.outvars))

    def _constant(self, value: Any, aval: Any) -> Array:
        return constant_array(self.code, on_host(value).astype(dtype_of(aval)).reshape(aval.shape))

    def _apply(self, equation: Any, operands: Arrays) -> Arrays:
        name, given, wide = equation.primitive.name, equation.params, any(each.wide for each in operands)
        if name in _CALLS:
            return self._call(
                given.get("jaxpr") or given.get("call_jaxpr") or given["call"], operands, given.get("name")
            )
        if name == "custom_linear_solve":
            skipped, lengths = sum(given["const_lengths"][:2]), given["const_lengths"]
            return self.run(given["jaxprs"].solve, operands[skipped:][: lengths.solve] + operands[sum(lengths) :])
        likes = [Array(self.code, each.aval.shape, dtype_of(each.aval), wide) for each in equation.outvars]
        if name in EXPANSIONS:
            types = (jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars)
            return self.run(jax.make_jaxpr(functools.partial(EXPANSIONS[name], **given))(*types), operands)
        if not (rule := RULES.get(name) or {"while": self._while, "scan": self._scan, "cond": self._cond}.get(name)):
            raise Unsupported(f"JAX's primitive {name!r}")
        if equation.primitive.multiple_results:
            return rule(likes, *operands, **given)
        return [rule(likes[0], *operands, **given)]

    def _call(self, closed: Any, operands: Arrays, name: str | None) -> Arrays:
        if name == target.any_lane.__name__:
            return [Unrolled(self.code, (), BOOL, [any_lane(operands[0].at(()) & self.mask)])]
        if name == target.defer.__name__:
            self.deferred.set((), self.deferred.at(()) | operands[0].at(()) & self.mask)
            return operands
        jaxpr = _open(closed)
        small = not any(is_long(each.aval.shape) for each in (*jaxpr.invars, *jaxpr.outvars))
        if self._uses[jaxpr] < 2 or self._size(jaxpr) < _SHARED_FROM or not small or not any(x.wide for x in operands):
            return self.run(closed, operands)

        # The arguments, the mask and the results pass through memory.
        code, operands = self.code, [*operands, Unrolled(self.code, (), BOOL, [self.mask])]
        if jaxpr not in self.functions:
            outside, code.region = (code.region, self.mask), Region(None)
            inputs = [empty_like(each, wide=True) for each in operands]
            self.mask = inputs[-1].at(())
            outputs = [empty_like(x, wide=True).fill(x.at) for x in self.run(closed, list(map(loaded, inputs[:-1])))]
            self.functions[jaxpr] = f"@shared{len(self.functions)}", code.region, inputs, outputs
            code.region, self.mask = outside
        name, function, inputs, outputs = self.functions[jaxpr]
        for place, operand in zip(inputs, operands, strict=True):
            place.fill(operand.at)
        code.write(call := Node(code.region, function), f"call void {name}({PARAMETERS})")
        function.needs.append(call)
        return list(map(loaded, outputs))

    def _running(self) -> Scalar:
        """False once the caller has asked to stop. Every loop of the jaxpr then ends, and its results mean nothing."""
        return emit_here(self.code, "load volatile i8, i8* %stop", np.dtype(np.uint8), False).equals(0)

    def _masked(self, mask: Scalar, closed: Any, operands: Arrays) -> Arrays:
        outside, self.mask = self.mask, mask
        found, self.mask = self.run(closed, operands), outside
        return found

    def _cond(self, likes: Arrays, index: Array, *operands: Array, branches: Any, **_: Any) -> Arrays:
        which = index.at(())
        if which.number is not None:
            return self.run(branches[int(which.number)], operands)
        order = sorted(range(len(branches)), key=lambda k: self._size(_open(branches[k])))
        found: Arrays = [
            empty_like(x) if is_long(x.shape) else tabulate(x, lambda _, x=x: constant(x.code, 0, x.dtype))
            for x in likes
        ]

        def take(k: int, taken: Scalar, is_first: bool) -> Scalars:
            # The first branch may write all lanes, since the later ones overwrite theirs.
            where, new = (
                is_first or not taken.wide or taken,
                self._masked(taken & self.mask, branches[k], list(operands)),
            )
            for old, each in zip(found, new, strict=True):
                if isinstance(old, Stored):
                    old.fill(each.at, where)
            return [select(where, a, b) for a, b in zip(_small(new), _small(found), strict=True)]

        for k in order:
            taken = which.equals(k)
            compute = functools.partial(take, k, taken, k == order[0])
            is_free = k == order[0] and not _open(branches[k]).eqns and not any(is_long(x.shape) for x in likes)
            found = _with_small(
                found, compute() if is_free else branch(self.code, any_lane(taken & self.mask), compute, _small(found))
            )
        return found

    def _while(self, likes: Arrays, *operands: Array, cond_jaxpr: Any, body_jaxpr: Any, **counts: int) -> Arrays:
        first, second = counts["cond_nconsts"], counts["cond_nconsts"] + counts["body_nconsts"]
        fixed, outside = list(operands[first:second]), self.mask
        state = _carried(body_jaxpr, fixed, list(operands[second:]), [], long_is_wide=likes and likes[0].wide)
        size = len(_small(state))
        # A lane's own copy of each shared scalar, as it stood when that lane left the loop
        shared = [k for k, each in enumerate(_small(state)) if not each.wide]
        active: Any = None

        def test(now: Scalars) -> Scalar:
            nonlocal active
            active = self._masked(now[-1], cond_jaxpr, [*operands[:first], *_with_small(state, now)])[0].at(())
            active = active & now[-1] if active.wide else active
            return any_lane(active) & self._running()

        def step(now: Scalars) -> Scalars:
            where, mask = (active, active) if active.wide else (True, outside)
            new = _commit(state, self._masked(mask, body_jaxpr, fixed + _with_small(state, now)), where)
            kept = [select(where, a, b) if b.wide else a for a, b in zip(new, now, strict=False)]
            return [*kept, *(select(where, new[k], own) for k, own in zip(shared, now[size:], strict=False)), mask]

        start = _small(state)
        last = loop(self.code, [*start, *(widened(start[k]) for k in shared), widened(outside)], test, step)
        for k, own in zip(shared, last[size:], strict=False):
            last[k] = own if active.wide else last[k]
        return _with_small(state, last)

    def _scan(self, likes: Arrays, *operands: Array, jaxpr: Any, length: int, reverse: bool, **counts: Any) -> Arrays:
        groups = counts.get("ft_in")  # how later versions of JAX give the two counts
        first, size = (
            (counts["num_consts"], counts["num_carry"]) if groups is None else map(len, [*groups.unpack()][:2])
        )
        code = self.code
        fixed, state, rows = list(operands[:first]), list(operands[first:][:size]), list(operands[first + size :])

        def step(k: Any, state: Arrays) -> tuple[Any, Arrays]:
            k = length - 1 - k if reverse else k
            row = [
                tabulate(Array(code, x.shape[1:], x.dtype, x.wide), lambda i, x=x: x.at((k, *i)), x.depth) for x in rows
            ]
            return k, self.run(jaxpr, fixed + state + row)

        small = not any(is_long(each.shape) for each in (*state, *likes))
        if not length or (length <= LONG and small and (length - 1) * self._size(_open(jaxpr)) <= _MOST_UNROLLED):
            records = {}
            for k in range(length):
                k, found = step(k, state)
                state, records[k] = found[:size], found[size:]
            return state + [tabulate(x, lambda i, j=j: records[i[0]][j].at(i[1:])) for j, x in enumerate(likes[size:])]

        state, stacks = _carried(jaxpr, fixed, state, rows, long_is_wide=False), list(map(empty_like, likes[size:]))

        def advance(now: Scalars) -> Scalars:
            k, found = step(now[-1], _with_small(state, now))
            for stack, record in zip(stacks, found[size:], strict=True):
                each_row(code, record.shape, lambda row, s=stack, r=record: [s.set((k, *i), r.at(i)) for i in row])
            return [*_commit(state, found[:size], True), now[-1] + 1]

        start = [*_small(state), constant(code, 0, INDEX)]
        last = loop(code, start, lambda now: (now[-1] < length) & self._running(), advance)
        return _with_small(state, last) + list(map(loaded, stacks))


def _open(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _small(arrays: Arrays) -> Scalars:
    return [scalar for array in arrays if not is_long(array.shape) for scalar in array.scalars]


def _with_small(arrays: Arrays, scalars: Scalars) -> Arrays:
    """The arrays, with the small ones made of these scalars."""
    rest = iter(scalars)
    return [x if is_long(x.shape) else tabulate(x, lambda _: next(rest)) for x in arrays]


def _carried(body: Any, fixed: Arrays, state: Arrays, rows: Arrays, long_is_wide: Any) -> Arrays:
    """A loop's first state: wide wherever it can become so, and with its own memory for each long array."""
    jaxpr, wide = _open(body), [x.wide or bool(long_is_wide and is_long(x.shape)) for x in state]
    while True:
        flags = [x.wide for x in fixed] + wide + [x.wide for x in rows]
        reached = set(itertools.compress(jaxpr.invars, flags))
        for equation in jaxpr.eqns:
            if any(not isinstance(atom, Literal) and atom in reached for atom in equation.invars):
                reached.update(equation.outvars)
        more = [w or (not isinstance(x, Literal) and x in reached) for w, x in zip(wide, jaxpr.outvars, strict=False)]
        if more == wide:
            break
        wide = more
    return [
        empty_like(x, w).fill(x.at) if is_long(x.shape) else tabulate(x, lambda i, x=x, w=w: widened(x.at(i), w))
        for x, w in zip(state, wide, strict=True)
    ]


def _commit(state: Arrays, new: Arrays, where: Any) -> Scalars:
    """Write a step's long arrays over the loop's own, and return its scalars. Everything is read before any write."""
    writes: list[Callable[[], Any]] = []
    for old, each in zip(state, new, strict=True):
        if not isinstance(old, Stored) or each is old:
            continue
        base, corner, update = isinstance(each, Lazy) and each.patch or (None, (), each)
        if base is old:
            places = ((tuple(map(sum, zip(i, corner, strict=True))), update.at(i)) for i in indices(update.shape))
            writes += [functools.partial(old.set, place, entry, where) for place, entry in places]
        else:
            writes.append(functools.partial(old.fill, empty_like(old).fill(each.at).at, where))
    for write in writes:
        write()
    return _small(new)
