"""A controller's Q and R."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import symmetric
from .settings import stored


def checked_weight(name: str, value: Numbers) -> Array:
    """A number, a diagonal or a symmetric matrix, positive semidefinite wherever that can be seen."""
    weight = inputs.real_array(name, value)
    if weight.ndim > 1:
        inputs.square(name, weight)
    inputs.require_finite(name, weight)
    if inputs.is_concrete(weight):
        _check_semidefinite(name, np.asarray(weight))
    return stored(weight)


def weight_matrices(Q: Numbers, R: Numbers, outputs: int, m: int, dtype: np.dtype) -> tuple[Array, Array]:
    Q, R = jnp.asarray(Q, dtype), jnp.asarray(R, dtype)
    return symmetric(inputs.weight_matrix("Q", Q, outputs)), symmetric(inputs.weight_matrix("R", R, m))


def _check_semidefinite(name: str, weight: np.ndarray) -> None:
    tolerance = 1e-5 if weight.dtype == np.float32 else 1e-10
    matrix = (weight if weight.ndim == 2 else np.diag(np.atleast_1d(weight))).astype(float)
    # Scaled to a unit diagonal, so that a fault among the small entries shows beside the large ones.
    unit = np.sqrt(np.where(matrix.diagonal() != 0, abs(matrix.diagonal()), abs(matrix).max(initial=0) or 1))
    matrix = matrix / np.outer(unit, unit)
    if abs(matrix - matrix.T).max(initial=0) > tolerance:
        raise ValueError(f"{name} must be symmetric; pass ({name} + {name}.T) / 2, which gives the same cost")
    if np.linalg.eigvalsh(matrix).min(initial=0) < -tolerance:
        raise ValueError(
            f"{name} must be positive semidefinite, but has a negative eigenvalue; use weights of 0 or more"
        )
