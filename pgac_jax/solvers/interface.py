"""The public Lyapunov, Riccati and Kalman solvers."""

import dataclasses
import functools
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..linalg import inputs, twofold
from ..linalg.inputs import Numbers
from ..linalg.kernels import T, congruence, mm, relative_norm, symmetric
from ..linalg.status import Outcome, Status, is_inaccurate
from ..runtime.effort import with_least_effort
from .continuous import continuous_residual, continuous_solution
from .derivatives import checked_cost_to_go, checked_riccati, with_doubt
from .equation import Equation, checked_equation
from .lyapunov import cost_to_go, with_derivative_of
from .results import KalmanSolution, LyapunovSolution, RiccatiSolution, missed_mode
from .riccati import riccati
from .sensitivity import Form
from .series import Method, doubling, fixed_point
from .solution import Solution

_METHODS = {"doubling": doubling, "fixed_point": fixed_point}

Result = TypeVar("Result", bound=Outcome)
Stabilising = TypeVar("Stabilising", RiccatiSolution, KalmanSolution)


def solve_lyapunov(
    A: Numbers,
    Q: Numbers,
    method: Literal["doubling", "fixed_point"] = "doubling",
    *,
    max_iterations: int | None = None,
    continuous: bool = False,
) -> LyapunovSolution:
    """Solve X = A X Aᵀ + Q, or in continuous time A X + X Aᵀ + Q = 0, for a stable A.

    Derivatives are implicit; those of a failed solve are zero.

    Args:
        A: a stable matrix.
        Q: a matrix, a diagonal or a number. It need not be symmetric; if it is, X is exactly so.
        method: doubling takes about log₂ of the steps of the fixed-point iteration.
        max_iterations: for the fixed-point iteration, the default is 100,000.
        continuous: whether time is continuous.

    Returns:
        `value` (NaN unless `ok`), `error`, `residual`, `iterations`, `status` and `message`.

    >>> print(pg.solve_lyapunov(0.5, 3.0).value)
    [[4.]]
    """
    if method not in _METHODS:
        raise ValueError(f"method must be 'doubling' or 'fixed_point', but got {method!r}")
    if max_iterations is not None:
        max_iterations = inputs.whole_number("max_iterations", max_iterations, 1)
    matrices = inputs.floats(A=A, Q=Q)
    options = {"method": _limited(method, max_iterations), "continuous": inputs.flag("continuous", continuous)}
    return _solved(_solve_lyapunov, *matrices, **options)


def solve_riccati(
    A: Numbers,
    B: Numbers,
    Q: Numbers,
    R: Numbers,
    S: Numbers | None = None,
    *,
    continuous: bool = False,
    discount: Numbers | None = None,
) -> RiccatiSolution:
    """Find the stabilising solution of P = Q + AᵀPA + (AᵀPB + S) K, with K = −(R + BᵀPB)⁻¹ (BᵀPA + Sᵀ).

    In continuous time it is 0 = Q + AᵀP + PA + (PB + S) K, with K = −R⁻¹ (BᵀP + Sᵀ). The input is **u = K x**;
    MATLAB and python-control return −K. Derivatives are implicit; those of a failed solve are zero.

    Args:
        A, B: the plant.
        Q, R, S: the stage cost xᵀQx + uᵀRu + 2xᵀSu. Q and R may be a matrix, a diagonal or a number. They may be
            singular or indefinite, and only their symmetric parts count. Continuous time needs an invertible R.
        continuous: whether time is continuous.
        discount: the cost at time t is weighted by discount ** t. The gain need then not stabilise the plant.

    Returns:
        `P` and `K` (NaN unless `ok`), `error`, `residual`, `iterations`, `status` and `message`.

    >>> print(pg.solve_riccati(A=2.0, B=1.0, Q=0.0, R=1.0).K)
    [[-1.5]]
    """
    matrices = inputs.floats(A=A, B=B, Q=Q, R=R, S=S)
    continuous = inputs.flag("continuous", continuous)
    factor = None if discount is None else _discount(discount, matrices[0].dtype, continuous)
    found = _solved(_solve_riccati, *matrices, factor, continuous=continuous)
    return _diagnosed(found, matrices[0], matrices[1], continuous) if discount is None else found


