"""Closed-form gradients against three references that do not use their formulas."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..display.tables import table
from ..linalg import inputs
from ..linalg.accuracy import tolerances
from ..linalg.inputs import Numbers
from ..linalg.status import Status
from ..lqr.cost import is_doubtful, lqr_cost, lqr_gradient, regularized_cost, regularized_gradient
from ..lqr.covariance import covariance_cost, covariance_gradient, covariance_projection
from ..lqr.evaluation import evaluate
from ..runtime.effort import with_least_effort
from ..solvers.equation import Equation, checked_equation
from ..solvers.interface import solve_riccati
from ..solvers.series import doubling

Function = Callable[..., Any]
REFERENCES = ("implicit", "unrolled", "differences")
_OK, MISMATCH, UNDECIDED = "ok", "MISMATCH", "references disagree"
_DOUBLINGS = 40
_CLEARLY_OUTSIDE = (
    100  # times the references' own distance: so far from them all, a gradient is wrong whichever is right
)


@dataclasses.dataclass(frozen=True, repr=False)
class GradientCheck:
    """Relative errors as `errors[gradient][reference]`, and each reference's tolerance. Print it for a table.

    `disagreements[gradient]` is how far its references lie apart, where that is beyond their tolerances.
    """

    errors: dict[str, dict[str, float]]
    tolerances: dict[str, float]
    disagreements: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return all(verdict == _OK for verdict in self.verdicts.values())

    @property
    def verdicts(self) -> dict[str, str]:
        """For each gradient: "ok", "MISMATCH" or "references disagree"."""
        return {name: self._verdict(name) for name in self.errors}

    def _verdict(self, name: str) -> str:
        errors = self.errors[name]
        if name in self.disagreements:
            return MISMATCH if min(errors.values()) > _CLEARLY_OUTSIDE * self.disagreements[name] else UNDECIDED
        return _OK if all(error <= self.tolerances[reference] for reference, error in errors.items()) else MISMATCH

    def __repr__(self) -> str:
        return table(["gradient", *REFERENCES, "verdict"], table_rows(self))


def table_rows(check: GradientCheck) -> list[list[str]]:
    return [
        [
            name.replace("∇", "grad ").replace("Π", "projected"),  # ASCII, which every console can print
            *(f"{row[key]:.1e}" if key in row else "-" for key in REFERENCES),
            check.verdicts[name],
        ]
        for name, row in check.errors.items()
    ]


class _Comparison(NamedTuple):
    claimed: np.ndarray
    references: dict[str, np.ndarray]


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

    Where those references disagree among themselves, the check says so, and neither passes nor blames the gradient.

    Args:
        A, B, Q, R: the plant and the weights.
        K: where to compare; by default a random stabilising gain away from the optimum.
        cost: your own `cost(K, A, B, Q, R)`, in place of `lqr_cost`. One that JAX cannot trace gets only differences.
        gradient: your own `gradient(K, A, B, Q, R)`, which is then the only one that is checked.
        seed: of the gain, and of Φ.

    Returns:
        `ok`, `verdicts`, `errors`, `tolerances` and `disagreements`. It prints as a table.

    >>> pg.gradcheck(0.5, 1.0, 1.0, 1.0, gradient=lambda *given: 2 * pg.lqr_gradient(*given)).verdicts
    {'yours': 'MISMATCH'}
    """
    if cost is not None and gradient is None:
        raise ValueError("cost needs the gradient that is to be checked against it; give gradient too")
    *matrices, gain = inputs.floats(A=A, B=B, Q=Q, R=R, K=K)
    plant = tuple(np.asarray(M) for M in checked_equation(*matrices)[:4])
    for name, matrix in zip("ABQR", plant, strict=True):
        inputs.require_finite(name, matrix)
    rng = np.random.default_rng(seed)
    gain = _some_gain(plant, rng) if gain is None else np.asarray(inputs.gain_matrix("K", gain, *plant[1].shape))
    inputs.require_finite("K", gain)
    if np.isnan(value := lqr_cost(gain, *plant)):
        raise ValueError(f"the cost of K cannot be computed: {Status.INACCURATE.message}")
    if np.isinf(value):
        raise ValueError("K must stabilise (A, B) as u = +K x, or the cost has no gradient")

    if gradient is None:
        compared = _built_in(gain, plant, rng)
    else:
        claimed = np.asarray(gradient(gain, *plant))
        if claimed.shape != gain.shape:
            raise ValueError(f"gradient must return the shape of K, {gain.shape}, but returns {claimed.shape}")
        references = _references(_PLAIN, gain, plant) if cost is None else _own_references(cost, gain, plant)
        compared = {"yours": _Comparison(claimed, references)}
    eps = float(np.finfo(gain.dtype).eps)
    limits: dict[str, float] = dict(zip(REFERENCES, (eps**0.5, eps**0.5, eps**0.3), strict=True))
    errors = {
        name: {reference: _distance(each.claimed, true) for reference, true in each.references.items()}
        for name, each in compared.items()
    }
    apart = {name: _disagreement(each.references, limits) for name, each in compared.items()}
    return GradientCheck(errors, limits, {name: distance for name, distance in apart.items() if distance})


