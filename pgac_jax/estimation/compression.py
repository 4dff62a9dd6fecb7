"""A long log reduced to one triangular matrix that gives the same least squares."""

from typing import NamedTuple

import numpy as np

from .history import history_size, push
from .order import triangular_factor
from .transitions import Batch

_BLOCK_ENTRIES = 1 << 18
_DEPENDENT = 1e-9


class Posterior(NamedTuple):
    """The Student-t distribution of the map from [u, z] to y⁺."""

    slopes: np.ndarray
    factor: np.ndarray  # S, with S Sᵀ the inverse of the regressors' Gram matrix
    noise: np.ndarray  # the covariance of the residuals
    freedom: int


class Compressed(NamedTuple):
    """The R factor of the rows [1, u, z, y⁺], where z is the history of `lags` outputs."""

    R: np.ndarray
    inputs: int
    outputs: int
    lags: int

    @classmethod
    def empty(cls, inputs: int, outputs: int, lags: int) -> "Compressed":
        size = 1 + inputs + history_size(outputs, inputs, lags) + outputs
        return cls(np.zeros((size, size)), inputs, outputs, lags)

    @property
    def samples(self) -> int:
        return round(self.R[0, 0] ** 2)

    def with_rows(self, rows: np.ndarray) -> "Compressed":
        return self._replace(R=triangular_factor(np.concatenate([self.R, rows])))

    def with_signals(self, y: np.ndarray, u: np.ndarray, chosen: np.ndarray) -> "Compressed":
        """Add the transitions from the rows with these indices, a block at a time. Each needs a full history."""
        total, block = self, max(4 * len(self.R), _BLOCK_ENTRIES // len(self.R))
        for start in range(0, len(chosen), block):
            t = chosen[start : start + block]
            total = total.with_rows(np.hstack([regressors(y, u, t, self.lags), y[t + 1]]))
        return total

    def batch(self, dtype: np.dtype) -> Batch:
        ones, u, z, y_next = np.split(self.R.astype(dtype), [1, 1 + self.inputs, -self.outputs], axis=1)
        return Batch(z, u, push(z.T, u.T, y_next.T, self.lags).T, ones[:, 0])  # type: ignore

    def model(self) -> np.ndarray:
        """The least-squares map from [1, u, z] to y⁺; the smallest one if these rows leave it open."""
        y = self.R[:, -self.outputs :]
        factor, basis = self._inverse()
        slopes = factor @ (basis.T @ y[1:])
        return np.column_stack([(y[0] - self.R[0, 1 : -self.outputs] @ slopes) / self.R[0, 0], slopes.T])

    def posterior(self) -> "Posterior":
        """What the rows say of the slopes of `model`. It has no spread in directions that they leave open."""
        (factor, basis), y = self._inverse(), self.R[1:, -self.outputs :]
        residuals, freedom = y - basis @ (basis.T @ y), max(self.samples - 1 - basis.shape[1], 1)
        factor, slopes = np.pad(factor, ((0, 0), (0, len(factor) - basis.shape[1]))), (factor @ (basis.T @ y)).T
        return Posterior(slopes, factor, residuals.T @ residuals / freedom, freedom)

    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """S and an orthonormal U, such that S Uᵀ is a pseudo-inverse of the centred regressors."""
        centred = self.R[1:, 1 : -self.outputs]
        # Only rounding is left of a constant column, and that must not be scaled up.
        size = np.linalg.norm(centred, axis=0) + _DEPENDENT**0.5 * abs(self.R[0, 1 : -self.outputs])
        size = np.where(size > 0, size, 1)
        basis, values, directions = np.linalg.svd(centred / size, full_matrices=False)
        kept = values > _DEPENDENT * values[0]
        return directions[kept].T / values[kept] / size[:, None], basis[:, kept]

    def prediction_error(self, model: np.ndarray) -> np.ndarray:
        """Each output's root mean square error under y⁺ = model · [1, u, z]."""
        errors = self.R[:, -self.outputs :] - self.R[:, : -self.outputs] @ model.T
        return np.sqrt((errors**2).sum(0) / self.samples)

    def dependence(self, column: int, others: list[int]) -> list[int] | None:
        """If the column is a constant plus a combination of the others, those that take part."""
        target, basis = self.R[1:, column], self.R[1:, others]
        rounding = 1e3 * np.finfo(float).eps * abs(self.R[0, column])
        if np.linalg.norm(target) <= rounding:
            return []
        basis = basis / np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        shares = np.linalg.lstsq(basis, target, rcond=_DEPENDENT)[0]
        if np.linalg.norm(target - basis @ shares) > _DEPENDENT * np.linalg.norm(target) + rounding:
            return None
        return [other for other, share in zip(others, shares, strict=True) if abs(share) > 1e-6 * abs(shares).max()]


def regressors(y: np.ndarray, u: np.ndarray, t: np.ndarray, lags: int) -> np.ndarray:
    """[1, u, z] at each of the rows `t`."""
    past = t[:, None] - np.arange(lags)
    outputs, inputs = (signal.take(past, 0).reshape(len(t), lags * signal.shape[1]) for signal in (y, u))
    return np.hstack([np.ones((len(t), 1)), inputs[:, : u.shape[1]], outputs, inputs[:, u.shape[1] :]])
