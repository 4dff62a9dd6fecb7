"""As much effort in compilation as a program's use repays.

A `Use` names how a program will be run, from a study's "hot" loop to a "rare" single call, and stands for a set of
XLA's options. `Jitted` applies them where it can, which is outside any other `jit`.
"""

import functools
import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import jax
from jax.core import Tracer
from jaxtyping import PyTree

from .threads import in_background

Result = TypeVar("Result")
Use = Literal["hot", "large", "brief", "single", "rare"]

FORGETFUL: list[Callable[[], Any]] = []

_MOST_PROGRAMS = 256
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULL = 0.7  # of the usual 65,530, this leaves room for several of the largest programs
# What XLA hands to a library, which is several times slower on tiles and faster on a large matrix product
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
# A study keeps every core busy, so to share one kernel among threads would only make them wait for each other.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_TILES = _ONE_THREAD | {_LIBRARY: "", "xla_cpu_prefer_vector_width": 512}
# Without the fusion emitters, a program compiles in two thirds of the time, and on tiles runs a third slower.
# Without optimisation it compiles in a third of the time. One small trial then runs half as fast, and a tile a tenth.
_CPU_OPTIONS = {
    "hot": _TILES | {"xla_cpu_use_fusion_emitters": True, "xla_backend_optimization_level": 3},
    "large": _TILES | {_LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT", "xla_cpu_multi_thread_eigen": False},
    "brief": _TILES | {"xla_cpu_use_fusion_emitters": False},
    "single": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    "rare": {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
}


def compiler_options(use: Use, platform: str) -> dict[str, Any]:
    return {name: value for name, value in _CPU_OPTIONS[use].items() if platform == "cpu" and _is_known(name, value)}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """These options come and go between versions of XLA."""
    try:
        jax.jit(lambda: 0, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compile_together(*lowered: Any) -> list[Any]:
    return [each.result() for each in [in_background(program.compile) for program in lowered]]


def make_room() -> None:
    """Drop compiled code, JAX's and what the `FORGETFUL` hold, before XLA crashes at Linux's limit on memory maps.

    Each kernel holds some, so that a few dozen large programs reach it. What is needed again compiles again.
    """
    try:
        used, limit = _MAPS.read_bytes().count(b"\n"), int(_MOST_MAPS.read_text())
    except (OSError, ValueError):
        return
    if used > _FULL * limit:
        for clear in (*FORGETFUL, jax.clear_caches, gc.collect):
            clear()


class Jitted(Generic[Result]):
    """`jax.jit` of a function with static keywords. Outside any transformation, it is compiled for the given use."""

    def __init__(self, function: Callable[..., Result]) -> None:
        self._function = function
        self.program = functools.lru_cache(_MOST_PROGRAMS)(self._program)

    def __call__(self, use: Use | None, *arguments: PyTree, **static: Any) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if use is not None and not any(isinstance(leaf, Tracer) for leaf in leaves):
            try:
                return self.program(use, structure, **static)(*leaves)
            except ValueError as error:
                if not is_nesting_error(error):
                    raise
        return self.program(None, structure, **static)(*leaves)

    def _program(self, use: Use | None, structure: Any, **static: Any) -> Any:
        """It takes the arguments' leaves."""

        def flat(*leaves: Any) -> Result:
            with jax.numpy_rank_promotion("allow"):  # a lane's scalars broadcast against its matrices
                return self._function(*jax.tree.unflatten(structure, leaves), **static)

        if use is not None:
            make_room()
        flat.__name__ = flat.__qualname__ = self._function.__name__
        return jax.jit(flat, compiler_options=None if use is None else compiler_options(use, jax.default_backend()))


def is_nesting_error(error: ValueError) -> bool:
    """Only the outermost `jit` takes options, and JAX tells that there is another one only by raising."""
    return "compiler_options" in str(error)
