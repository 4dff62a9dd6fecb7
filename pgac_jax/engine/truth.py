"""What a study knows and its controller does not: the true linear plant, and its optimum.

A plant that changes is frozen at a step t, and then judged as if it stayed so.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..control.settings import over_lanes, vector_like
from ..estimation.history import push
from ..linalg.accuracy import tolerances
from ..linalg.kernels import T, congruence, diagonal, inner, lift, mm, total, trace
from ..linalg.status import Status
from ..lqr.evaluation import evaluate
from ..simulation.closed_loop import Trial
from ..simulation.plants import LinearPlant
from ..solvers.equation import Equation
from ..solvers.lyapunov import loop_status
from ..solvers.riccati import riccati
from ..solvers.series import doubling

# Below this the difference of the costs cancels, and tr((K − K*)ᵀ H (K − K*) Σ) stands for it.
_SMALL_GAP = 0.01


class Optimum(NamedTuple):
    """NaN where the status is not OK."""

    P: Array
    K: Array
    curvature: Array
    mean_cost: Array  # under the plant's own noise
    status: Array


def optimum_of(trial: Trial, t: Array | int) -> Optimum:
    model = _true_model(trial, t)
    found = riccati(model, tolerance=tolerances(model.A).step, thorough=trial.scope.thorough)
    P, K = (jnp.where(found.status == Status.OK, M, jnp.nan) for M in (found.P, found.K))
    noise = vector_like(trial.plant.noise_std, P[0])
    return Optimum(P, K, model.curvature(P), total(diagonal(P) * noise**2), found.status)


def gap(trial: Trial, t: Array, gain: Array, optimum: Optimum, asked: Array) -> tuple[Array, Array]:
    """(C(K) − C*) / C*, and the status of K. Lanes that are not asked count as unstable."""
    gain, least = jnp.where(asked, gain, 0), trace(optimum.P)
    at = evaluate(_true_model(trial, t), gain, trial.scope.thorough, method=doubling, wanted=asked)
    cost = jnp.where(asked, at.cost, jnp.inf)
    found = jnp.where(jnp.isinf(cost), cost, cost / least - 1)
    small = inner(congruence(T(gain - optimum.K), optimum.curvature), at.Sigma) / least
    return jnp.where(found < _SMALL_GAP, small, found), jnp.where(asked, at.status, Status.UNSTABLE)


def stability(trial: Trial, t: Array, state: PyTree, asked: Array, whole: bool = False) -> Array:
    """The status of the true plant under the gain in force, or under the `whole` learnt controller.

    Lanes that are not asked cost nothing, and count as unstable.
    """
    controller, scope, (A, B, C) = trial.controller, trial.scope, _matrices(trial, t, delayed=True)
    gain = controller.gain_in_force(state)
    assert gain is not None
    size = trial.rig.memory(len(gain), scope) if whole else gain.shape[1] - scope.outputs
    if not size:
        F = A + mm(B, gain if C is None else mm(gain, C))
    else:
        # The loop's state is the plant's and the controller's; each column follows one of its entries.
        basis = lift(jnp.eye(len(A) + size, dtype=gain.dtype), gain.ndim)
        x, memory = jnp.split(jnp.broadcast_to(basis, basis.shape[:2] + asked.shape), [len(A)])
        y = x if C is None else mm(C, x)
        if whole:
            u, memory = trial.rig.respond(state, memory, y, scope)
        else:
            u = mm(gain, z := jnp.concatenate([y, memory]))
            memory = push(z, u, y, controller.depth)[len(y) :]
        F = jnp.concatenate([mm(A, x) + mm(B, u), memory])
    return jnp.where(asked, loop_status(jnp.where(asked, F, 0), scope.thorough), Status.UNSTABLE)


def _matrices(trial: Trial, t: Array | int, delayed: bool) -> tuple[Array, Array, Array | None]:
    def read(timed: tuple[LinearPlant, Array]) -> tuple[Array, Array, Array | None]:
        plant, t = timed
        return plant.with_queue(t) if delayed else (*plant.at(t), plant.C)

    return over_lanes(read, trial.key.ndim, (trial.plant, t))


def _true_model(trial: Trial, t: Array | int) -> Equation:
    A, B, _ = _matrices(trial, t, delayed=False)
    return Equation(A, B, *trial.weights(), jnp.zeros_like(B))
