"""Closed-form gradients against three references that do not use their formulas."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..display.tables import table
from ..linalg import inputs
from ..linalg.equation import checked_equation
from ..linalg.inputs import Numbers
from ..linalg.solvers import solve_riccati
from ..lqr.cost import lqr_cost, lqr_gradient, regularized_cost, regularized_gradient
from ..lqr.covariance import covariance_cost, covariance_gradient, covariance_projection

Function = Callable[..., Any]
REFERENCES = ("implicit", "unrolled", "differences")
_DOUBLINGS = 30


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """Relative errors as `errors[gradient][reference]`, and each reference's tolerance. Print it for a table."""

    errors: dict[str, dict[str, float]]
    tolerances: dict[str, float]

    @property
    def ok(self) -> bool:
        return all(self._agrees(name) for name in self.errors)

    def _agrees(self, name: str) -> bool:
        return all(error <= self.tolerances[reference] for reference, error in self.errors[name].items())

    def _rows(self) -> list[list[str]]:
        return [
            [
                name.replace("∇", "grad ").replace("Π", "projected"),  # ASCII, which every console can print
                *(f"{row[key]:.1e}" if key in row else "-" for key in REFERENCES),
                "ok" if self._agrees(name) else "MISMATCH",
            ]
            for name, row in self.errors.items()
        ]

    def __repr__(self) -> str:
        return table(["gradient", *REFERENCES, "verdict"], self._rows())


def gradcheck(
    A: Numbers,
    B: Numbers,
    Q: Numbers,
    R: Numbers,
    K: Numbers | None = None,
    *,
    cost: Function | None = None,
    gradient: Function | None = None,
    seed: int = 0,
) -> GradientCheck:
    """Compare ∇C, the regularised ∇C, ∇J and Π ∇J with implicit autodiff, unrolled autodiff and central differences.

    They are taken at K, by default a random stabilising gain away from the optimum. Given your own
    `gradient(K, A, B, Q, R)`, that alone is checked: as the gradient of `lqr_cost`, or of your own
    `cost(K, A, B, Q, R)`. If JAX cannot trace that cost, only differences are taken.
    """
    if cost is not None and gradient is None:
        raise ValueError("cost needs the gradient that is to be checked against it; give gradient too")
    *matrices, gain = inputs.floats(A=A, B=B, Q=Q, R=R, K=K)
    plant = tuple(np.asarray(M) for M in checked_equation(*matrices)[:4])
    for name, matrix in zip("ABQR", plant, strict=True):
        inputs.require_finite(name, matrix)
    rng = np.random.default_rng(seed)
    gain = _some_gain(plant, rng) if gain is None else np.asarray(inputs.gain_matrix("K", gain, *plant[1].shape))
    if not np.isfinite(lqr_cost(gain, *plant)):
        raise ValueError("K must stabilise (A, B) as u = +K x, or the cost has no gradient")

    if gradient is None:
        errors = _check_built_in(gain, plant, rng)
    else:
        claimed = np.asarray(gradient(gain, *plant))
        if claimed.shape != gain.shape:
            raise ValueError(f"gradient must return the shape of K, {gain.shape}, but returns {claimed.shape}")
        references = _references(_PLAIN, gain, plant) if cost is None else _own_references(cost, gain, plant)
        errors = {"yours": _errors(claimed, references)}
    eps = float(np.finfo(gain.dtype).eps)
    return GradientCheck(errors, dict(zip(REFERENCES, (eps**0.5, eps**0.5, eps**0.3), strict=True)))


def _check_built_in(K: np.ndarray, plant: tuple, rng: np.random.Generator) -> dict[str, dict[str, float]]:
    (A, B, Q, R), (m, n) = plant, K.shape
    D = rng.normal(size=(m + n, 3 * (m + n)))
    Phi = (D @ D.T / D.shape[1]).astype(K.dtype)
    weight = np.asarray(0.1 * np.trace(Q) / n + 0.1 * np.trace(R) / m, K.dtype)
    regularized, covariance = (A, B, Q, R, Phi, weight), (Phi, np.hstack([B, A]) @ Phi, Q, R, weight)
    V = np.linalg.solve(Phi, np.vstack([K, np.eye(n, dtype=K.dtype)]))
    in_V, references = np.asarray(covariance_gradient(V, *covariance)), _references(_COVARIANCE, V, covariance)
    # The directions that keep X̄₀ V = I, from a factorisation that the projection does not use
    free = np.linalg.svd(Phi[m:])[2][n:].T
    projected = {name: free @ (free.T @ reference) for name, reference in references.items()}
    return {
        "∇C": _errors(lqr_gradient(K, *plant), _references(_PLAIN, K, plant)),
        "regularised ∇C": _errors(regularized_gradient(K, *regularized), _references(_REGULARIZED, K, regularized)),
        "∇J": _errors(in_V, references),
        "Π ∇J": _errors(np.asarray(covariance_projection(Phi, n)) @ in_V, projected),
    }


