"""What the solvers' inner parts return, and how a hard lane's result replaces a plain one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .basis import Basis, GivenBasis
from .batching import redone
from .equation import Equation
from .kernels import identity
from .status import Status


class Local(NamedTuple):
    """A problem and its solution in a basis where rounding is harmless. Derivatives are taken there."""

    basis: Basis | GivenBasis
    model: Equation
    K: Array
    P: Array


class Solution(NamedTuple):
    """The cost-to-go P of the gain K. The matrices are meaningless unless the status is OK."""

    P: Array
    K: Array
    Sigma: Array | None  # the state's covariance, if it was asked for; in the local basis if there is one
    status: Array
    iterations: Array
    error: Array
    local: Local | None = None


def settled(
    plain: Solution, doubtful: Array, solve: Callable[..., Solution] | None, model: Equation, *others: PyTree
) -> tuple[Solution, Local]:
    """`plain`, but in the doubtful lanes `solve(model, *others)`, if there is one. A failed lane holds zeros."""
    model, others = lax.stop_gradient((model, others))
    if solve is None:
        found = plain._replace(local=Local(GivenBasis(), model, plain.K, plain.P))
    else:
        eye = jnp.broadcast_to(identity(model.A), model.A.shape)
        found = redone(
            doubtful, solve, (model, *others), plain._replace(local=Local(Basis(eye, eye), model, plain.K, plain.P))
        )
    P, K, Sigma, local = blanked(found.status, (found.P, found.K, found.Sigma, found.local))
    return found._replace(P=P, K=K, Sigma=Sigma, local=None), local


def blanked(status: Array, tree: PyTree) -> PyTree:
    """Zeros in the lanes that failed, which keep gradients finite."""
    return jax.tree.map(lambda M: jnp.where(status == Status.OK, M, 0), tree)
