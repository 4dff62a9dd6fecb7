"""The paper's certificates, checked along a simulated run."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..estimation.least_squares import add_sample, fit_batch
from ..estimation.transitions import Batch
from ..learner.adaptive import AdaptiveLQR
from ..linalg import inputs
from ..linalg.kernels import T, congruence, inner, mm, outer
from ..lqr import certificates as bounds
from ..lqr.certificates import Bound, SequentialStability, spectral_norm
from ..lqr.evaluation import evaluate
from ..solvers.equation import Equation, checked_equation
from ..solvers.interface import solve_riccati
from .plants import LinearPlant
from .simulate import Run


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Certificates:
    """One entry for each gain of the run. A `Bound` has `value`, `limit` and `holds`."""

    excitation: np.ndarray  # γ = σ_min(Φ)
    noise: np.ndarray  # δ = ‖W₀ Dᵀ / t‖
    snr: np.ndarray  # γ / δ
    direct_scaling: Bound  # γ² ≤ σ_min(M)
    model_error: Bound  # ‖[B̂ Â] − [B A]‖ ≤ 1 / SNR
    gradient_dominance: Bound  # C(K) − C* ≤ μ ‖∇C‖²
    contraction: Bound  # ‖L‖ ≤ 1 − α
    gain_norm: Bound  # ‖K‖ ≤ κ
    sequential: SequentialStability  # with the run's own tightest constants
    sequential_paper: SequentialStability  # with the paper's, which need Q ≻ 0 and R ≻ 0

    def __repr__(self) -> str:
        bounds = {name: value for name, value in vars(self).items() if isinstance(value, Bound)}
        broken = ", ".join(name for name, bound in bounds.items() if not bound.holds)
        start = self.sequential.start
        sequential = "not certified" if start is None else f"certified from step {start}"
        bounds = f"broken: {broken}" if broken else "every bound holds"
        return f"Certificates({len(self.snr):,} gains, {bounds}, {sequential})"


def certify(plant: LinearPlant, controller: AdaptiveLQR, run: Run) -> Certificates:
    """Check each certificate along `run`, which `simulate` made from this plant and controller.

    They need the true plant and noise. On real data, use `state.uncertainty()`.

    Args:
        plant, controller: a linear plant whose state is seen exactly, and a bare `AdaptiveLQR`.
        run: one trial, without a reset.

    >>> plant, controller = pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1)
    >>> pg.certify(plant, controller, pg.simulate(plant, controller, jax.random.key(0), steps=30)).model_error.holds
    True
    """
    exact = (
        isinstance(plant, LinearPlant)
        and not plant.delay
        and all(part is None for part in (plant.C, plant.sensor_std, plant.quantization, plant.fault))
    )
    if not (exact and isinstance(controller, AdaptiveLQR) and controller.prior is None):
        raise TypeError("certify needs a LinearPlant whose state a plain AdaptiveLQR, with no prior, sees exactly")
    if run.gains is None:
        raise ValueError("run must come from this controller, but it has no gains")
    if run.gains.shape[1:] != plant.B.shape[::-1]:
        raise ValueError(f"run must be one trial on this plant, but its gains have shape {run.gains.shape}")
    dtype, first = run.x.dtype, len(run.x) - len(run.gains)
    model = checked_equation(plant.A, plant.B, *controller.weights(plant.B.shape[0], plant.B.shape[1], dtype, 0))
    forgetting = controller.forgetting.astype(dtype)

    error, Phi_inverse, correlation, M_inverse = map(np.asarray, _estimates(model, run.x, run.u, forgetting, first))
    excitation, noise = 1 / spectral_norm(Phi_inverse), spectral_norm(correlation)
    optimum = solve_riccati(*model)
    F, Sigma, cost, gradient, excess, Sigma_optimal = map(
        np.asarray, _evaluations(model, run.gains, optimum.K, optimum.P)
    )
    Q, R, x = np.asarray(model.Q), np.asarray(model.R), np.asarray(run.x[first:])
    kappa, alpha = bounds.paper_constants(cost, Q, R)
    H, L, drift = bounds.similarity(F, Sigma)
    K = spectral_norm(np.asarray(run.gains))
    signals = np.linalg.norm(x, axis=1), np.linalg.norm(x[1:] - np.einsum("tij,tj->ti", F[:-1], x[:-1]), axis=1)
    with np.errstate(divide="ignore"):
        snr = excitation / noise
    return Certificates(
        excitation=excitation,
        noise=noise,
        snr=snr,
        direct_scaling=Bound(excitation**2, 1 / spectral_norm(M_inverse)),
        model_error=Bound(spectral_norm(error), noise / excitation),
        gradient_dominance=bounds.gradient_dominance(excess, gradient, Sigma_optimal, R),
        contraction=Bound(L, 1 - alpha),
        gain_norm=Bound(K, kappa),
        sequential=bounds.sequential_stability(np.maximum(H, K), 1 - L, drift, *signals),
        sequential_paper=bounds.sequential_stability(kappa, alpha, drift, *signals),
    )


@partial(jax.jit, static_argnums=4)
@inputs.broadcasting
def _estimates(model: Equation, x: Array, u: Array, forgetting: Array, first: int) -> tuple[Array, ...]:
    """At each gain: the model's error, Φ⁻¹, W₀ Dᵀ / t and M⁻¹."""
    D = jnp.concatenate([u, x[:-1]], 1)
    w = x[1:] - mm(D, T(jnp.concatenate([model.B, model.A], 1)))
    # The fit is linear in x⁺, so a fit to the noise alone is the model's error, free of cancellation.
    data, _ = fit_batch(Batch(x[:first], u[:first], w[:first], jnp.ones(first, x.dtype)))

    def add(carry: Any, sample: tuple[Array, ...]) -> tuple[Any, Any]:
        x, u, d, w = sample
        carry = add_sample(carry[0], x, u, w, jnp.asarray(True), forgetting), forgetting * carry[1] + outer(w, d)
        return carry, carry

    def read(data: Any, products: Array) -> tuple[Array, ...]:
        rows = data.Phi_inverse[: data.inputs]
        return data.theta, data.Phi_inverse, products / data.weight, mm(rows, T(rows))

    start = data, mm(T(w[:first]), D[:first])
    _, later = lax.scan(add, start, (x[first:-1], u[first:], D[first:], w[first:]))
    return jax.vmap(read)(*jax.tree.map(lambda head, tail: jnp.concatenate([head[None], tail]), start, later))


@jax.jit
@inputs.broadcasting
def _evaluations(model: Equation, gains: Array, K_optimal: Array, P_optimal: Array) -> tuple[Array, ...]:
    """F, then Σ, C, ∇C and C − C* of each gain (NaN where it is unstable), and Σ*."""

    def read(K: Array) -> tuple[Array, ...]:
        at = evaluate(model, K)
        # C − C* as a sum of squares, which stays accurate near the optimum
        excess = inner(congruence(T(K - K_optimal), model.curvature(P_optimal)), at.Sigma)
        return model.closed_loop(K), *(
            jnp.where(at.stable, M, jnp.nan) for M in (at.Sigma, at.cost, at.gradient, excess)
        )

    each = jax.vmap(read)(jnp.concatenate([gains, K_optimal[None]]))
    return *(values[:-1] for values in each), each[1][-1]
