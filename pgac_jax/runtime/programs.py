"""A study's programs: each is traced and compiled once, and then found again in memory or on disk."""

import collections
import functools
import hashlib
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from . import cache
from .compilation import Use, compiler_options, make_room
from .machine import cores

_MOST_IN_MEMORY = 48  # each holds hundreds of memory maps, and this many seldom call for `make_room`
_BATCHED_LAPACK = re.compile(r"@lapack_.*: \(tensor<(\d+x){3}")
# JAX's settings that a `with` block can change for one thread, and that change what is traced
_LOCAL_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_default_matmul_precision",
)


class Program(NamedTuple):
    """It takes the leaves of its arguments."""

    compiled: "Future[jax.stages.Compiled]"
    results: PyTree  # their shapes and types
    may_deadlock: bool  # two batched LAPACK calls at once can, and a user's own code may hold one

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self.compiled.result()(*jax.tree.leaves(arguments))


_IN_MEMORY: "collections.OrderedDict[Any, Program]" = collections.OrderedDict()
_THREAD = threading.local()


def program(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], use: Use, device: Any, **fixed: Any
) -> Program:
    """`function(*arguments, **fixed)`, which returns plain containers of arrays. It compiles in the background."""
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((jnp.shape(leaf), str(jnp.result_type(leaf))) for leaf in leaves)
    local = tuple(str(getattr(jax.config, name)) for name in _LOCAL_SETTINGS)
    facts = (
        function.__name__,
        types,
        tuple(fixed.items()),
        use,
        local,
        device.id,
        device.device_kind,
        device.client.platform_version,
    )
    if (structure, facts) not in _IN_MEMORY:
        make_room(_IN_MEMORY.clear, _compilations_of.cache_clear)
        _IN_MEMORY[structure, facts] = _fetch(functools.partial(function, **fixed), arguments, use, device, repr(facts))
        while len(_IN_MEMORY) > _MOST_IN_MEMORY:
            _IN_MEMORY.popitem(last=False)
    _IN_MEMORY.move_to_end((structure, facts))
    return _IN_MEMORY[structure, facts]


def _fetch(
    function: Callable[..., PyTree], arguments: tuple[PyTree, ...], use: Use, device: Any, facts: str
) -> Program:
    leaves, structure = jax.tree.flatten(arguments)

    @functools.cache
    def lower() -> jax.stages.Lowered:
        place = jax.device_put(0, device).sharding
        types = [jax.ShapeDtypeStruct(jnp.shape(leaf), jnp.result_type(leaf), sharding=place) for leaf in leaves]
        return jax.jit(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), keep_unused=True).lower(*types)

    outline = _outline(structure)
    entry = cache.entry_for(facts + (outline or hashlib.sha256(lower().as_text().encode()).hexdigest()))
    if entry and (found := cache.load(entry, device)):
        done: Future[jax.stages.Compiled] = Future()
        done.set_result(found[0])
        return Program(done, found[0].out_info, found[1])

    lowered = lower()
    text = lowered.as_text()
    may_deadlock = _BATCHED_LAPACK.search(text) is not None
    # Controllers that differ in their rule alone begin their trials with the same code.
    compilation = _compilations_of(hashlib.sha256(text.encode()).digest(), facts)
    if not compilation:
        # Only compilation goes to the threads: they lack JAX's local settings, which tracing needs.
        compilation.append(_compilers().submit(_compile, lowered, compiler_options(use, device.platform)))

    def stored() -> jax.stages.Compiled:
        compiled, reloaded = compilation[0].result()
        # One that came from JAX's own cache is serialised without its kernels, and would fail only when it runs.
        if entry and not reloaded:
            cache.store(entry, compiled, may_deadlock)
        return compiled

    return Program(_compilers().submit(stored), lowered.out_info, may_deadlock)


@functools.lru_cache(_MOST_IN_MEMORY)
def _compilations_of(code: bytes, facts: str) -> list[Future[tuple[jax.stages.Compiled, bool]]]:
    return []


def _compile(lowered: jax.stages.Lowered, options: dict[str, Any]) -> tuple[jax.stages.Compiled, bool]:
    """The program, and whether JAX's own cache supplied it."""
    _watch_jax_cache()
    _THREAD.reloaded = False
    return lowered.compile(options), _THREAD.reloaded


def _outline(structure: Any) -> str | None:
    """A tree's classes and static values in words; None if any is a user's, whose code no name could pin down."""
    if (node := structure.node_data()) is None:
        return "*"
    parts = [_in_words(node[0]), _in_words(node[1]), *map(_outline, structure.children())]
    return None if None in parts else f"({' '.join(map(str, parts))})"


def _in_words(value: Any) -> str | None:
    if isinstance(value, type):
        return value.__qualname__ if value.__module__.partition(".")[0] in ("pgac_jax", "builtins") else None
    if isinstance(value, tuple | list):
        parts = [_in_words(item) for item in value]
        return None if None in parts else repr(parts)
    # Equinox's record of the static fields, and its marker for an absent one, differ by version.
    if type(value) is object or type(value).__module__.startswith("equinox._module"):
        slots = [getattr(value, name) for name in getattr(value, "__slots__", ())]
        return _in_words([type(value).__qualname__, *slots, *getattr(value, "__dict__", {}).items()])
    return repr(value) if value is None or type(value) in (bool, int, float, str) else None


@functools.cache
def _watch_jax_cache() -> None:
    def note(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            _THREAD.reloaded = True

    jax.monitoring.register_event_listener(note)


@functools.cache
def _compilers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(2 * min(cores(), 8))  # half of them may wait for the others
