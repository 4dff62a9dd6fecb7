"""The compiler that a study is being traced for, and the two things that only the native one can do.

The formulas are the same for every compiler. What asks here only arranges them: it leaves out what tunes XLA on a
CPU, or spares an accelerator its round trips to the host.
"""

from typing import Any, Literal

import jax
from jaxtyping import Array

_TARGET = jax.make_user_context("cpu")  # so that `jit` keeps the traces apart


def tracing_for(compiler: Literal["native", "cpu", "accelerator"]) -> Any:
    """A context. Outside any, code is arranged for XLA on a CPU, and runs anywhere."""
    return _TARGET(compiler)


def is_native() -> bool:
    return _TARGET.value == "native"


def is_accelerator() -> bool:
    return _TARGET.value == "accelerator"


@jax.jit
def _in_any_native_lane(flag: Array) -> Array:
    """The flag, or in native code whether it is set in any lane. A loop on that needs no mask."""
    return flag


@jax.jit
def _deferred_from_native_code(flag: Array) -> Array:
    """Native code reports the lanes in which this flag was set, for the caller to compute in another way."""
    return flag


# The compiler knows them by those names.
any_lane: Any = _in_any_native_lane
defer: Any = _deferred_from_native_code
