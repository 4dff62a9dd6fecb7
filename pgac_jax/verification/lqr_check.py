"""The LQR's gradients in `check_gradient`, at a gain that suits the plant, and with a third reference."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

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
from .gradient_check import DIFFERENCES, GradientCheck, References, judged, references_of, tolerances_of
from .leaves import Function, Problem, flattened

_IMPLICIT, _UNROLLED, _ = REFERENCES = "implicit", "unrolled", DIFFERENCES
_DOUBLINGS = 40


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
        `ok`, `verdicts`, `errors`, `tolerances`, `disagreements`, `furthest` and `notes`. It prints as a table,
        and says what a mismatch looks like. For a gradient in anything but K, use `check_gradient`.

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
        advice = "; -K does, so K looks meant for u = -K x" if np.isfinite(lqr_cost(-gain, *plant)) else ""
        raise ValueError(f"K must stabilise (A, B) as u = +K x, or the cost has no gradient{advice}")

    if gradient is None:
        compared = _built_in(gain, plant, rng)
    elif cost is None:
        compared = {"yours": _compared(_PLAIN, gradient, gain, plant)}
    elif not np.isfinite(cost(gain, *plant)).all() and np.isfinite(cost(-gain, *plant)).all():
        raise ValueError("cost is not finite at a stabilising K, but it is at -K, so it looks written for u = -K x")
    else:
        problem = _problem(cost, gradient, gain, plant)
        compared = {"yours": (problem, references_of(problem, _IMPLICIT))}
    return judged(compared, tolerances_of(REFERENCES, max(problem.eps for problem, _ in compared.values())))


def _built_in(K: np.ndarray, plant: tuple, rng: np.random.Generator) -> dict[str, tuple[Problem, list[References]]]:
    (A, B, Q, R), (m, n) = plant, K.shape
    D = rng.normal(size=(m + n, 3 * (m + n)))
    Phi = (D @ D.T / D.shape[1]).astype(K.dtype)
    weight = np.asarray(0.1 * np.trace(Q) / n + 0.1 * np.trace(R) / m, K.dtype)
    regularized, covariance = (A, B, Q, R, Phi, weight), (Phi, np.hstack([B, A]) @ Phi, Q, R, weight)
    V = np.linalg.solve(Phi, np.vstack([K, np.eye(n, dtype=K.dtype)]))
    in_V, (references,) = _compared(_COVARIANCE, covariance_gradient, V, covariance, "V")
    # The directions that keep X̄₀ V = I, from a factorisation that the projection does not use
    free, projection = np.linalg.svd(Phi[m:])[2][n:].T, np.asarray(covariance_projection(Phi, n))
    projected = {name: each._replace(value=free @ (free.T @ each.value)) for name, each in references.items()}
    along = _problem(covariance_cost, lambda *given: projection @ covariance_gradient(*given), V, covariance, "V")
    return {
        "∇C": _compared(_PLAIN, lqr_gradient, K, plant),
        "regularised ∇C": _compared(_REGULARIZED, regularized_gradient, K, regularized),
        "∇J": (in_V, [references]),
        "Π ∇J": (along, [projected]),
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


def _problem(cost: Function, gradient: Function, point: np.ndarray, others: tuple, name: str = "K") -> Problem:
    return flattened(lambda point: cost(point, *others), lambda point: gradient(point, *others), point, name)


def _compared(
    cost: _Cost, gradient: Function, point: np.ndarray, others: tuple, name: str = "K"
) -> tuple[Problem, list[References]]:
    problem = _problem(cost.public, gradient, point, others, name)
    (found,) = references_of(problem, _IMPLICIT)
    with jax.default_matmul_precision("highest"):
        unrolled, status = with_least_effort(_unrolled, is_doubtful, (point, cost.model(*others)))
    # Both kinds of autodiff meet the same rounding.
    found[_UNROLLED] = found[_IMPLICIT]._replace(value=np.where(status == Status.OK, unrolled, np.nan))
    return problem, [{name: found[name] for name in REFERENCES}]
