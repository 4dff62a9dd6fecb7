"""A long log reduced to one triangular matrix that gives the same least squares."""

from typing import NamedTuple

import numpy as np

from .history import history_size, push, windows
from .transitions import Batch

_BLOCK_ENTRIES = 1 << 20
_DEPENDENT = 1e-9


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
        return self._replace(R=np.linalg.qr(np.concatenate([self.R, rows]), mode="r"))

    def with_signals(self, y: np.ndarray, u: np.ndarray, chosen: np.ndarray) -> "Compressed":
        """Add the transitions from the rows where `chosen` is true, a block at a time."""
        total, block = self, max(4 * len(self.R), _BLOCK_ENTRIES // len(self.R))
        for start in range(self.lags - 1, len(chosen), block):
            low, high = start - self.lags + 1, min(start + block, len(chosen))
            z, now, z_next = windows(y[low:high], u[low:high], y[low + 1 : high + 1], self.lags)
            rows = np.column_stack([np.ones(len(z)), now, z, z_next[:, : self.outputs]])
            total = total.with_rows(rows[chosen[start:high]])
        return total

    def batch(self, dtype: np.dtype) -> Batch:
        ones, u, z, y_next = np.split(self.R.astype(dtype), [1, 1 + self.inputs, -self.outputs], axis=1)
        return Batch(z, u, push(z.T, u.T, y_next.T, self.lags).T, ones[:, 0])  # type: ignore

    def model(self) -> np.ndarray:
        """The least-squares map from [1, u, z] to y⁺; the smallest one if these rows leave it open."""
        centred, y = self.R[1:, 1 : -self.outputs], self.R[:, -self.outputs :]
        # Only rounding is left of a constant column, and that must not be scaled up.
        size = np.linalg.norm(centred, axis=0) + _DEPENDENT**0.5 * abs(self.R[0, 1 : -self.outputs])
        size = np.where(size > 0, size, 1)
        slopes = np.linalg.lstsq(centred / size, y[1:], rcond=_DEPENDENT)[0] / size[:, None]
        return np.column_stack([(y[0] - self.R[0, 1 : -self.outputs] @ slopes) / self.R[0, 0], slopes.T])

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
