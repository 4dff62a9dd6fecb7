"""What the solvers' inner parts return, and how a hard lane's result replaces a plain one."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..linalg.kernels import identity
from ..linalg.status import Status
from ..runtime.batching import choose, recompute_where
from .basis import Basis, GivenBasis
from .equation import Equation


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
    hard: Array | None = None  # whether the plain solver had left it in doubt


def with_hard_lanes_solved(
    plain: Solution, doubtful: Array, solve: Callable[..., Solution] | None, model: Equation, *others: PyTree
) -> tuple[Solution, Local]:
    """`plain`, but in the doubtful lanes `solve(model, *others)`, if there is one. A failed lane's results are zero."""
    model, others = lax.stop_gradient((model, others))
    if solve is None:
        found, local = plain, Local(GivenBasis(), model, plain.K, plain.P)
    else:
        eye = jnp.broadcast_to(identity(model.A), model.A.shape)
        given = Local(Basis(eye, eye), model, plain.K, plain.P)
        found = recompute_where(doubtful, solve, (model, *others), plain._replace(local=given))
        local = choose(found.status == Status.OK, cast(Local, found.local), given)
    P, K, Sigma, local_P = zero_where_failed(found.status, (found.P, found.K, found.Sigma, local.P))
    return found._replace(P=P, K=K, Sigma=Sigma, local=None, hard=doubtful), local._replace(P=local_P)


def zero_where_failed(status: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda M: jnp.where(status == Status.OK, M, 0), tree)


@jax.custom_jvp
def masked_for_derivatives(status: Array, tree: PyTree) -> PyTree:
    """The tree, but under differentiation with zeros in the lanes that failed, which keep gradients finite.

    A mask makes every product that it enters several times slower, so the plain program goes without.
    """
    return tree


@masked_for_derivatives.defjvp
def _masked_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return zero_where_failed(primals[0], primals[1]), zero_where_failed(primals[0], tangents[1])
