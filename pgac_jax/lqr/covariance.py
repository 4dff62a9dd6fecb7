"""The cost in the covariance parameter V = Φ⁻¹ [K; I], which the direct rule (DeePO) descends.

Φ = D Dᵀ / t for the data D = [U; X]; its block rows are Ū and X̄₀. X̄₁ = X₁ Dᵀ / t.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..linalg import inputs, twofold
from ..linalg.factor import orthogonalize
from ..linalg.inputs import Numbers
from ..linalg.kernels import T, congruence, symmetric
from ..solvers.equation import checked_equation
from ..solvers.lyapunov import with_derivative_of
from .cost import checked_quantity, least_effort_quantity


def covariance_cost(
    V: Numbers, Phi: Numbers, X1: Numbers, Q: Numbers, R: Numbers, regularization: Numbers = 0.0
) -> Array:
    """J(V; λ) = tr((Q + Vᵀ (ŪᵀRŪ + λ Φ) V) Σ), with the closed loop X̄₁ V; +∞ unless that is stable.

    Args:
        V: Φ⁻¹ [K; I].
        Phi, X1: Φ and X̄₁.
        Q, R: the weights.
        regularization: λ.

    >>> print(pg.covariance_cost(V=[-2.0, 1.0], Phi=np.eye(2), X1=[[1.0, 2.0]], Q=1.0, R=1.0))
    5.0
    """
    return _quantity("cost", *inputs.floats(V=V, Phi=Phi, X1=X1, Q=Q, R=R, regularization=regularization))


def covariance_gradient(
    V: Numbers, Phi: Numbers, X1: Numbers, Q: Numbers, R: Numbers, regularization: Numbers = 0.0
) -> Array:
    """∇J = 2 (ŪᵀRŪ + λ Φ + X̄₁ᵀ P X̄₁) V Σ, before projection; NaN unless X̄₁ V is stable.

    Args:
        V: Φ⁻¹ [K; I].
        Phi, X1: Φ and X̄₁.
        Q, R: the weights.
        regularization: λ.

    >>> pg.covariance_gradient(V=[-2.0, 1.0], Phi=np.eye(2), X1=[[1.0, 2.0]], Q=1.0, R=1.0).tolist()
    [[-4.0], [0.0]]
    """
    return _quantity("gradient", *inputs.floats(V=V, Phi=Phi, X1=X1, Q=Q, R=R, regularization=regularization))


def covariance_projection(Phi: Numbers, states: int) -> Array:
    """Π = I − X̄₀† X̄₀, which keeps a step on the constraint X̄₀ V = I.

    Args:
        Phi: Φ, the covariance of [u; x].
        states: how many of its rows, the last, are X̄₀.

    >>> pg.covariance_projection(np.eye(2), states=1).tolist()
    [[1.0, 0.0], [0.0, 0.0]]
    """
    covariance = jnp.asarray(inputs.square("Phi", *inputs.floats(Phi=Phi)))
    size = covariance.shape[0]
    if inputs.whole_number("states", states, 1) >= size:
        raise ValueError(f"states must be below the size of Phi, {size}, which counts the inputs too")
    columns = jnp.concatenate([T(covariance[-states:]), jnp.eye(size, dtype=covariance.dtype)], 1)
    return orthogonalize(columns, states)[1][:, states:]


def _quantity(name: str, *matrices: Array) -> Array:
    return least_effort_quantity(partial(_compute, name), matrices)


@partial(jax.jit, static_argnums=(0, 2, 3))
def _compute(name: str, matrices: tuple[Array, ...], traced: bool, thorough: bool) -> tuple[Array, Array]:
    V, Phi, X1, Q, R, weight = matrices
    Phi = inputs.square("Phi", Phi)
    size = Phi.shape[0]
    if X1.ndim != 2 or X1.shape[1] != size or X1.shape[0] >= size:
        raise ValueError(f"X1 must have shape (n, m + n), but has shape {X1.shape} where Phi has shape {Phi.shape}")
    n = X1.shape[0]
    R, weight = (
        symmetric(inputs.weight_matrix("R", R, size - n)),
        inputs.shaped("regularization", weight, (), "one number"),
    )
    R_V = congruence(T(Phi[:-n]), R) + weight * symmetric(Phi)
    # V is as large as Φ⁻¹, so Vᵀ R_V V cancels, and R_V must keep what rounding would take from it.
    Phi, R, weight = lax.stop_gradient((Phi, R, weight))
    exact = twofold.product(T(Phi[:-n]), twofold.product(R, Phi[:-n])).plus(twofold.times(symmetric(Phi), weight))
    # J is the LQR cost of the gain V on the plant (0, X̄₁) with the input weight R_V.
    model = checked_equation(jnp.zeros((n, n), X1.dtype), X1, Q, R_V)._replace(R=with_derivative_of(exact.high, R_V))
    low = jax.tree.map(jnp.zeros_like, model)._replace(R=exact.low)
    return checked_quantity(name, model, low, inputs.shaped("V", V, (size, n), "the shape of [K; I]"), traced, thorough)