def solve_kalman(A: Numbers, C: Numbers, W: Numbers, V: Numbers, *, continuous: bool = False) -> KalmanSolution:
    """The steady-state Kalman filter of x⁺ = A x + w, y = C x + v: a reading gives x̂ += L (y − C x̂).

    python-control's `dlqe` returns A L. In continuous time, dx̂/dt = A x̂ + L (y − C x̂), as in its `lqe`.

    Args:
        A, C: the plant.
        W, V: the covariances of w and v, or their intensities: a matrix, a diagonal or a number.
        continuous: whether time is continuous.

    Returns:
        `L`, and the error's covariance `P` before a reading (NaN unless `ok`), with the other solvers' fields.

    >>> print(pg.solve_kalman(A=1.0, C=1.0, W=1.0, V=2.0).L)
    [[0.5]]
    """
    a, c, w, v = inputs.floats(A=A, C=C, W=W, V=V)
    a = inputs.square("A", a)
    c = inputs.output_matrix(c, len(a))
    w, v = inputs.weight_matrix("W", w, len(a)), inputs.weight_matrix("V", v, len(c))
    found = _solved(_solve_kalman, a, c, w, v, continuous=inputs.flag("continuous", continuous))
    return _diagnosed(found, a.T, c.T, continuous)


def _solved(solve: Callable[..., Result], *arguments: Array | None, **options: Any) -> Result:
    solve = partial(solve, **options, traced=not inputs.is_concrete(arguments))
    return with_least_effort(solve, _is_doubtful, arguments)


def _discount(discount: Numbers, dtype: np.dtype, continuous: bool) -> Any:
    """The discount, or in continuous time its logarithm, which is taken first: float32 cannot hold e⁻¹⁰⁰."""
    factor = inputs.real_array("discount", discount)
    concrete = inputs.is_concrete(factor)
    factor = np.asarray(factor, float) if concrete else factor
    if factor.ndim or (concrete and not 0 < factor <= 1):
        raise ValueError(f"discount must be one number above 0 and at most 1, but got {discount}")
    if not continuous:
        return factor.astype(dtype)
    return np.asarray(np.log(factor), dtype) if concrete else jnp.log(*inputs.floats(discount=factor)).astype(dtype)


def _is_doubtful(found: Outcome) -> Array | bool:
    return is_inaccurate(found.status)


def _diagnosed(found: Stabilising, A: Array, B: Array, continuous: bool) -> Stabilising:
    if not inputs.is_concrete(found.status, A, B) or np.asarray(found.status).item() in (Status.OK, Status.NOT_FINITE):
        return found
    A, B = inputs.system(A, B)
    mode = missed_mode(np.asarray(A), np.asarray(B), continuous)
    if mode is None:
        return found
    place = jnp.asarray([mode.real, mode.imag], A.dtype)
    return dataclasses.replace(found, status=jnp.int32(Status.NO_SOLUTION), _missed_mode=place)


@functools.cache
def _limited(method: str, limit: int | None) -> Method:
    return partial(_METHODS[method], limit=limit)


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _solve_lyapunov(
    A: Array, Q: Array, method: Method, continuous: bool, traced: bool, thorough: bool
) -> LyapunovSolution:
    A = inputs.square("A", A)
    Q = inputs.weight_matrix("Q", Q, A.shape[0])
    model = Equation.without_input(T(A), Q)
    options = {"K": jnp.zeros_like(T(model.B)), "method": method, "covariance": False}
    if continuous:
        found = continuous_solution(model, partial(cost_to_go, thorough=False, **options), None, thorough)
    else:
        found = checked_cost_to_go(model, thorough=thorough, **options)
    if traced and not thorough:
        found = with_doubt(Form(continuous, "given"), model, found)
    X = with_derivative_of(jnp.where((T(Q) == Q).all(), symmetric(found.P), found.P), found.P)
    residual = mm(A, X) + mm(X, T(A)) + Q if continuous else congruence(A, X) + Q - X
    return LyapunovSolution(**_report(found, residual, continuous), value=_unless_failed(found, X))


