"""The paper's bounds, each beside the quantity that it bounds.

The functions take one run, with the step on the first axis, and pass through `jit` and `vmap`. They avoid LAPACK,
whose batched calls can deadlock. The results are PyTrees, so a `vmap` puts its trials in front of the steps.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..linalg.factor import cholesky, largest_eigenvalue
from ..linalg.inputs import AnyArray
from ..linalg.kernels import T, congruence, epsilon, mm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bound:
    """The claim `value` ≤ `limit` at each step. The limit is NaN where the claim's conditions do not hold."""

    value: AnyArray
    limit: AnyArray

    @property
    def holds(self) -> Any:
        """Whether the claim is true, to rounding, wherever it is made: one flag for each run."""
        xp = np if isinstance(self.limit, np.ndarray) else jnp
        rounding = np.finfo(self.value.dtype).eps ** 0.5
        flags = (xp.isnan(self.limit) | (self.value <= self.limit * (1 + rounding))).all(-1)
        return bool(flags) if isinstance(flags, np.bool_) else flags


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class SequentialStability:
    """The sufficient test ‖Σ_{k+1}^(−½) Σ_k^½‖ ≤ 1 + α/2, with constants κ and α that hold from step `start` on.

    `start` is the first step from which the run passes. Without one it is None, or +∞ in an array from `jit` or
    `vmap`, and κ and α are the whole run's.
    """

    start: int | Array | None
    kappa: float | Array
    alpha: float | Array
    drift: Bound
    state: Bound  # ‖x‖ against the state bound

    @property
    def certified(self) -> Any:
        """Whether the whole run passes. One that does not may still be stable."""
        return self.start == 0


def spectral_norm(matrices: Array) -> Array:
    """‖·‖₂ over the last two axes, and NaN for a matrix that is not finite."""

    def norm(M: Array) -> Array:
        scale = abs(M).max()  # or the square could leave the range of float32
        return jnp.where(scale == 0, 0, scale * jnp.sqrt(largest_eigenvalue(mm(M / scale, T(M / scale)))))

    return jnp.vectorize(norm, signature="(r,c)->()")(matrices)


def least_eigenvalue(weight: Array) -> Array:
    """σ_min of a weight, or NaN if it is singular, which voids every bound that divides by it."""
    least = spectral_norm(cholesky(weight)[1]) ** -2
    return jnp.where(least > epsilon(weight) * len(weight) * spectral_norm(weight), least, jnp.nan)


def gradient_dominance(excess: Array, gradient: Array, Sigma_optimal: Array, R: Array) -> Bound:
    """C(K) − C* ≤ μ ‖∇C‖², with μ = ‖Σ*‖ / σ_min(R)."""
    return Bound(excess, spectral_norm(Sigma_optimal) / least_eigenvalue(R) * (gradient**2).sum((-2, -1)))


def paper_constants(cost: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """κ and α of strong stability, from the cost of each gain."""
    squared = cost / jnp.minimum(least_eigenvalue(Q), least_eigenvalue(R))
    # 1 − √(1 − 1/κ²), without the cancellation
    return jnp.sqrt(squared), 1 / (squared * (1 + jnp.sqrt(jnp.maximum(1 - 1 / squared, 0))))


def similarity(F: Array, Sigma: Array) -> tuple[Array, Array, Array]:
    """‖Σ^½‖, ‖L‖ of L = Σ^(−½) F Σ^½, and ‖Σ_{k+1}^(−½) Σ_k^½‖; NaN where Σ is."""
    # L Lᵀ = I − Σ⁻¹, and FΣFᵀ is Σ − I without the cancellation.
    excess = spectral_norm(jax.vmap(congruence)(F, Sigma))
    # Any other root of Σ differs from Σ^½ by a rotation, which changes no norm.
    root, inverse = jax.vmap(cholesky)(Sigma)
    drift = spectral_norm(jax.vmap(mm)(inverse[1:], root[:-1]))
    return jnp.sqrt(1 + excess), jnp.sqrt(excess / (1 + excess)), drift


def sequential_stability(
    kappa: Array, alpha: Array, drift: Array, state: Array, disturbance: Array
) -> SequentialStability:
    """From each gain's own κ and α, and the norms of x and of B e + w."""
    kappa, alpha = _worst_so_far(kappa, reverse=True), -_worst_so_far(-alpha, reverse=True)
    passes = (_worst_so_far(drift, reverse=True) <= 1 + alpha[:-1] / 2) & (alpha[:-1] > 0)
    first, found = passes.argmax(), passes.any()
    kappa, alpha, since = kappa[first], alpha[first], (jnp.arange(len(state)) - first).astype(state.dtype)
    largest = _worst_so_far(jnp.where(since > 0, jnp.pad(disturbance, (1, 0)), 0))
    state_limit = kappa * ((1 - alpha / 2) ** since * state[first] + 2 / alpha * largest)
    return SequentialStability(
        jnp.where(found, first.astype(state.dtype), jnp.inf),
        kappa,
        alpha,
        Bound(drift, jnp.where(since[:-1] >= 0, 1 + alpha / 2, jnp.nan)),
        Bound(state, jnp.where(found & (since >= 0), state_limit, jnp.nan)),
    )


def _worst_so_far(values: Array, reverse: bool = False) -> Array:
    """The running maximum, which is NaN from the first NaN on."""

    def step(worst: Array, value: Array) -> tuple[Array, Array]:
        worst = jnp.maximum(worst, value)
        return worst, worst

    return lax.scan(step, jnp.array(-jnp.inf, values.dtype), values, reverse=reverse)[1]
