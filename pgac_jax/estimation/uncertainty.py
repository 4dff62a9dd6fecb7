"""How far a least-squares model, and a gain designed on it, can be trusted when the true noise is unknown."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.kernels import T, congruence, inner, mm, trace
from ..linalg.status import Status
from ..solvers.lyapunov import plain_series
from .least_squares import LeastSquares

_BLOCK_ENTRIES = 1 << 22
_HANKEL_LIMIT = 0.23  # at which about 1 in 100 of the posterior's loops is unstable


@dataclasses.dataclass(frozen=True, eq=False)
class Uncertainty:
    """Statistical estimates, not bounds: they assume a linear plant and white Gaussian noise."""

    A_error: np.ndarray  # the standard error of each entry
    B_error: np.ndarray
    stability_probability: float


class Loop(NamedTuple):
    """A whole loop around the model, ξ⁺ = F ξ. An error Δ in [B̂ Â] would add entry · Δ · regressors to F."""

    F: Any
    regressors: Any
    entry: Any


def assess(
    loop: Loop, factor: np.ndarray, noise: np.ndarray, freedom: np.ndarray, m: int, samples: int, seed: int
) -> Uncertainty:
    """The probability is the share of models, drawn from the fit's Student-t posterior, on which the loop is stable."""
    rng, noise_std = np.random.default_rng(seed), np.sqrt(noise.diagonal())
    errors = np.outer(noise_std, np.linalg.norm(factor, axis=1))
    if not np.isfinite(loop.F).all():
        return Uncertainty(errors[:, m:] * np.nan, errors[:, :m] * np.nan, np.nan)

    unit = np.where(noise_std > 0, noise_std, 1)
    values, vectors = np.linalg.eigh(noise / np.outer(unit, unit))
    noise_root = unit[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    stable, block = 0, max(1, _BLOCK_ENTRIES // errors.size)
    for done in range(0, samples, block):
        count = min(block, samples - done)
        deviations = rng.normal(size=(count, *errors.shape)) * np.sqrt(freedom / rng.chisquare(freedom, (count, 1, 1)))
        loops = loop.F + loop.entry @ noise_root @ deviations @ (factor.T @ loop.regressors)
        stable += int((abs(np.linalg.eigvals(loops)).max(1) < 1).sum())
    return Uncertainty(errors[:, m:], errors[:, :m], stable / samples)


class Outlook(NamedTuple):
    """What the model expects of a loop."""

    probably_stable: Array
    covariance: Array  # of the loop's state under the noise; infinite if the loop is not stable


def outlook(loop: Loop, data: LeastSquares) -> Outlook:
    """A test of `assess`'s probability against about 99 %, quick enough for every step.

    The posterior's error is a standard normal matrix in feedback with a linear system. The loop is safe while that
    system's gain is small, and its largest Hankel singular value measures that gain.
    """
    read = mm(T(data.factor), loop.regressors)
    series = plain_series(loop.F, congruence(loop.entry, data.noise_covariance), mm(T(read), read))
    both = mm(series.X, series.dual)
    # Student's t has wider tails than the normal distribution.
    limit = _HANKEL_LIMIT / (1 + 2 / data.degrees_of_freedom)
    stable = series.status == Status.OK
    return Outlook(stable & (inner(both, T(both)) <= limit**2 * abs(trace(both))), jnp.where(stable, series.X, jnp.inf))
