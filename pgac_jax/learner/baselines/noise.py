"""The probing of earlier papers, as schedules."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array


class Fading(eqx.Module):
    """A variance that falls as 1 / √t (Mania, Tu and Recht, arXiv 1902.07826)."""

    scale: Array

    def __call__(self, count: Array) -> Array:
        return self.scale * jnp.asarray(count + 1, self.scale.dtype) ** -0.25


class Early(eqx.Module):
    """Noise for the first steps alone, as in StabL (arXiv 2007.12291) and TSAC (arXiv 2206.08520)."""

    scale: Array
    steps: Array

    def __call__(self, count: Array) -> Array:
        return jnp.where(count < self.steps, self.scale, 0)
