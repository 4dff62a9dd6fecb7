"""From continuous to discrete time, by the zero-order hold.

The matrix exponential and its integral are summed as a series over a very short interval, which is then doubled until
it is the sample time. Each diagonal entry of the exponential is carried as its distance from 0 or from 1, whichever is
nearer. So a mode that has decayed and a mode that has hardly moved both keep their digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import mm, outer, power_of_two
from ..runtime import loops
from ..runtime.batching import choose
from ..runtime.sharding import on_any_mesh
from .balancing import balance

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


class _Interval(NamedTuple):
    """e^(M s) over a share of the sample time."""

    rest: Array  # the exponential less diag(base), and beside it the exponential's mean times B
    base: Array  # 1 for a state that has hardly moved, and 0 for one that has decayed
    share: Array


@jax.jit
def _discretize(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    return _hold(*inputs.system(A, B), dt)


@jax.custom_jvp
def _hold(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    return _by_squaring(A, B, dt)


@_hold.defjvp
def _hold_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    # The derivative in dt has a closed form. Through the squarings, that of a mode that has decayed would cancel.
    (A, B, dt), (dA, dB, d_dt) = primals, tangents
    (Ad, Bd), (dAd, dBd) = jax.jvp(lambda A, B: _by_squaring(A, B, dt), (A, B), (dA, dB))
    # A and its exponential commute, so each entry can come from the product that cancels less.
    rate = jnp.where(mm(abs(A), abs(Ad)) < mm(abs(Ad), abs(A)), mm(A, Ad), mm(Ad, A))
    return (Ad, Bd), (dAd + rate * d_dt, dBd + mm(Ad, B) * d_dt)


def _by_squaring(A: Array, B: Array, dt: Array) -> tuple[Array, Array]:
    (n, m), unit = B.shape, balance(jax.lax.stop_gradient(A))
    M = A * dt * outer(1 / unit, unit)
    share = 1 / power_of_two(jnp.maximum(8 * abs(jax.lax.stop_gradient(M)).sum(1).max(), 1))
    eye, is_state = np.eye(n, n + m, dtype=A.dtype), np.arange(n + m) < n

    # The series over a short interval, which is then doubled until it is whole
    first = jnp.concatenate([share * M, B / unit[:, None]], 1)
    rest = loops.fori_loop(_TERMS, lambda k, X: first + mm(first[:, :n], X) / (_TERMS + 1 - k).astype(M.dtype), first)

    def double(_: Array, now: _Interval) -> _Interval:
        rest, base, share = now
        rest = mm(rest[:, :n], rest) + (base[:, None] + jnp.concatenate([base, np.ones(m, A.dtype)])[None]) * rest
        nearer = ((rest * eye).sum(1) + base >= 0.5).astype(A.dtype)
        rest = rest * np.where(is_state, 1, 0.5).astype(A.dtype)[None] + (base - nearer)[:, None] * eye
        return choose(share < 1, _Interval(rest, nearer, 2 * share), now)

    rest, base, share = loops.fori_loop(_MOST_HALVINGS, double, _Interval(rest, jnp.ones_like(unit), share))
    whole = (rest + base[:, None] * eye) * jnp.where(share < 1, jnp.nan, unit)[:, None]
    return whole[:, :n] / unit[None], whole[:, n:] * dt
