"""A trial's random numbers, which depend on its key and the time alone."""

import functools
import math
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..control.keys import key_words
from ..linalg.kernels import lift
from ..runtime.batching import per_lane
from ..runtime.threefry import threefry
from .plants import Plant, call_at


def draw_normals(plant: Plant, key: PRNGKeyArray, times: Array) -> Array:
    """For each time, standard normals for the inputs, the states and any sensors: (times, channels, *lanes)."""
    n, m, p = plant.sizes
    channels = m + n + (0 if plant.sensor_std is None else p)
    words = key_words(key)
    time, channel = (
        lift(times.astype(jnp.uint32), key.ndim + 2),
        lift(jnp.arange(channels, dtype=jnp.uint32), key.ndim + 1),
    )
    bits, _ = threefry(words[0], words[1], time, channel)
    # 24 bits, which give both precisions the same noise
    odd = (bits.view(jnp.int32) >> 7) | 1
    return _normal_quantile(odd.astype(plant.dtype) * 2.0**-24)


def _normal_quantile(x: Array) -> Array:
    """√2 erf⁻¹(x), to a relative 1e-6.

    JAX's own is slow in float64. In float32 its last bit depends on how it is compiled, and a trial would too.
    """
    coefficients, (shift, scale) = _quantile_polynomial()
    r = shift + scale * jnp.sqrt(2 - _log((1 - x) * (1 + x)))
    return x * _horner(coefficients, r)


def _log(x: Array) -> Array:
    """To 1e-9, by the series of artanh. XLA's float64 logarithm takes one number at a time."""
    info = jnp.finfo(x.dtype)
    bits, half = (jnp.asarray(value, x.dtype).view(f"int{info.bits}") for value in (x, 0.5))
    exponent = (bits >> info.nmant).astype(jnp.int32) - (info.maxexp - 2)  # as `frexp`, but for a normal x > 0
    mantissa = (bits & (2**info.nmant - 1) | half).view(x.dtype)
    s = (mantissa - 0.5**0.5) / (mantissa + 0.5**0.5)
    return (exponent.astype(x.dtype) - 0.5) * math.log(2) + s * _horner([2 / k for k in (9, 7, 5, 3, 1)], s * s)


def _horner(coefficients: list[float], x: Array) -> Array:
    return functools.reduce(
        lambda total, coefficient: total * x + coefficient, coefficients[2:], coefficients[0] * x + coefficients[1]
    )


@functools.cache
def _quantile_polynomial() -> tuple[list[float], list[float]]:
    """The quantile over x is smooth in r = √(2 − log(1 − x²)), so one polynomial covers the tails too."""

    def ratio(r: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(2 - r**2))
        return -np.vectorize(NormalDist().inv_cdf)(np.exp(2 - r**2) / (1 + x) / 2) / x

    series = np.polynomial.Chebyshev.interpolate(ratio, 12, [2**0.5, 18**0.5])
    return np.polynomial.chebyshev.cheb2poly(series.coef)[::-1].tolist(), [float(value) for value in series.mapparms()]


def draw_custom(plant: Plant, key: PRNGKeyArray, previous: Array, t: Array) -> Array:
    """The next value of the plant's own noise."""
    own = per_lane(lambda key: jax.random.fold_in(jax.random.fold_in(key, t), 2**32 - 1), key.ndim)(key)
    return call_at(t, plant.noise, previous, own, previous)  # type: ignore
