"""A call of a live loop, which must never stop to compile once it has run.

So it holds its compiled code itself, where clearing JAX's caches cannot drop it. An update has two programs: a quick
one, and one with the thorough solvers for the steps that the quick one doubts. Both compile at the first call.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree

from .compilation import Jitted, Use, compile_together

Result = TypeVar("Result")
_MOST_HELD = 16  # kinds of controller; each holds some thousand memory maps, of which Linux allows 65,530


class LiveProgram(Generic[Result]):
    """For `step(*arguments, thorough=...)`, which returns its result and whether that is in doubt."""

    def __init__(self, step: Callable[..., tuple[Result, Any]], has_doubts: bool = True) -> None:
        self._step, self._has_doubts = Jitted(step), has_doubts
        self._held = functools.lru_cache(_MOST_HELD)(lambda structure, shapes: [])

    def __call__(self, *arguments: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(arguments)
        if not any(isinstance(leaf, Tracer) for leaf in leaves) and not jax.config.jax_disable_jit:  # type: ignore
            held = self._held(structure, tuple([getattr(leaf, "shape", ()) for leaf in leaves]))
            for programs in held:
                try:
                    return self._run(programs, leaves)
                except (TypeError, ValueError):  # they were compiled for other types or devices
                    continue
            if not isinstance(jax.lax.add(0, 0), Tracer):  # as it would be inside `jit`
                held[:] = [self._compile(structure, leaves), *held[: _MOST_HELD // 4]]
                return self._run(held[0], leaves)
        return self._step(None, *arguments, thorough=True)[0]

    def _run(self, programs: list[Any], leaves: list[Any]) -> Result:
        result, doubtful = programs[0](*leaves)
        return programs[1](*leaves)[0] if self._has_doubts and np.asarray(doubtful) else result

    def _compile(self, structure: Any, leaves: list[Any]) -> list[Any]:
        uses: list[tuple[Use, bool]] = [("single", False), ("rare", True)][: 1 + self._has_doubts]  # type: ignore
        lowered = [self._step.program(use, structure, thorough=thorough).lower(*leaves) for use, thorough in uses]
        programs = compile_together(*lowered)
        programs[-1](*leaves)  # the first call of a program takes longer than the rest
        return programs
