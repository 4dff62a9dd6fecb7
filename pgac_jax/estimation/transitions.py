"""Recorded steps of a plant."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..linalg import inputs
from ..linalg.inputs import Numbers


class Transitions(eqx.Module):
    """Samples (x, u, x⁺) with time on the first axis. They need not be consecutive.

    Args:
        x, u, x_next: a reading, the input that was then applied, and the next reading. One row per sample.

    >>> y, u = [0.0, 1.0, 0.5, 0.25], [1.0, 0.0, 0.0]
    >>> pg.Transitions(y[:-1], u, y[1:]).x.shape
    (3, 1)
    """

    x: Float[Array, "t n"]
    u: Float[Array, "t m"]
    x_next: Float[Array, "t n"]

    def __init__(self, x: Numbers, u: Numbers, x_next: Numbers) -> None:
        given = inputs.floats(x=x, u=u, x_next=x_next)
        self.x, self.u, self.x_next = (a[:, None] if a.ndim == 1 else a for a in given)
        shapes = f"x has shape {self.x.shape}, u {self.u.shape} and x_next {self.x_next.shape}"
        if self.x.shape != self.x_next.shape or self.x.ndim < 2 or self.x.shape[:-1] != self.u.shape[:-1]:
            arrays = {"x": self.x, "u": self.u, "x_next": self.x_next}
            samples = max(self.x.shape, default=0)
            columns = [name for name, a in arrays.items() if a.ndim == 2 and len(a) < a.shape[1] == samples]
            raise ValueError(
                f"x, u and x_next must have one row per sample, and x_next the shape of x, but {shapes}; "
                + (columns_advice(*columns) if columns else "put time on the first axis")
            )


def columns_advice(*names: str) -> str:
    transposed = ", ".join(f"{name}.T" for name in names)
    return f"the samples seem to be columns, so put time on the first axis: pass {transposed}"


class Batch(NamedTuple):
    """Transitions as the estimator takes them.

    `ones` is the regressor of a constant: 1 in each row, or 0 in a row that has been blanked out. An
    orthogonal map of the rows changes no fit, so a long log can also arrive compressed to a few rows.
    """

    x: Float[Array, "t n *lanes"]
    u: Float[Array, "t m *lanes"]
    x_next: Float[Array, "t n *lanes"]
    ones: Float[Array, "t *lanes"]

    @property
    def samples(self) -> Array:
        return (self.ones**2).sum(0)


def checked_batch(data: Transitions) -> Batch:
    if not isinstance(data, Transitions):
        raise TypeError(f"data must be Transitions(x, u, x_next), but got {type(data).__name__}")
    if data.x.ndim != 2:
        raise ValueError(f"data.x must have shape (samples, states), but has {data.x.shape}; use jax.vmap for a batch")
    for name in ("x", "u", "x_next"):
        values = getattr(data, name)
        if inputs.is_concrete(values) and not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise ValueError(f"data.{name} holds NaN or infinity, first in row {row}; remove those samples")
    return Batch(data.x, data.u, data.x_next, jnp.ones(len(data.x), data.x.dtype))
