"""The penalty λ Φ⁻¹ on [u; x]: for a given λ, and for the default, which has no units."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..estimation.least_squares import LeastSquares
from ..linalg.kernels import diagonal, inner, total
from ..runtime.batching import where_needed
from .caution import penalty_factor

_LEAST_REACH = 0.1  # keeps the price finite for an input that seems to do nothing


@jax.custom_jvp
def given_penalty(strength: Array, data: LeastSquares) -> Array:
    """Φ⁻¹ is a step's largest product, so at λ = 0 it is left out, except from the derivative."""
    return where_needed(strength != 0, lambda: strength * data.Phi_inverse, jnp.zeros_like(data.factor), brief=True)


@given_penalty.defjvp
def _given_penalty_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jax.jvp(lambda strength, data: strength * data.Phi_inverse, primals, tangents)


def default_penalty(Q: Array, R: Array, data: LeastSquares, count: Array) -> Array:
    """λ Φ⁻¹, where λ t follows what one step's noise costs: in the state, or in the input that would undo it.

    The model's error adds tr(P W) Φ⁻¹ / t to the expected cost. P itself would make λ far too large on a
    plant that is hard to control, and Q alone far too small where input is dear.
    """
    n, m = data.B.shape[:2]
    noise = data.noise_covariance
    reach = (data.B**2 / data.noise_variance[:, None]).sum(0) + _LEAST_REACH * data.baseline[:m]
    in_state, in_input = inner(jnp.broadcast_to(Q, noise.shape), noise) / n, total(diagonal(R) / reach) / m
    return penalty_factor(data, count) * jnp.maximum(2 * in_state, 4 * in_input) / data.weight * data.Phi_inverse
