"""A nominal model, as evidence that is worth some samples."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..control.settings import numbers, over_lanes, require_entries, stored
from ..estimation.transitions import Batch
from ..linalg import inputs
from ..linalg.inputs import Numbers


class Prior(eqx.Module):
    """A nominal model for `AdaptiveLQR(prior=...)`, with which it starts from few samples or none.

    Args:
        A, B: the model. Under `OutputFeedback` it is that of the history.
        samples: how many samples it is worth. Each entry of A is then uncertain by noise_std / (state_std √samples).
        state_std, input_std, noise_std: the sizes of the signals in those samples: a number, or one per entry.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, prior=pg.Prior(A=1.1, B=1.0))
    >>> print(controller.init(None).A.round(6))
    [[1.1]]
    """

    A: Array
    B: Array
    samples: Array
    state_std: Array
    input_std: Array
    noise_std: Array

    def __init__(
        self,
        A: Numbers,
        B: Numbers,
        samples: Numbers = 10.0,
        *,
        state_std: Numbers = 1.0,
        input_std: Numbers = 1.0,
        noise_std: Numbers = 1.0,
    ) -> None:
        a, b = inputs.system(*inputs.floats(A=A, B=B))
        inputs.require_finite("the prior's A", a)
        inputs.require_finite("the prior's B", b)
        self.A, self.B, self.samples = stored(a), stored(b), numbers("samples", samples)
        self.state_std = numbers("state_std", state_std, vector=True)
        self.input_std = numbers("input_std", input_std, vector=True)
        self.noise_std = numbers("noise_std", noise_std, vector=True)
        for name, size, each in (
            ("state_std", len(a), "state"),
            ("input_std", b.shape[1], "input"),
            ("noise_std", len(a), "state"),
        ):
            require_entries(name, getattr(self, name).shape, size, each)
        for name in ("samples", "state_std", "input_std"):
            if inputs.is_concrete(value := getattr(self, name)) and not value.all():
                raise ValueError(f"{name} must be positive, or the prior says nothing")

    def before(self, batch: Batch) -> Batch:
        """The prior's samples, and then the real ones."""
        lanes, dtype = batch.ones.shape[1:], batch.x.dtype
        rows = over_lanes(_samples, len(lanes), self)
        rows = (jnp.broadcast_to(part, part.shape[: part.ndim - len(lanes)] + lanes).astype(dtype) for part in rows)
        return Batch(*map(jnp.concatenate, zip(rows, batch, strict=True)))


def _samples(prior: Prior) -> Batch:
    """One row of noise alone for each state, and then one for each regressor."""
    n, m = prior.B.shape
    noise = jnp.diag(jnp.broadcast_to(prior.noise_std, n)) * jnp.sqrt(jnp.maximum(prior.samples - (m + n), 1))
    sizes = jnp.concatenate([jnp.broadcast_to(prior.input_std, m), jnp.broadcast_to(prior.state_std, n)])
    sizes *= jnp.sqrt(prior.samples)
    rows, x_next = jnp.pad(jnp.diag(sizes), ((n, 0), (0, 0))), sizes[:, None] * jnp.concatenate([prior.B, prior.A], 1).T
    ones = jnp.pad(jnp.full(m + n, jnp.sqrt(prior.samples / (m + n))), (n, 0))
    return Batch(rows[:, m:], rows[:, :m], jnp.concatenate([noise, x_next]), ones)
