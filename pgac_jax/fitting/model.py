"""A model in terms of past outputs and inputs: y⁺ = slopes · [u, z], with z as in `estimation.history`."""

from typing import NamedTuple

import numpy as np


class Model(NamedTuple):
    slopes: np.ndarray
    inputs: int
    lags: int

    @classmethod
    def of(cls, A: np.ndarray, B: np.ndarray, outputs: int, lags: int) -> "Model":
        return cls(np.hstack([B, A])[:outputs].astype(float), B.shape[1], lags)

    @property
    def outputs(self) -> int:
        return len(self.slopes)

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Where y_{t−k} and u_{t−k} stand in [u, z], with a row for each k."""
        p, m, index = self.outputs, self.inputs, np.arange(self.slopes.shape[1])
        of_y = index[m : m + self.lags * p]
        return of_y.reshape(self.lags, p), np.delete(index, of_y).reshape(self.lags, m)

    def state_space(self) -> np.ndarray:
        """[B A] for the state z."""
        (of_y, of_u), basis = self.columns(), np.eye(self.slopes.shape[1])
        return np.vstack([self.slopes, basis[of_y[:-1].ravel()], basis[of_u[:-1].ravel()]])

    def poles(self) -> np.ndarray:
        return sorted_poles(self.state_space()[:, self.inputs :])

    def widened(self, rows: np.ndarray, lags: int) -> np.ndarray:
        """A map from this model's [u, z] as one from a longer history, of which it ignores the rest."""
        size = lags * (self.outputs + self.inputs)
        longer, wide = Model(np.zeros((self.outputs, size)), self.inputs, lags), np.zeros((len(rows), size))
        for own, other in zip(self.columns(), longer.columns(), strict=True):
            wide[:, other[: self.lags]] = rows[:, own]
        return wide


def sorted_poles(A: np.ndarray) -> np.ndarray:
    """Largest first."""
    poles = np.linalg.eigvals(A).astype(complex)
    return poles[np.lexsort((-np.imag(poles), -abs(poles)))]