def _some_gain(plant: tuple, rng: np.random.Generator) -> np.ndarray:
    """Where the gradient is not small, since relative errors mean nothing at zero."""
    best = solve_riccati(*plant)
    if not best.ok:
        raise ValueError(f"there is no optimal gain to start from, so give a stabilising K: {best.message}")
    K, P, (_, B, _, R) = np.asarray(best.K), np.asarray(best.P), plant
    size = np.sqrt(np.outer(1 / np.diag(R + B.T @ P @ B), abs(np.diag(P)) + np.finfo(P.dtype).eps))
    change = (rng.normal(size=K.shape) * size).astype(K.dtype)
    gains = (K + change * 0.7**halvings for halvings in range(100))
    return next((gain for gain in gains if lqr_cost(gain, *plant) <= 2 * np.trace(P)), K)


def _errors(claimed: Any, references: dict[str, np.ndarray]) -> dict[str, float]:
    def size(M: Any) -> float:
        return float(np.linalg.norm(np.asarray(M, float)))

    return {name: size(claimed - true) / max(size(true), np.finfo(float).tiny) for name, true in references.items()}


def _unrolled(F: Array, weight: Array) -> Array:
    """tr(weight · Σ), with Σ summed term by term and differentiated as plain arithmetic."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, Sigma = carry
        return (power @ power, Sigma + power @ Sigma @ power.T), None

    return jnp.trace(weight @ lax.scan(double, (F, jnp.eye(len(F), dtype=F.dtype)), length=_DOUBLINGS)[0][1])


def _unrolled_plain(K: Array, A: Array, B: Array, Q: Array, R: Array) -> Array:
    return _unrolled(A + B @ K, Q + K.T @ R @ K)


def _unrolled_regularized(K: Array, A: Array, B: Array, Q: Array, R: Array, Phi: Array, weight: Array) -> Array:
    G = jnp.vstack([K, jnp.eye(len(A), dtype=K.dtype)])
    return _unrolled(A + B @ K, Q + K.T @ R @ K + weight * G.T @ jnp.linalg.solve(Phi, G))


def _unrolled_covariance(V: Array, Phi: Array, X1: Array, Q: Array, R: Array, weight: Array) -> Array:
    K = Phi[: len(R)] @ V
    return _unrolled(X1 @ V, Q + K.T @ R @ K + weight * V.T @ Phi @ V)


class _Cost(NamedTuple):
    public: Function
    unrolled: Function


_PLAIN = _Cost(lqr_cost, _unrolled_plain)
_REGULARIZED = _Cost(regularized_cost, _unrolled_regularized)
_COVARIANCE = _Cost(covariance_cost, _unrolled_covariance)


@functools.partial(jax.jit, static_argnums=0)
def _autodiff(cost: _Cost, point: Array, others: tuple) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        return jax.grad(cost.public)(point, *others), jax.grad(cost.unrolled)(point, *others)


def _references(cost: _Cost, point: np.ndarray, others: tuple) -> dict[str, np.ndarray]:
    found = (*map(np.asarray, _autodiff(cost, point, others)), _differences(cost.public, point, others))
    return dict(zip(REFERENCES, found, strict=True))


def _own_references(cost: Function, K: np.ndarray, plant: tuple) -> dict[str, np.ndarray]:
    references = {"differences": _differences(cost, K, plant)}
    try:
        # Forward mode, which also passes through a while loop
        return {"implicit": np.asarray(jax.jacfwd(cost)(K, *plant)), **references}
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError):
        return references


def _differences(cost: Function, point: np.ndarray, others: tuple) -> np.ndarray:
    """No one step suits every entry, so each takes the step at which its estimate changes least."""
    steps = (abs(point).max() or 1) * np.geomspace(0.1, np.finfo(point.dtype).eps ** 0.55, 14)
    slopes, noise = np.empty((len(steps), *point.shape)), np.empty((len(steps), *point.shape))
    for rung, *entry in np.ndindex(slopes.shape):
        above, below, at = point.copy(), point.copy(), tuple(entry)
        above[at] += steps[rung]
        below[at] -= steps[rung]
        high, low, width = float(cost(above, *others)), float(cost(below, *others)), float(above[at] - below[at])
        slopes[rung, *at], noise[rung, *at] = (high - low) / width, np.finfo(point.dtype).eps * abs(high) / width
    with np.errstate(invalid="ignore"):
        doubt = np.nan_to_num(abs(np.diff(slopes, axis=0)) + noise[1:], nan=np.inf, posinf=np.inf)
    return np.take_along_axis(slopes[1:], doubt.argmin(0)[None], 0)[0]