def _built_in(K: np.ndarray, plant: tuple, rng: np.random.Generator) -> dict[str, _Comparison]:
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
        "∇C": _Comparison(np.asarray(lqr_gradient(K, *plant)), _references(_PLAIN, K, plant)),
        "regularised ∇C": _Comparison(
            np.asarray(regularized_gradient(K, *regularized)), _references(_REGULARIZED, K, regularized)
        ),
        "∇J": _Comparison(in_V, references),
        "Π ∇J": _Comparison(np.asarray(covariance_projection(Phi, n)) @ in_V, projected),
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


def _distance(value: np.ndarray, true: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        apart, size = (np.linalg.norm(np.asarray(M, float)) for M in (value - true, true))
        return float(apart / max(size, np.finfo(float).tiny))


def _disagreement(references: dict[str, np.ndarray], limits: dict[str, float]) -> float:
    """The largest distance between two references that the looser one's tolerance does not cover, or 0."""
    pairs = itertools.combinations(references, 2)
    distances = ((_distance(references[a], references[b]), max(limits[a], limits[b])) for a, b in pairs)
    return max((np.inf if np.isnan(apart) else apart for apart, limit in distances if not apart <= limit), default=0)


def _plain_model(A: Array, B: Array, Q: Array, R: Array) -> Equation:
    return Equation(A, B, Q, R, jnp.zeros_like(B))


def _regularized_model(A: Array, B: Array, Q: Array, R: Array, Phi: Array, weight: Array) -> Equation:
    penalty, m = weight * jnp.linalg.inv(Phi), len(R)
    return Equation(A, B, Q + penalty[m:, m:], R + penalty[:m, :m], penalty[m:, :m])


def _covariance_model(Phi: Array, X1: Array, Q: Array, R: Array, weight: Array) -> Equation:
    U = Phi[: len(R)]
    return _plain_model(jnp.zeros_like(Q), X1, Q, U.T @ R @ U + weight * Phi)


class _Cost(NamedTuple):
    public: Function
    model: Callable[..., Equation]  # on which it is the plain cost of a gain


_PLAIN = _Cost(lqr_cost, _plain_model)
_REGULARIZED = _Cost(regularized_cost, _regularized_model)
_COVARIANCE = _Cost(covariance_cost, _covariance_model)


@functools.partial(jax.jit, static_argnames="thorough")
@functools.partial(jax.grad, has_aux=True)
def _unrolled(K: Array, model: Equation, thorough: bool) -> tuple[Array, Array]:
    """The gradient of tr(weight · Σ), with Σ summed term by term and differentiated as plain arithmetic.

    All it takes from the solver is a basis in which squaring is accurate, and the status of the search for it.
    """
    at = evaluate(model, K, thorough, tolerance=tolerances(K).plain, method=doubling)
    basis, model, K, _ = at.local

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        power, Sigma = carry
        return (power @ power, Sigma + power @ Sigma @ power.T), None

    start = model.closed_loop(K), basis.local_covariance(jnp.eye(len(model.A), dtype=K.dtype))
    Sigma = lax.scan(double, start, length=_DOUBLINGS)[0][1]
    return jnp.trace(model.stage_weight(K) @ Sigma), at.status


def _references(cost: _Cost, point: np.ndarray, others: tuple) -> dict[str, np.ndarray]:
    with jax.default_matmul_precision("highest"):
        unrolled, status = with_least_effort(_unrolled, is_doubtful, (point, cost.model(*others)))
    unrolled = np.where(status == Status.OK, unrolled, np.nan)
    found = np.asarray(jax.grad(cost.public)(point, *others)), unrolled, _differences(cost.public, point, others)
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
    steps = (abs(point).max() or 1) * np.geomspace(0.1, np.finfo(point.dtype).eps ** 0.9, 24)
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
