"""A distribution of plants, from which each trial draws its own."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PRNGKeyArray

from ..control.keys import DRAWING, Words, as_key, derived, key_words
from ..control.settings import Laned, as_tree, over_lanes
from .plants import Plant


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
        return jax.tree.map(Laned, plant) if words.ndim > 1 else plant


def example_of(plant: Plant | PlantFamily) -> Plant:
    """A plant with the right sizes. Of a family, only the shapes are known."""
    if isinstance(plant, PlantFamily):
        return jax.eval_shape(lambda family: family.drawn(key_words(None)), plant)
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be a LinearPlant, a CustomPlant or a PlantFamily, but got {type(plant).__name__}")
    return plant
