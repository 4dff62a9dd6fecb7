"""Stiff plants with four states, and every derivative of a solver on them against 150 digits."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg

import pgac_jax as pg
from tests import exact

FAMILIES = ["converter", "motor", "tanks", "filter", "resonance", "pendulum", "dense input", "dense"]
DECADES = {np.float64: 14, np.float32: 8}  # that the closed loop's poles may span


def plant(family, decades, rng):
    """A, and B with two inputs."""

    def between(low, high):
        return 10 ** rng.uniform(low, high)

    fast = between(decades / 4, decades / 2)
    slow = fast / between(1, decades)
    middle = slow * (fast / slow) ** rng.uniform()
    if family == "converter":  # current, voltage, its integral, and a heat sink
        L, C = between(-6, -4), between(-5, -3)
        A = [[-0.02 / L, -1 / L, 0, 0], [1 / C, -between(-1, 0) / C, 0, 0], [0, 1, 0, 0], [2 * slow, 0, 0, -slow]]
        return np.array(A), np.array([[24 / L, 0], [0, 0], [0, 0], [0, slow]])
    if family == "motor":  # current, speed, angle and temperature
        A = [[-fast, -0.1 * fast, 0, 0], [middle, -0.01 * middle, 0, 0], [0, 1, 0, 0], [slow, 0, 0, -slow]]
        return np.array(A), np.array([[fast, 0], [0, middle], [0, 0], [0, 0]])
    if family == "tanks":
        rates = np.array([fast, middle, slow * between(0, 1), slow])
        return rates[:, None] * (np.eye(4, k=-1) - np.eye(4)), rates[:, None] * np.eye(4)[:, [0, 2]]
    if family == "filter":
        cutoff = between(0, decades / 2.5)
        return exact.companion(cutoff * np.exp(1j * np.pi * np.array([5, 7, 9, 11]) / 8)), np.eye(4, 2)
    if family == "resonance":  # an actuator, a lightly damped spring, and a tank
        A = [
            [-fast, 0, 0, 0],
            [0, 0, 1, 0],
            [middle**2, -(middle**2), -between(-3, 0) * middle, 0],
            [0, slow, 0, -slow],
        ]
        return np.array(A), np.array([[fast, 0], [0, 0], [0, middle], [0, 0]])
    if family == "pendulum":
        A = [[-fast, 0, 0, 0], [0, 0, 1, 0], [1, between(0, 2), 0, 0], [slow, 0, 0, -slow]]
        return np.array(A), np.array([[fast, 0], [0, 0], [0, 0.3], [0, slow]])
    A, B = rng.normal(size=(4, 4)), rng.normal(size=(4, 2))
    if family == "dense":
        rates = np.array([fast, middle, middle, slow])
        A, B = rates[:, None] * (A / 2 - np.eye(4)), rates[:, None] * B
    return A, B


def span(F):
    """The ratio of the fastest pole to the slowest, each of which float64 finds as a largest eigenvalue."""
    inverse = exact.solve(F, exact.exact(np.eye(len(F))))
    return np.prod([abs(np.linalg.eigvals(M.astype(float))).max() for M in (F, inverse)])


class Case(NamedTuple):
    family: str
    span: float
    arguments: tuple
    values: tuple
    jacobians: list  # for each result and each argument, with the result's axes first


def draw(kind, continuous, dtype, inputs, seed):
    """An equation whose poles span no more than DECADES. A discrete one samples them, between fastest and slowest."""
    rng, family, decades = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)], DECADES[dtype]
    while True:
        A, B = plant(family, decades, rng)
        B, C = B[:, :inputs], rng.normal(size=(4, 4))
        Q = [np.eye(4), np.diag(10 ** rng.uniform(-2, 2, 4)), np.diag([0, 0, 1.0, 1.0]), C.T @ C][rng.integers(4)]
        R = 10 ** rng.uniform(-1.5 * decades, 0.6 * decades) * np.array([[1, 0.3], [0.3, 2]])[:inputs, :inputs]
        found = exact.continuous_riccati(*(exact.exact(M.astype(dtype)) for M in (A, B, Q, R)))
        if found is None:
            continue
        F = exact.exact(A.astype(dtype)) + exact.exact(B.astype(dtype)) @ found[1]
        ratio = span(F)
        if not 10 ** (decades / 5) < ratio < 10**decades:
            continue
        if not continuous:
            step = min(ratio ** rng.uniform(0, 1) / abs(np.linalg.eigvals(F.astype(float))).max(), 0.3)
            hold = scipy.linalg.expm(step * np.block([[A, B], [np.zeros((inputs, 4 + inputs))]]))
            A, B = hold[:4, :4], hold[:4, 4:]
            found = exact.riccati(*map(exact.exact, (A, B, Q, 2 * R)))
        if found is None:
            continue
        K = found[1].astype(float)
        given = {
            "riccati": (A, B, Q, R),
            "kalman": (A.T, B.T, Q, R),
            "cost": (K, A, B, Q, R),
            "lyapunov": (A + B @ K, Q),
        }
        arguments = tuple(np.where(abs(M) < 1e-30, 0, M).astype(dtype) for M in given[kind])
        found = exact.linearised(kind, continuous, *map(exact.exact, arguments))
        if found is not None:
            return Case(family, ratio, arguments, found[0], _jacobians(arguments, *found))


def _jacobians(arguments, values, change):
    jacobians = [[np.empty(value.shape + M.shape, object) for M in arguments] for value in values]
    for k, M in enumerate(arguments):
        for entry in np.ndindex(M.shape):
            changes = [exact.exact(0 * M) for M in arguments]
            changes[k][entry] += 1
            for row, image in zip(jacobians, change(*changes), strict=True):
                row[k][(..., *entry)] = image
    return jacobians


def solver(kind, continuous):
    """A function that returns the results, and beside them the status and the estimate of the error."""

    def solve(*arguments):
        if kind == "cost":
            cost = pg.lqr_cost(*arguments)
            return (cost.reshape(1, 1),), (1 - jax.numpy.isfinite(cost), 0 * cost + 1)
        found = getattr(pg, f"solve_{kind}")(*arguments, continuous=continuous)
        names = [name for name in ("value", "P", "K", "L") if hasattr(found, name)]
        return tuple(getattr(found, name) for name in names), (found.status, found.error)

    return solve


def probes(matrices):
    """Directions that each move one matrix: by ones, or the identity if it is square, and at random."""
    rng, directions = np.random.default_rng(0), []
    for k, M in enumerate(matrices):
        for direction in (np.eye(len(M)) if len(M) == len(M.T) else np.ones(M.shape), rng.normal(size=M.shape)):
            directions.append(
                [
                    direction.astype(np.float32) * (j == k) if j == k else np.zeros(N.shape, np.float32)
                    for j, N in enumerate(matrices)
                ]
            )
    return tuple(np.stack(column) for column in zip(*directions, strict=True))


def derivatives(solve, mode, arguments):
    """The results, the status and error, and the derivatives along every probe."""
    if mode == "forward":
        values, linear, report = jax.linearize(solve, *arguments, has_aux=True)
        directions, apply = probes(arguments), lambda direction: linear(*direction)
    else:
        values, apply, report = jax.vjp(solve, *arguments, has_aux=True)
        directions = probes(values)
    return values, report, jax.lax.map(apply, tuple(M.astype(arguments[0].dtype) for M in directions))


@functools.cache
def batched(kind, continuous, mode):
    return jax.jit(jax.vmap(functools.partial(derivatives, solver(kind, continuous), mode)))


def derivative_errors(case, mode, found):
    """One for each probe and each matrix that it yields; NaN where that is NaN."""
    errors = []
    for j, direction in enumerate(zip(*probes(case.arguments if mode == "forward" else case.values), strict=True)):
        d = exact.exact(direction[j // 2])
        if mode == "forward":
            right = [np.tensordot(row[j // 2], d, 2) for row in case.jacobians]
        else:
            right = [np.tensordot(d, jacobian, 2) for jacobian in case.jacobians[j // 2]]
        errors.append(
            [np.nan if np.isnan(M[j]).any() else exact.error(M[j], r) for M, r in zip(found, right, strict=True)]
        )
    return np.array(errors)