@partial(jax.jit, static_argnums=(6, 7, 8))
def _solve_riccati(
    A: Array,
    B: Array,
    Q: Array,
    R: Array,
    S: Array | None,
    discount: Array | None,
    continuous: bool,
    traced: bool,
    thorough: bool,
) -> RiccatiSolution:
    model, low = checked_equation(A, B, Q, R, S), None
    if discount is not None:
        model, low = _discounted(model, discount, continuous)
    found, fields = _stabilising(Form(continuous, "optimal"), model, low, traced, thorough)
    return RiccatiSolution(**fields, K=_unless_failed(found, found.K))


@partial(jax.jit, static_argnums=(4, 5, 6))
def _solve_kalman(
    A: Array, C: Array, W: Array, V: Array, continuous: bool, traced: bool, thorough: bool
) -> KalmanSolution:
    model = checked_equation(T(A), T(C), W, V)
    found, fields = _stabilising(Form(continuous, "optimal" if continuous else "filter"), model, None, traced, thorough)
    return KalmanSolution(**fields, L=_unless_failed(found, -T(found.K)))


def _stabilising(
    form: Form, model: Equation, low: Equation | None, traced: bool, thorough: bool
) -> tuple[Solution, dict]:
    continuous, filtering = form.continuous, form.gain == "filter"
    if continuous:
        found = continuous_solution(model, partial(riccati, thorough=False), low, thorough)
        residual = continuous_residual(model, found.P, found.K)
    else:
        found = checked_riccati(model, low, filtering, thorough)
        residual = model.residual(found.P, mm(found.K, model.A) if filtering else found.K)
    if traced and not thorough:
        found = with_doubt(form, model, found)
    unknown = jnp.full(2, jnp.nan, found.P.dtype)
    return found, {**_report(found, residual, continuous), "P": _unless_failed(found, found.P), "_missed_mode": unknown}


def _discounted(model: Equation, discount: Array, continuous: bool) -> tuple[Equation, Equation]:
    """The undiscounted equation with the same solution, and what rounding takes from it. See `_discount`."""
    A, B, fixed = lax.stop_gradient((model.A, model.B, discount))
    low = jax.tree.map(jnp.zeros_like, model)
    if continuous:
        eye = jnp.eye(len(A), dtype=A.dtype)
        A, A_low = twofold.exact(A).plus(fixed / 2 * eye)
        return model._replace(A=with_derivative_of(A, model.A + discount / 2 * eye)), low._replace(A=A_low)
    (A, A_low), (B, B_low) = (twofold.times(M, jnp.sqrt(fixed)) for M in (A, B))
    A, B = with_derivative_of((A, B), (jnp.sqrt(discount) * model.A, jnp.sqrt(discount) * model.B))
    return model._replace(A=A, B=B), low._replace(A=A_low, B=B_low)


def _report(found: Solution, residual: Array, continuous: bool) -> dict:
    return {
        "status": found.status,
        "iterations": found.iterations,
        "residual": _unless_failed(found, relative_norm(*lax.stop_gradient((residual, found.P)))),
        "error": jnp.where(found.status == Status.OK, lax.stop_gradient(found.error), jnp.inf),
        "_continuous": continuous,
    }


def _unless_failed(found: Solution, M: Array) -> Array:
    return jnp.where(found.status == Status.OK, M, jnp.nan)
