"""The LQR cost of a gain and its closed-form gradient, plain and regularised."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..linalg import inputs, twofold
from ..linalg.accuracy import tolerances
from ..linalg.factor import invert_definite
from ..linalg.inputs import Numbers
from ..linalg.kernels import identity, mm, relative_norm
from ..linalg.status import is_inaccurate
from ..linalg.twofold import Twofold
from ..runtime import loops
from ..runtime.effort import with_least_effort
from ..solvers.derivatives import checked_cost_to_go, with_doubt
from ..solvers.equation import Equation, checked_equation
from ..solvers.lyapunov import with_derivative_of
from ..solvers.sensitivity import Form
from ..solvers.series import doubling
from .evaluation import Evaluation, regularize

_CORRECTIONS = 4  # of Φ⁻¹; each gains at least three digits


def lqr_cost(K: Numbers, A: Numbers, B: Numbers, Q: Numbers, R: Numbers) -> Array:
    """C(K) = tr P, where P = Q + KᵀRK + FᵀPF and F = A + B K; +∞ unless F is stable.

    This is the average stage cost of u = K x under unit noise. It is differentiable in every argument.
    It is NaN where this precision cannot give it accurately.

    Args:
        K: the gain of u = K x.
        A, B, Q, R: the plant and the weights.

    >>> print(pg.lqr_cost(K=-2.0, A=2.0, B=1.0, Q=1.0, R=1.0))
    5.0
    """
    return _quantity("cost", *inputs.floats(K=K, A=A, B=B, Q=Q, R=R))


def lqr_gradient(K: Numbers, A: Numbers, B: Numbers, Q: Numbers, R: Numbers) -> Array:
    """∇C(K) = 2 (R K + BᵀPF) Σ, where Σ = I + FΣFᵀ; NaN unless F is stable.

    Args:
        K: the gain of u = K x.
        A, B, Q, R: the plant and the weights.

    >>> print(pg.lqr_gradient(K=-2.0, A=2.0, B=1.0, Q=1.0, R=1.0))
    [[-4.]]
    """
    return _quantity("gradient", *inputs.floats(K=K, A=A, B=B, Q=Q, R=R))


def regularized_cost(
    K: Numbers, A: Numbers, B: Numbers, Q: Numbers, R: Numbers, Phi: Numbers, regularization: Numbers
) -> Array:
    """`lqr_cost` with the weight blkdiag(R, Q) + λ Φ⁻¹ on [u; x].

    Args:
        K: the gain of u = K x.
        A, B, Q, R: the plant and the weights.
        Phi: Φ, the covariance of [u; x].
        regularization: λ.

    >>> print(pg.regularized_cost(-2.0, 2.0, 1.0, 1.0, 1.0, Phi=np.eye(2), regularization=0.5))
    7.5
    """
    return _quantity("cost", *inputs.floats(K=K, A=A, B=B, Q=Q, R=R, Phi=Phi, regularization=regularization))


def regularized_gradient(
    K: Numbers, A: Numbers, B: Numbers, Q: Numbers, R: Numbers, Phi: Numbers, regularization: Numbers
) -> Array:
    """The gradient of `regularized_cost` in K; NaN unless A + B K is stable.

    Args:
        K: the gain of u = K x.
        A, B, Q, R: the plant and the weights.
        Phi: Φ, the covariance of [u; x].
        regularization: λ.

    >>> print(pg.regularized_gradient(-2.0, 2.0, 1.0, 1.0, 1.0, Phi=np.eye(2), regularization=0.5))
    [[-6.]]
    """
    return _quantity("gradient", *inputs.floats(K=K, A=A, B=B, Q=Q, R=R, Phi=Phi, regularization=regularization))


def _quantity(name: str, *matrices: Array) -> Array:
    return least_effort_quantity(partial(_compute, name), matrices)


@partial(jax.jit, static_argnums=(0, 2, 3))
def _compute(name: str, matrices: tuple[Array, ...], traced: bool, thorough: bool) -> tuple[Array, Array]:
    K, A, B, Q, R, *penalty = matrices
    model, low = checked_equation(A, B, Q, R), None
    n, m = model.B.shape
    if penalty:
        Phi = inputs.shaped("Phi", penalty[0], (m + n, m + n), "the covariance of [u; x]")
        model, low = _regularized(model, Phi, inputs.shaped("regularization", penalty[1], (), "one number"))
    return checked_quantity(name, model, low, inputs.gain_matrix("K", K, n, m), traced, thorough)


def _regularized(model: Equation, Phi: Array, strength: Array) -> tuple[Equation, Equation]:
    """The regularised model, and what rounding took from it: much, if Φ is nearly singular."""
    inverse = invert_definite(Phi)
    regularized = regularize(model, strength * inverse)
    model, Phi, strength, inverse = lax.stop_gradient((model, Phi, strength, inverse))

    def correct(exact: Twofold, _: Array) -> tuple[Twofold, Array]:
        change = mm(inverse, twofold.exact(identity(Phi)).minus(twofold.product(Phi, exact)).high)
        return exact.plus(change), relative_norm(change, inverse)

    exact, changes = loops.scan(correct, twofold.exact(inverse), jnp.arange(_CORRECTIONS))
    penalty = twofold.times(exact, jnp.where(changes[0] < tolerances(Phi).derivative, strength, jnp.nan))
    zero = jax.tree.map(jnp.zeros_like, model)
    parts = zip(model, *(regularize(zero, half) for half in penalty), strict=True)
    high, low = zip(*(Twofold(high, low).plus(M) for M, high, low in parts), strict=True)
    return with_derivative_of(Equation(*high), regularized), Equation(*low)


def checked_quantity(
    name: str, model: Equation, low: Equation | None, K: Array, traced: bool, thorough: bool
) -> tuple[Array, Array]:
    """The cost or the gradient, and its status. Only instability gives +∞; any other failure gives NaN."""
    found = checked_cost_to_go(model, K, thorough=thorough, low=low, method=doubling)
    if traced and not thorough and name == "cost":
        found = with_doubt(Form(continuous=False, gain="given"), model, found)
    assert found.local is not None and found.Sigma is not None
    at = Evaluation(model, K, found.P, found.status, found.local, found.Sigma)
    return jnp.where(at.stable, at.gradient, jnp.nan) if name == "gradient" else at.cost, at.status


def least_effort_quantity(compute: Callable[..., tuple[Array, Array]], matrices: tuple[Array, ...]) -> Array:
    """The value of a function that ends in `checked_quantity`, with the thorough solvers only if they are needed."""
    compute = partial(compute, traced=not inputs.is_concrete(matrices))
    return with_least_effort(compute, is_doubtful, (matrices,))[0]


def is_doubtful(result: tuple[Array, Array]) -> ArrayLike:
    return is_inaccurate(result[1])
