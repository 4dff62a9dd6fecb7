"""From continuous to discrete time."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import mm, outer, power_of_two
from ..runtime import loops
from ..runtime.sharding import on_any_mesh
from .continuous import balance

_MOST_HALVINGS = 64
_TERMS = 14  # of the exponential's series, which is then exact to rounding at a norm of ¼


def discretize(A: Numbers, B: Numbers, dt: Numbers) -> tuple[Array, Array]:
    """Sample dx/dt = A x + B u with a zero-order hold: x⁺ = e^(A dt) x + ∫ e^(A s) ds B u.

    Args:
        A, B: the continuous plant. A may be singular.
        dt: the sample time, in the unit of A's rates.

    Returns:
        The discrete A and B, which are differentiable in all three arguments.

    >>> A, B = pg.discretize([[0, 1], [0, 0]], [0, 1], dt=0.5)
    >>> B.tolist()
    [[0.125], [0.5]]
    """
    a, b, step = inputs.floats(A=A, B=B, dt=dt)
    if step.ndim:
        raise ValueError(f"dt must be a single number, but has shape {step.shape}; use jax.vmap for several")
    if inputs.is_concrete(step) and not 0 < step < np.inf:
        raise ValueError(f"dt must be positive and finite, but got {dt}")
    inputs.require_finite("A", a)
    inputs.require_finite("B", b)
    return on_any_mesh(_discretize, a, b, step)


@jax.jit
def _discretize(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    A, B = inputs.system(A, B)
    unit, eye = balance(jax.lax.stop_gradient(A)), jnp.eye(len(A), dtype=A.dtype)
    M = A * dt * outer(1 / unit, unit)
    share = 1 / power_of_two(jnp.maximum(8 * abs(jax.lax.stop_gradient(M)).sum(1).max(), 1))

    # The mean of e^(M s) over a short interval, then doubled until the interval is whole
    mean = loops.fori_loop(_TERMS, lambda k, mean: eye + mm(share * M, mean) / (_TERMS + 1 - k).astype(M.dtype), eye)

    def double(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # The exponential less I, in which a slow mode keeps its digits beside a fast one
        change, mean, share = state
        twice = 2 * change + mm(change, change), mean + mm(change, mean) / 2, 2 * share
        return jax.tree.map(lambda new, old: jnp.where(share < 1, new, old), twice, state)

    change, mean, share = loops.fori_loop(_MOST_HALVINGS, double, (mm(share * M, mean), mean, share))
    back = outer(unit, 1 / unit) * jnp.where(share < 1, jnp.nan, 1)
    return eye + change * back, mm(mean * back, B) * dt
