"""Recursive least squares in square-root form.

The state holds a factor S of (D Dᵀ)⁻¹ = S Sᵀ. Potter's update multiplies S by a nonsingular matrix, so
the covariance stays definite after any burst, and it needs neither a solve nor a loop.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..linalg.factor import invert_definite, orthogonalize, solve
from ..linalg.kernels import T, diagonal, epsilon, identity, largest, lift, mm, mv, norm_is_below, outer, total
from ..runtime.batching import recompute_where, where_needed
from .transitions import Batch

# Forgetting may shrink what is known of an input to this share of one offline sample, and no further.
_INPUT_FLOOR = 1e-3
_LOW_EXCITATION = 1e-4


class LeastSquares(eqx.Module):
    """The fit of x⁺ = B u + A x to weighted samples. With d = m + n, the regressor is [u; x]."""

    factor: Float[Array, "d d *lanes"]
    theta: Float[Array, "n d *lanes"]  # [B̂ Â]
    scatter: Float[Array, "n n *lanes"]  # the residuals' weighted sum of outer products
    energy: Float[Array, "n *lanes"]  # the states' weighted sum of squares
    weight: Float[Array, "*lanes"]  # t: the sum of the samples' weights
    baseline: Float[Array, "d *lanes"]  # the diagonal of Φ⁻¹ on the offline data

    @property
    def inputs(self) -> int:
        return self.theta.shape[1] - self.theta.shape[0]

    @property
    def A(self) -> Array:
        return self.theta[:, self.inputs :]

    @property
    def B(self) -> Array:
        return self.theta[:, : self.inputs]

    @property
    def Phi_inverse(self) -> Array:
        return self.weight * mm(self.factor, T(self.factor))

    @property
    def Phi(self) -> Array:
        root = solve(self.factor, jnp.broadcast_to(identity(self.factor), self.factor.shape))
        return mm(T(root), root) / self.weight

    @property
    def degrees_of_freedom(self) -> Array:
        return jnp.maximum(self.weight - self.theta.shape[1], 1)

    @property
    def noise_covariance(self) -> Array:
        return self.scatter / self.degrees_of_freedom

    @property
    def noise_variance(self) -> Array:
        """The diagonal of `noise_covariance`, kept positive on noise-free data."""
        return diagonal(self.noise_covariance) + epsilon(self.scatter) / self.baseline[self.inputs :]

    @property
    def input_size(self) -> Array:
        """For each input, the offline standard deviation of the part that the other regressors do not explain."""
        return lax.rsqrt(self.baseline[: self.inputs])

    def leverage(self, regressor: Array) -> Array:
        """The variance of the model's prediction there, in units of the noise."""
        return total(mv(T(self.factor), regressor) ** 2)

    @property
    def ignorance(self) -> Array:
        """For each regressor, the variance of its coefficients, in units of what one offline sample leaves."""
        return (self.factor**2).sum(1) * (1 / self.baseline)

    @property
    def floor(self) -> Array:
        """The least that stays known of each regressor, in offline samples.

        A state's is far lower than an input's, because offline data from an unstable plant can be many decades larger
        than anything that follows.
        """
        floors = np.where(np.arange(len(self.factor)) < self.inputs, _INPUT_FLOOR, epsilon(self.factor) ** 0.5)
        return lift(jnp.asarray(floors, self.factor.dtype), self.baseline.ndim)

    @property
    def is_starved(self) -> Array:
        return largest(self.ignorance * self.floor) > 1


def fit_batch(batch: Batch, redundant: bool = False) -> tuple[LeastSquares, Bool[Array, "*lanes"]]:
    """The fit to offline data, and whether they are exciting. If they are not, the fit is a finite placeholder.

    With `redundant`, states may be combinations of one another, as surplus lags are on noise-free data.
    """
    size = batch.u.shape[1] + batch.x.shape[1]
    rows = jnp.concatenate([batch.u, batch.x, batch.x_next], 1)
    if redundant:
        rows = jnp.concatenate([rows, _null_samples(batch)])
    R, rest = orthogonalize(rows, size)
    factor = invert_definite(R[:, :size])
    # Each regressor's size over the size of its unexplained part; rounding alone gives about 1/ε.
    collinearity = ((rows[:, :size] ** 2).sum(0) * (factor**2).sum(1)).sum(0)
    exciting = (collinearity < epsilon(R) ** -1.7) & jnp.isfinite(abs(rest).sum((0, 1)))

    factor = invert_definite(jnp.where(exciting, R[:, :size], identity(R)))
    theta = T(mm(factor, jnp.where(exciting, R[:, size:], 0)))
    residuals = jnp.where(exciting, rest[:, size:], 0)
    weight = jnp.maximum(batch.samples, 1)
    scatter, energy = mm(T(residuals), residuals), (jnp.where(exciting, batch.x, 0) ** 2).sum(0)
    return LeastSquares(factor, theta, scatter, energy, weight, weight * (factor**2).sum(1)), exciting


