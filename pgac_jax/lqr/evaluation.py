"""Policy evaluation: what a gain costs on a model, and the gradient of that cost.

`evaluate` solves the gain's two Lyapunov equations once. The cost, the gradient and the curvature all follow from
those, as properties of the `Evaluation`, so what nobody reads is never computed.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.accuracy import tolerances
from ..linalg.factor import is_definite
from ..linalg.kernels import epsilon, identity, mm, trace
from ..linalg.status import Status, first_of
from ..solvers.equation import Equation
from ..solvers.lyapunov import cost_to_go
from ..solvers.riccati import riccati
from ..solvers.series import Method, quick_doubling
from ..solvers.solution import Local


class Evaluation(eqx.Module):
    """P = stage weight + FᵀPF and Σ = I + FΣFᵀ, for F = A + B K. Both are zero unless the status is OK.

    Products that would cancel on a far-from-normal loop are formed in the `local` basis.
    """

    model: Equation
    K: Float[Array, "m n *lanes"]
    P: Float[Array, "n n *lanes"]
    status: Array
    local: Local
    local_Sigma: Float[Array, "n n *lanes"]

    @property
    def stable(self) -> Array:
        return self.status == Status.OK

    @property
    def Sigma(self) -> Array:
        return self.local.basis.given_covariance(self.local_Sigma)

    @property
    def curvature(self) -> Array:
        """R + BᵀPB."""
        return jnp.where(self.stable, self.local.model.curvature(self.local.P), self.model.R)

    @property
    def local_E(self) -> Array:
        return self.local.model.slope(self.local.P, self.local.K)

    @property
    def E(self) -> Array:
        """R K + Sᵀ + BᵀPF, which is half the natural gradient."""
        return self.local.basis.given_gain(self.local_E)

    @property
    def cost(self) -> Array:
        """tr P; +∞ where the gain does not stabilise, and NaN after any other failure."""
        return jnp.where(self.stable, trace(self.P), jnp.where(self.status == Status.UNSTABLE, jnp.inf, jnp.nan))

    @property
    def gradient(self) -> Array:
        """2 E Σ."""
        return 2 * self.local.basis.given_gradient(mm(self.local_E, self.local_Sigma))


def evaluate(
    model: Equation,
    K: Array,
    thorough: bool = True,
    *,
    tolerance: float | None = None,
    method: Method = quick_doubling,
    low: Equation | None = None,
    wanted: Array | bool = True,
) -> Evaluation:
    """The arguments are those of `cost_to_go`. The default tolerance is that of a controller's step."""
    tolerance = tolerance or tolerances(K).step
    found = cost_to_go(model, K, tolerance=tolerance, thorough=thorough, method=method, low=low, wanted=wanted)
    assert found.local is not None and found.Sigma is not None
    return Evaluation(model, K, found.P, found.status, found.local, found.Sigma)


def regularize(model: Equation, penalty: Array) -> Equation:
    """The model with `penalty`, a weight on [u; x] such as λ Φ⁻¹, added to its stage cost."""
    m = model.B.shape[1]
    return model._replace(Q=model.Q + penalty[m:, m:], R=model.R + penalty[:m, :m], S=model.S + penalty[m:, :m])


def optimal_gain(model: Equation, thorough: bool, wanted: Array | bool = True) -> tuple[Array, Array]:
    """The Riccati gain and its status. Under indefinite weights the equation may give a saddle, which is refused."""
    found = riccati(model, tolerance=tolerances(model.A).design, thorough=thorough, wanted=wanted)
    assert found.local is not None
    H = found.local.model.curvature(found.local.P)
    is_minimum = is_definite(H + epsilon(H) ** 0.5 * abs(H) * identity(H))
    return found.K, first_of(((found.status == Status.OK) & ~is_minimum, Status.INDEFINITE), (True, found.status))
