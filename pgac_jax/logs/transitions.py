"""`Transitions` as a sequence of samples. They are consecutive where one's x_next is the next one's x."""

from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .columns import Request, expand
from .joining import Samples
from .table import Readout, Table


@runtime_checkable
class Steps(Protocol):
    @property
    def x(self) -> ArrayLike: ...
    @property
    def u(self) -> ArrayLike: ...
    @property
    def x_next(self) -> ArrayLike: ...


def transition_samples(steps: Steps, request: Request) -> tuple[list[str], int, Samples]:
    """The names, the number of inputs and the samples. The columns are u and x, which may also be called y."""
    x, u, x_next = (np.asarray(array, float) for array in (steps.x, steps.u, steps.x_next))
    if x.ndim != 2 or not len(x):
        raise ValueError(f"x must have shape (samples, states), but has {x.shape}")
    if request.time is not None:
        raise ValueError("Transitions have no time column")
    m, p = u.shape[1], x.shape[1]
    names = [name if size == 1 else f"{name}[{k + 1}]" for name, size in (("u", m), ("x", p)) for k in range(size)]
    table = Table(names, [], lambda _: Readout(x), {"u": range(m), "x": range(m, m + p), "y": range(m, m + p)})
    inputs, outputs = ([k for column in group for k in expand(column, table)] for group in request[:2])

    # Each run ends on a row of its own, for its last x_next.
    ends = np.flatnonzero(np.append(((x_next[:-1] != x[1:]) & ~np.isnan(x[1:] + x_next[:-1])).any(1), True))
    ends = np.union1d(ends, np.flatnonzero((np.isnan(x_next[:-1]) != np.isnan(x[1:])).any(1)))
    values = np.insert(np.hstack([u, x]), ends + 1, np.hstack([u, x_next])[ends], 0)[:, inputs + outputs]
    rows = np.insert(np.arange(len(x)), ends + 1, ends) + 1
    linked = np.insert(np.ones(len(x), bool), ends + 1, False)[:-1]
    return [names[k] for k in inputs + outputs], len(inputs), Samples(values, rows, None, linked, [])
