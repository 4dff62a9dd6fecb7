"""A live update as two programs: a quick one, and one with the thorough solvers for the steps that it doubts.

Both compile at the first update, because a loop on a rig must never stop to compile.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, PyTree

from .compilation import Jitted, compile_together, is_nesting_error, make_room

Result = TypeVar("Result")


class TwoEfforts(Generic[Result]):
    """For `step(*arguments, thorough=...)`, which returns its result and whether that is in doubt."""

    def __init__(self, step: Callable[..., tuple[Result, Array]]) -> None:
        self._step = Jitted(step)
        self._programs = functools.lru_cache(maxsize=256)(lambda structure, sizes: [])

    def __call__(self, sizes: Hashable, *arguments: PyTree) -> Result:
        """`sizes` tells apart the arguments that need other programs."""
        leaves, structure = jax.tree.flatten(arguments)
        if not any(isinstance(leaf, Tracer) for leaf in leaves):
            programs = self._programs(structure, sizes)
            try:
                if not programs:
                    programs[:] = self._prepare(structure, leaves)
                result, doubtful = programs[0](*leaves)
                if not isinstance(doubtful, Tracer):
                    return programs[1](*leaves)[0] if np.asarray(doubtful) else result
            except ValueError as error:
                if not is_nesting_error(error):
                    raise
        return self._step(None, *arguments, thorough=True)[0]

    def _prepare(self, structure: Any, leaves: list[Any]) -> list[Any]:
        quick = self._step.program("single", structure, thorough=False)
        thorough = self._step.program("rare", structure, thorough=True)
        if not isinstance(jax.lax.add(0, 0), Tracer):  # as it would be inside `jit`
            make_room()
            compile_together(thorough.lower(*leaves), quick.lower(*leaves))
        thorough(*leaves)
        return [quick, thorough]
