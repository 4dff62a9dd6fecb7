"""A study's programs: each is traced and compiled once, and then found again in memory or on disk.

`program` looks in three places. It first asks whether these same objects gave a program before, and whether the
user's code in them still traces the same. Then it names the program by what it computes (identity.py), and looks for
that name in memory and on disk (cache.py). What has no such name, because it calls out to Python, is always compiled.
"""

import collections
import functools
import re
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from . import cache, identity, target
from .compilation import FORGETFUL, Use, compiler_options, make_room
from .machine import cores
from .native.code import Unsupported
from .threads import in_background

Compiler: TypeAlias = Use | Literal["native"]

_MOST_IN_MEMORY = 96  # XLA's hold hundreds of memory maps each, and this many seldom call for `make_room`
_BATCHED_LAPACK = re.compile(r"@lapack_.*: \(tensor<(\d+x){3}")


class Program(NamedTuple):
    """It takes the leaves of its arguments."""

    compiled: "Future[Any]"
    results: PyTree  # their shapes and types
    may_deadlock: bool = False  # two batched LAPACK calls at once can, and a user's own code may hold one

    def __call__(self, *arguments: PyTree) -> PyTree:
        with jax.disable_jit(False):
            return self.compiled.result()(*jax.tree.leaves(arguments))


class _Earlier(NamedTuple):
    calls: identity.UserCalls
    digest: str
    found: Program | str  # or why the native compiler refused


_IN_MEMORY: "collections.OrderedDict[Hashable, Any]" = collections.OrderedDict()
_LOCK, _COMPILERS, _THREAD = threading.RLock(), threading.Semaphore(min(cores(), 8)), threading.local()
FORGETFUL.append(_IN_MEMORY.clear)


def program(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], use: Compiler, device: Any, **fixed: Any
) -> Program:
    """`function(*arguments, **fixed)`, which returns plain containers of arrays. It compiles in the background.

    Native code takes a number before those arguments, and `Unsupported` is raised where there can be none.
    """
    leaves, structure = jax.tree.flatten(arguments)
    types = [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]
    compiler = "native" if use == "native" else "cpu" if device.platform == "cpu" else "accelerator"
    where = (use, device.id, device.device_kind, device.client.platform_version, identity.jax_settings())
    facts = repr((function.__module__, function.__name__, types, fixed, where))
    with jax.disable_jit(False), target.tracing_for(compiler):
        earlier = _recall((structure, facts))
        if earlier is None or _has_failed(earlier.found) or earlier.calls.digest() != earlier.digest:
            calls = identity.UserCalls()
            try:
                found, is_named = _find(
                    functools.partial(function, **fixed), structure, types, use, device, calls, facts, where
                )
            except Unsupported as refusal:
                found, is_named = str(refusal), True
            earlier = _Earlier(calls, calls.digest() or "", found)
            if is_named and not identity.overrides_the_library(structure):
                _remember((structure, facts), earlier)
    if isinstance(earlier.found, str):
        raise Unsupported(earlier.found)
    return earlier.found


def _find(
    function: Callable[..., PyTree],
    structure: Any,
    types: list[Any],
    use: Compiler,
    device: Any,
    calls: identity.UserCalls,
    facts: str,
    where: tuple,
) -> tuple[Program, bool]:
    own = [((), jnp.uint32)] * (use == "native")
    place = None if own else jax.device_put(0, device).sharding

    def flat(*leaves: Any) -> PyTree:
        return function(*leaves[: len(own)], *jax.tree.unflatten(structure, leaves[len(own) :]))

    @functools.cache
    def trace() -> Any:
        with calls.recording(), jax.numpy_rank_promotion("allow"):
            return jax.jit(flat, keep_unused=True).trace(
                *(jax.ShapeDtypeStruct(*t, sharding=place) for t in own + types)
            )

    outline = identity.outline(structure)
    name = identity.digest(facts, outline) if outline else identity.digest(where, trace().jaxpr, str(trace().out_info))
    found, entry = _recall(name), name and cache.entry_for(name + _native().describe_host() if own else name)
    if found is None or _has_failed(found):
        make_room()
        found = (
            entry and _load(entry, use, device) or (_compile_natively if own else _compile)(trace(), use, device, entry)
        )
    if name:
        _remember(name, found)
    return found, bool(name)


def _recall(key: Hashable) -> Any:
    with _LOCK:
        return _IN_MEMORY.get(key) and _remember(key, _IN_MEMORY[key])


def _remember(key: Hashable, value: Any) -> Any:
    with _LOCK:
        _IN_MEMORY[key] = value
        _IN_MEMORY.move_to_end(key)
        while len(_IN_MEMORY) > _MOST_IN_MEMORY:
            _IN_MEMORY.popitem(last=False)
    return value


def _has_failed(found: Program | str) -> bool:
    """The cause, such as a lack of memory, may have passed."""
    return isinstance(found, Program) and found.compiled.done() and found.compiled.exception() is not None


def _native() -> Any:
    from .native import program  # only a study that needs it loads the compiler

    return program


def _load(entry: Any, use: Compiler, device: Any) -> Program | None:
    done: Future[Any] = Future()
    try:
        parts, extra = cache.load(entry)
        if use == "native":
            done.set_result(_native().Executable(*parts))
            return Program(done, extra)
        if b"lapack_" in parts[0]:
            _link_lapack()
        place = {"backend": device.client, "execution_devices": [device]}
        done.set_result(serialize_executable.deserialize_and_load(*parts, **place))
    except Exception:  # whatever the fault, it costs only a compilation, which then replaces the entry
        return None
    return Program(done, done.result().out_info, extra)


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines only when it first lowers a call to one. Until then such a call would crash."""
    matrix = jax.ShapeDtypeStruct((2, 2), "float32")
    jax.jit(jax.lax.linalg.cholesky).trace(matrix).lower(lowering_platforms=("cpu",))


def _compile_natively(traced: Any, use: Compiler, device: Any, entry: Any) -> Program:
    native = _native()
    results = jax.tree.map(lambda result: (result.shape, result.dtype.name), traced.out_info)
    try:
        text, interface = native.translate(traced.jaxpr, native.host())
    except (LookupError, TypeError, AttributeError, RecursionError) as error:  # primitives change with JAX's version
        raise Unsupported(f"this program as JAX {jax.__version__} writes it ({error!r})") from error

    def finish() -> Any:
        parts = native.assemble(text, native.host()), interface
        cache.store(entry, lambda: (parts, results))
        return native.Executable(*parts)

    return Program(in_background(finish), results)


def _compile(traced: Any, use: Any, device: Any, entry: Any) -> Program:
    lowered, options = traced.lower(), compiler_options(use, device.platform)
    may_deadlock = _BATCHED_LAPACK.search(lowered.as_text()) is not None
    _watch_jax_cache()

    def finish() -> jax.stages.Compiled:
        _THREAD.reloaded = False
        with _COMPILERS:
            compiled = lowered.compile(options)
        # One that came from JAX's own cache is serialised without its kernels, and would fail only when it runs.
        if not _THREAD.reloaded:
            cache.store(entry, lambda: (serialize_executable.serialize(compiled), may_deadlock))
        return compiled

    return Program(in_background(finish), lowered.out_info, may_deadlock)


@functools.cache
def _watch_jax_cache() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _THREAD.reloaded = True

    jax.monitoring.register_event_listener(note)
