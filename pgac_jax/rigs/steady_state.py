"""Where the model's closed loop comes to rest, and how far that can be trusted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..estimation.least_squares import LeastSquares
from ..linalg.factor import invert_definite, solve
from ..linalg.kernels import T, epsilon, identity, inner, mm, trace

# The standard deviation of the relative error in the steady-state gain at which its sign comes into doubt
_DOUBTFUL = 0.5


class Settling(NamedTuple):
    """The steady state of x⁺ = F x + B v + load + drift, for each of the three."""

    of_input: Float[Array, "n m *lanes"]
    of_load: Float[Array, "n p *lanes"]  # a load enters the outputs, and not their history
    of_drift: Float[Array, "p *lanes"]

    @classmethod
    def of(cls, data: LeastSquares, gain: Array, drift: Array, outputs: int) -> "Settling":
        m, eye = data.inputs, jnp.broadcast_to(identity(data.A), data.A.shape)
        causes = jnp.concatenate([data.B, eye[:, :outputs], drift[:, None]], 1)
        effects = solve(eye - data.A - mm(data.B, gain), causes)
        return cls(effects[:, :m], effects[:, m:-1], effects[:outputs, -1])

    def inverse(self, importance: Array, input_size: Array) -> Float[Array, "m p *lanes"]:
        """The map from a wanted change of the outputs to the least v that comes nearest to it."""
        G = self.of_input[: len(importance)] * input_size[None]
        weighted = T(G * importance[:, None])
        # The smaller of the two products, whose rank is full more often
        wide = G.shape[0] <= G.shape[1]
        gram = mm(G, weighted) if wide else mm(weighted, G)
        # A ridge makes up for missing rank, and the second term takes back its bias.
        ridge = epsilon(G) ** 0.6 * trace(gram) + jnp.finfo(G.dtype).tiny ** 0.25
        inverse = invert_definite(gram + ridge * identity(gram))
        inverse += mm(ridge * inverse, inverse)
        return input_size[:, None] * (mm(weighted, inverse) if wide else mm(inverse, weighted))


def trusted_share(data: LeastSquares, gain: Array, settling: Settling, rejection: Array) -> Array:
    """From 1 to 0, as the model's errors come to feed more back to the disturbance filter than it takes out."""
    x = settling.of_load + mm(settling.of_input, rejection)
    whitened = mm(T(data.factor), jnp.concatenate([mm(gain, x) + rejection, x]))
    p = x.shape[1]
    variance = lax.stop_gradient(inner(mm(whitened, data.noise_covariance[:p, :p]), whitened))
    return jnp.where(variance < jnp.inf, jnp.minimum(1, _DOUBTFUL**2 / abs(variance)) ** 2, 0)