def _null_samples(batch: Batch) -> Array:
    """Samples that send each direction which the states never take to zero. They contradict no real sample."""
    x = lax.stop_gradient(batch.x)
    R, _ = orthogonalize(x, x.shape[1])
    suspect = (diagonal(R) ** 2 <= epsilon(x) ** 0.6 * (x**2).sum(0)).any(0)
    rows = recompute_where(suspect, _null_directions, (R,), jnp.zeros_like(R))
    return jnp.pad(rows, [(0, 0), (batch.u.shape[1], x.shape[1])] + [(0, 0)] * suspect.ndim)


def _null_directions(R: Array) -> Array:
    scale = jnp.sqrt((R**2).sum(0))[None]
    _, values, directions = jnp.linalg.svd(R / jnp.where(scale > 0, scale, 1))
    null = values < epsilon(R) ** 0.6 * values[0]
    return jnp.where(null, jnp.where(null, values[0], values).min(), 0)[:, None] * directions * scale


def largest_usable(like: Array) -> float:
    """Beyond this, a sample's powers would overflow."""
    return float(jnp.finfo(like.dtype).max) ** (1 / 3)


def is_usable(*vectors: Array) -> Bool[Array, "*lanes"]:
    return norm_is_below(largest_usable(vectors[0]), *vectors)


def sanitised(values: Array, instead: Array | float = 0.0) -> Array:
    """The values, with a stand-in for each that is NaN, infinite or absurdly large."""
    return jnp.where(abs(values) < largest_usable(values), values, instead)


def add_sample(data: LeastSquares, x: Array, u: Array, x_next: Array, usable: Array, forgetting: Array) -> LeastSquares:
    """The fit with one more sample, and the others faded. Lanes whose sample is not usable stay exactly as they are."""
    regressor, target = (jnp.where(usable, signal, 0) for signal in (jnp.concatenate([u, x]), x_next))
    forgetting = jnp.where(usable, forgetting, 1)
    data = with_sample(data, regressor, target, usable.astype(x.dtype), forgetting)
    return eqx.tree_at(lambda data: data.factor, data, _bounded_factor(data, usable))


def with_sample(
    data: LeastSquares, regressor: Array, target: Array, weight: Array, fading: Array | float = 1.0, sign: int = 1
) -> LeastSquares:
    """The earlier samples' weights are multiplied by `fading`. A `sign` of −1 takes this sample out again."""
    error = target - mv(data.theta, regressor)
    factor, gain, spread = _potter(data.factor, regressor, sign * fading)
    return LeastSquares(
        factor * (1 / jnp.sqrt(fading)),
        data.theta + outer(error, gain),
        fading * (data.scatter + outer(error, error * (1 / spread))),
        fading * data.energy + sign * regressor[data.inputs :] ** 2,
        fading * data.weight + sign * weight,
        data.baseline,
    )


def _potter(factor: Array, regressor: Array, variance: Array | float) -> tuple[Array, Array, Array]:
    """The factor after a sample, the gain on its prediction error, and that error's relative variance."""
    f = mv(T(factor), regressor)
    spread = variance + total(f * f)
    # A division takes as long as ten products, so each divisor is inverted once.
    gain = mv(factor, f) * (1 / spread)
    return factor - outer(gain, f * (1 / (1 + jnp.sqrt(variance * (1 / spread))))), gain, spread


def _bounded_factor(data: LeastSquares, usable: Array) -> Array:
    """Where forgetting has emptied a direction, refill it with a sample that agrees with the model.

    The other directions go on forgetting.
    """

    def refill() -> Array:
        excess = data.ignorance * data.floor
        worst = lift(jnp.arange(len(excess)), excess.ndim) == excess.argmax(0)
        return _potter(data.factor, jnp.where(worst, jnp.sqrt(data.floor / data.baseline), 0), 1.0)[0]

    return where_needed(usable & data.is_starved, refill, data.factor, brief=True)


def excitation(data: LeastSquares) -> tuple[Array, Array]:
    """The least-excited input's unexplained variance as a share of its offline value, and whether that is low."""
    ignorance = largest(data.ignorance[: data.inputs])
    share = 1 / (ignorance * data.weight)
    return share, (share < _LOW_EXCITATION) | (ignorance * _INPUT_FLOOR > 0.25)
