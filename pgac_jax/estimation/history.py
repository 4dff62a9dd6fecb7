"""A state made of past outputs and inputs: z = [y_t … y_{t−N+1}, u_{t−1} … u_{t−N+1}], for N lags."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..linalg.inputs import AnyArray
from .transitions import Batch


def history_size(outputs: int, inputs: int, lags: int) -> int:
    return lags * outputs + (lags - 1) * inputs


def push(z: Array, u: Array, y_next: Array, lags: int) -> Array:
    """The next history. The arguments may carry further axes, as the rows of a linear map do."""
    if lags == 1:
        return y_next
    p, m = len(y_next), len(u)
    return jnp.concatenate([y_next, z[: (lags - 1) * p], u, z[lags * p : len(z) - m]])


def windows(y: AnyArray, u: AnyArray, y_next: AnyArray, lags: int) -> tuple[Any, Any, Any]:
    """(z, u, z⁺) for each of the consecutive transitions that has a full history: all but the first N − 1."""
    xp = np if isinstance(y, np.ndarray) else jnp

    def delayed(signal: AnyArray, delays: range) -> list[Any]:
        return [signal[lags - 1 - delay : len(signal) - delay] for delay in delays]

    z = xp.concatenate(delayed(y, range(lags)) + delayed(u, range(1, lags)), 1)
    z_next = xp.concatenate(delayed(y_next, range(lags)) + delayed(u, range(lags - 1)), 1)
    return z, u[lags - 1 :], z_next


def history_batch(batch: Batch, lags: int) -> Batch:
    """The transitions of z. Those whose history spans a break in the outputs are blanked out."""
    z, u, z_next = windows(batch.x, batch.u, batch.x_next, lags)
    jumps = (batch.x[1:] != batch.x_next[:-1]).any(1)
    breaks = jnp.cumsum(jnp.concatenate([jnp.zeros((1, *jumps.shape[1:]), bool), jumps]), 0)[: len(batch.x)]
    ones = (breaks[lags - 1 :] == breaks[: len(z)]).astype(z.dtype)
    return Batch(z * ones[:, None], u * ones[:, None], z_next * ones[:, None], ones)
