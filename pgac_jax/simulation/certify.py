"""The paper's certificates, checked along a simulated run.

`certify` refuses what the theorems do not cover. It then replays the run's least squares and evaluates each gain on
the true plant, and `lqr/certificates.py` turns those into bounds.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..control.schedules import value_at
from ..estimation.least_squares import add_sample, fit_batch
from ..estimation.transitions import Batch
from ..learner.adaptive import AdaptiveLQR
from ..linalg import inputs
from ..linalg.inputs import AnyArray
from ..linalg.kernels import T, congruence, inner, mm, mv, outer
from ..lqr import certificates as bounds
from ..lqr.certificates import Bound, SequentialStability, spectral_norm
from ..lqr.evaluation import evaluate
from ..solvers.equation import Equation, checked_equation
from ..solvers.interface import solve_riccati
from .plants import LinearPlant
from .simulate import Run


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Certificates:
    """Each series has an entry for each gain of the run. A `Bound` has the series `value` and `limit`, and `holds`."""

    excitation: AnyArray  # γ = σ_min(Φ)
    noise: AnyArray  # δ = ‖W₀ Dᵀ / t‖
    snr: AnyArray  # γ / δ
    direct_scaling: Bound  # γ² ≤ σ_min(M)
    model_error: Bound  # ‖[B̂ Â] − [B A]‖ ≤ 1 / SNR
    gradient_dominance: Bound  # C(K) − C* ≤ μ ‖∇C‖²
    contraction: Bound  # ‖L‖ ≤ 1 − α
    gain_norm: Bound  # ‖K‖ ≤ κ
    sequential: SequentialStability  # with the run's own tightest constants
    sequential_paper: SequentialStability  # with the paper's, which need Q ≻ 0 and R ≻ 0
    offline_steps: int = dataclasses.field(metadata={"static": True})  # gain k is in force at t = offline_steps + k

    def __repr__(self) -> str:
        if not inputs.is_concrete(self) or not isinstance(self.snr, AnyArray):
            return f"Certificates(snr: {self.snr!r})"
        *trials, gains = self.snr.shape
        bounds = {name: value for name, value in vars(self).items() if isinstance(value, Bound)}
        broken = ", ".join(name for name, bound in bounds.items() if not np.all(bound.holds))
        size = f"{np.prod(trials):,} runs of " * bool(trials) + f"{gains:,} gains"
        bounds = f"broken: {broken}" if broken else "every bound holds"
        return f"Certificates({size}, {bounds}, {sequential_verdict(self.sequential)})"


def sequential_verdict(sequential: SequentialStability, clock: str = "step", first: int = 0) -> str:
    """In words, with the first gain at the time `first` of a clock."""
    start = np.asarray(np.inf if sequential.start is None else sequential.start)
    if start.ndim:
        return f"{np.sum(start == 0):,} certified from {clock} {first}"
    return f"certified from {clock} {first + start:.0f}" if np.isfinite(start) else "not certified"


def certify(plant: LinearPlant, controller: AdaptiveLQR, run: Run) -> Certificates:
    """Check each certificate along `run`, which `simulate` made from this plant and controller.

    They need the true plant and noise. On real data, use `state.uncertainty()`.

    The result holds NumPy arrays and Python values. Under `jit` or `vmap` it holds JAX arrays, and a `start` of
    None is then +∞.

    Args:
        plant: a `LinearPlant` that does not change, and whose state is seen exactly.
        controller: a bare `AdaptiveLQR`, with no prior, no window and no negative regularization.
        run: one trial, without a reset. Use `jax.vmap` for several.

    >>> plant, controller = pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1)
    >>> pg.certify(plant, controller, pg.simulate(plant, controller, jax.random.key(0), steps=30)).model_error.holds
    True
    """
    _require_covered(plant, controller)
    if run.gains is None:
        raise ValueError("run must come from this controller, but it has no gains")
    if run.gains.shape[1:] != plant.B.shape[::-1]:
        advice = "; use jax.vmap for several" if run.gains.ndim > 3 else ""
        raise ValueError(f"run must be one trial on this plant, but its gains have shape {run.gains.shape}{advice}")
    dtype = run.x.dtype
    model = checked_equation(plant.A, plant.B, *controller.weights(plant.B.shape[0], plant.B.shape[1], dtype, 0))
    optimum = solve_riccati(*model)
    gains = _covered_gains(controller, run.gains)
    found = _certificates(model, optimum.K, optimum.P, run.x, run.u, gains, controller.forgetting.astype(dtype))
    return _on_host(found) if inputs.is_concrete(found) else found


def _require_covered(plant: LinearPlant, controller: AdaptiveLQR) -> None:
    """Any rule is covered. The theorem on the direct rule takes any small steps, so it has the constant one too."""
    if not (isinstance(plant, LinearPlant) and isinstance(controller, AdaptiveLQR)):
        kinds = f"{type(plant).__name__} and {type(controller).__name__}"
        raise TypeError(f"certify needs a LinearPlant and a bare AdaptiveLQR, but got {kinds}")
    if plant.changes:
        raise TypeError("certify needs a fixed LinearPlant: the theorems do not cover one that changes with time")
    found = [name for name in ("C", "sensor_std", "quantization", "fault") if getattr(plant, name) is not None]
    if found := found + ["delay"] * bool(plant.delay):
        raise TypeError(f"certify needs a LinearPlant whose state is seen exactly, but this has {', '.join(found)}")
    for name in ("prior", "window"):
        if getattr(controller, name, None) is not None:
            raise TypeError(f"certify needs a controller with no {name}: the theorems do not cover one")


def _covered_gains(controller: AdaptiveLQR, gains: Array) -> Array:
    """The theorems need λ ≥ 0. A traced λ cannot raise, so a negative one gives gains of NaN, which claim nothing."""
    if controller.regularization is None:
        return gains
    with jax.ensure_compile_time_eval():
        counts = jnp.arange(len(gains))
        negative = (jax.vmap(value_at, (None, 0, None))(controller.regularization, counts, gains.dtype) < 0).any()
    if not inputs.is_concrete(negative):
        return jnp.where(negative, jnp.nan, gains)
    if negative:
        raise ValueError("certify needs a regularization of 0 or more: the theorems do not cover a negative one")
    return gains


def _on_host(found: Certificates) -> Certificates:
    def plain(each: Any) -> SequentialStability:
        start = int(each.start) if np.isfinite(each.start) else None
        return dataclasses.replace(each, start=start, kappa=float(each.kappa), alpha=float(each.alpha))

    found = jax.tree.map(np.array, found)
    return dataclasses.replace(
        found, sequential=plain(found.sequential), sequential_paper=plain(found.sequential_paper)
    )


@jax.jit
@inputs.broadcasting
def _certificates(
    model: Equation, K_optimal: Array, P_optimal: Array, x: Array, u: Array, gains: Array, forgetting: Array
) -> Certificates:
    first = len(x) - len(gains)
    error, Phi_inverse, correlation, M_inverse = _estimates(model, x, u, forgetting, first)
    excitation, noise = 1 / spectral_norm(Phi_inverse), spectral_norm(correlation)
    F, Sigma, cost, gradient, excess, Sigma_optimal = _evaluations(model, gains, K_optimal, P_optimal)
    kappa, alpha = bounds.paper_constants(cost, model.Q, model.R)
    root, L, drift = bounds.similarity(F, Sigma)
    K, x = spectral_norm(gains), x[first:]
    signals = jnp.linalg.norm(x, axis=1), jnp.linalg.norm(x[1:] - jax.vmap(mv)(F[:-1], x[:-1]), axis=1)
    return Certificates(
        excitation=excitation,
        noise=noise,
        snr=excitation / noise,
        direct_scaling=Bound(excitation**2, 1 / spectral_norm(M_inverse)),
        model_error=Bound(spectral_norm(error), noise / excitation),
        gradient_dominance=bounds.gradient_dominance(excess, gradient, Sigma_optimal, model.R),
        contraction=Bound(L, 1 - alpha),
        gain_norm=Bound(K, kappa),
        sequential=bounds.sequential_stability(jnp.maximum(root, K), 1 - L, drift, *signals),
        sequential_paper=bounds.sequential_stability(kappa, alpha, drift, *signals),
        offline_steps=first,
    )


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
