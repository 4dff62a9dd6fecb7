"""How warily the defaults start. The constants come from studies such as benchmarks/robustness.py.

While noise and probing make up much of the state, the early models are poor, and a strong penalty and
short steps keep the gain from following their errors. A state that has grown far beyond them brings
very informative samples, and there the same care only delays the recovery and costs accuracy.
"""

import jax.numpy as jnp
from jaxtyping import Array

from ..estimation.least_squares import LeastSquares
from ..linalg.kernels import mv, total

_HALF_CAUTION = 0.035


def caution(data: LeastSquares) -> Array:
    """From 0 to 1, with the share of the states' variance that one step's noise and input account for."""
    fresh = data.noise_variance + mv(data.B**2, data.input_size**2)
    share = total(fresh / (fresh + data.energy / data.weight)) / len(fresh)
    return share**2 / (share**2 + _HALF_CAUTION**2)


def penalty_factor(data: LeastSquares, count: Array) -> Array:
    level = caution(data)
    return level * (1 + 7 * level * jnp.exp(-count.astype(level.dtype) / 3))


def step_factor(caution: Array, count: Array) -> Array:
    return 1 / (1 + 4 * caution * jnp.exp(-count.astype(caution.dtype) / 50))
