"""A distribution of plants, from which each trial draws its own."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..control.keys import DRAWING, Words, as_key, derived, key_words
from ..control.settings import PerLane, as_tree, over_lanes
from ..linalg.kernels import mm, norm
from .plants import LinearPlant, Plant

_SQUARINGS = 40  # ‖A^k‖^(1/k) at k = 2⁴⁰ is the spectral radius to about 1e-11


class PlantFamily(eqx.Module):
    """Pass it as the plant, and each trial draws its own, with its own optimum, in one compiled program.

    Args:
        draw: a JAX function from a key to a plant. All its plants have the same sizes.

    >>> family = pg.PlantFamily(lambda key: pg.LinearPlant(jax.random.uniform(key, minval=0.8, maxval=1.2), 1.0))
    >>> family.plant_of(jax.random.key(0)).A.shape
    (1, 1)
    """

    draw: Callable[[PRNGKeyArray], Plant]

    def __init__(self, draw: Callable[[PRNGKeyArray], Plant]) -> None:
        self.draw = as_tree("draw", draw)

    def plant_of(self, key: PRNGKeyArray) -> Plant:
        """The plant of the trial with this key."""
        return self.drawn(key_words(key))

    def drawn(self, words: Words) -> Plant:
        def one(draw: Callable[[PRNGKeyArray], Plant], words: Words) -> Plant:
            plant = draw(as_key(words))
            if not isinstance(plant, Plant):
                raise TypeError(f"draw must return a LinearPlant or a CustomPlant, but returns {type(plant).__name__}")
            return plant

        plant = over_lanes(one, words.ndim - 1, self.draw, derived(words, DRAWING))
        return jax.tree.map(PerLane, plant) if words.ndim > 1 else plant


class Perturbed(eqx.Module):
    """Draws plants in which each entry of A and B is off by a Gaussian share of itself, of this standard deviation."""

    nominal: LinearPlant
    share: Array

    def __call__(self, key: PRNGKeyArray) -> LinearPlant:
        A, B = self.nominal.A, self.nominal.B
        both = jnp.hstack([A, B])
        both *= 1 + self.share * jax.random.normal(key, both.shape, both.dtype)
        return eqx.tree_at(lambda plant: (plant.A, plant.B), self.nominal, (both[:, : len(A)], both[:, len(A) :]))


class Gaussian(eqx.Module):
    """Draws plants like `like`, but with standard normal A and B, and A then scaled to this spectral radius."""

    like: LinearPlant
    radius: Array

    def __call__(self, key: PRNGKeyArray) -> LinearPlant:
        n, m = self.like.B.shape
        A, B = jnp.split(jax.random.normal(key, (n, n + m), self.like.dtype), [n], 1)
        return eqx.tree_at(lambda plant: (plant.A, plant.B), self.like, (A * self.radius / _spectral_radius(A), B))


def _spectral_radius(A: Array) -> Array:
    """By Gelfand's formula, since eigenvalues would need LAPACK in every lane."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        unit = power / norm(power)
        return mm(unit, unit), jnp.log(norm(power))

    logs = jax.lax.scan(square, A, length=_SQUARINGS)[1]
    return jnp.exp(logs @ 0.5 ** jnp.arange(_SQUARINGS, dtype=A.dtype))


def example_of(plant: Plant | PlantFamily) -> Plant:
    """A plant with the right sizes. Of a family, only the shapes are known."""
    if isinstance(plant, PlantFamily):
        return jax.eval_shape(lambda family: family.drawn(key_words(None)), plant)
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be a LinearPlant, a CustomPlant or a PlantFamily, but got {type(plant).__name__}")
    return plant
