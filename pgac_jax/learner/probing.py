"""Noise on the input, while it is worth its cost."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..estimation.least_squares import LeastSquares
from ..linalg.factor import cholesky
from ..linalg.kernels import T, congruence, identity, inner, mm
from ..lqr.evaluation import Evaluation
from ..solvers.lyapunov import gramian

DEFAULT_SHARE = 0.25  # of each offline input's standard deviation


class AsNeeded(eqx.Module):
    """Probing only while too little is known of B for the time that has passed. It has no units and no settings.

    With H = R + BᵀPB, an error in B costs γ = tr(W P F Σ Fᵀ P), and what is known of B is ν = m / tr(H⁻¹ ((tΦ)⁻¹)_uu).
    While ν < √(2γt), the noise has the covariance √(2γ/t) H⁻¹; otherwise there is none.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, probing=pg.AsNeeded())
    """

    def root(self, at: Evaluation, data: LeastSquares) -> Array:
        """A square root of the noise's covariance. Where the gain does not stabilise the model, the default's."""
        (basis, model, K, P), m = at.local, data.inputs
        F, noise = model.closed_loop(K), basis.local_covariance(data.noise_covariance)
        price = inner(noise, congruence(mm(P, F), gramian(F, noise)))
        root = T(cholesky(jnp.where(at.stable, at.curvature, identity(model.R)))[1])
        rows = mm(T(root), data.factor[:m])
        wanted = jnp.sqrt(2 * jnp.maximum(price, jnp.finfo(price.dtype).tiny) * data.weight)
        needed = lax.stop_gradient(m < wanted * inner(rows, rows))
        default = identity(root) * DEFAULT_SHARE * data.input_size[None]
        return jnp.where(at.stable, jnp.where(needed, jnp.sqrt(wanted / data.weight) * root, 0), default)
