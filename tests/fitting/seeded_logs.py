"""Seeded logs of random plants, linear or with a stop, a saturation or a dead zone, and the truth about a gain."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

LINEAR = ("linear", "untidy linear")
FAULTS = ("stop", "input saturation", "sensor saturation", "dead zone", "levitator")


class Case(NamedTuple):
    u: np.ndarray
    y: np.ndarray
    R: float  # for weights that are scaled by the signals' sizes
    plant: tuple[np.ndarray, np.ndarray, np.ndarray]  # A, B and C, away from the fault

    def radius(self, gain, lags):
        """Of the loop around the true plant, whose state is x, the older outputs and the older inputs."""
        (A, B, C), m, p = self.plant, self.u.shape[1], self.y.shape[1]
        basis = np.eye(len(A) + (lags - 1) * (p + m))
        x, outputs, inputs = np.split(basis, [len(A), len(A) + (lags - 1) * p])
        outputs = np.vstack([C @ x, outputs])
        u = gain @ np.vstack([outputs, inputs])
        return abs(np.linalg.eigvals(np.vstack([A @ x + B @ u, outputs[:-p], np.vstack([u, inputs])[:-m]]))).max()


def seeded_case(fault, seed):
    """`fault` is one of `FAULTS` or `LINEAR`."""
    rng = np.random.default_rng([seed, len(fault)])
    if fault == "levitator" or (fault == "linear" and seed % 8 == 7):
        return _levitator(rng, knocked=fault == "levitator")
    m, p = [(1, 1), (1, 1), (1, 1), (2, 1), (1, 2), (2, 2)][rng.integers(6)]
    A, B, C = plant = _plant(rng, m, p)
    rows, hold = rng.choice([300, 1000, 3000]), rng.choice([1, 3, 10])
    u = np.repeat(rng.normal(size=(rows, m)) if rng.random() < 0.6 else rng.uniform(-2, 2, (rows, m)), hold, 0)[:rows]
    if fault == "linear" and rng.random() < 0.3:
        u = np.sign(u)
    push = u + rng.choice([0, 0.03, 0.3 if fault == "linear" else 0.1]) * rng.normal(size=u.shape)
    if fault == "untidy linear":
        u, push = _untidy(rng, u, push)
    free = _run(plant, push)
    size, share, one_sided = free.std(0), rng.uniform(0.15, 0.7), rng.random() < 0.5
    edge = np.quantile(abs(u[:, 0]), 1 - share)
    if fault == "input saturation":
        push[:, 0] = push[:, 0].clip(-np.inf if one_sided else -edge, edge)
    if fault == "dead zone":
        push[:, 0] -= push[:, 0].clip(-edge, edge)
    low, high = np.quantile(free[:, 0], [0, 1 - share] if one_sided else [share / 2, 1 - share / 2])
    y = _run(plant, push, (low, high) if fault == "stop" else None)
    noise = rng.standard_t(rng.choice([4, 100]), y.shape)
    y += size * rng.choice([0.003, 0.03, 0.1, 0.4] if fault == "linear" else [0.003, 0.03, 0.1]) * noise
    if fault == "untidy linear" and rng.random() < 0.4:
        y = 0.2 * size * np.round(y / (0.2 * size))  # a coarse sensor
    if fault == "sensor saturation":
        y[:, 0] = y[:, 0].clip(low, high)
    return Case(u, y, rng.choice([0.001, 0.01, 0.1, 1]), plant)


def _untidy(rng, u, push):
    """A long rest, a few large steps, a change of the load, or knocks."""
    kind, rows = rng.integers(4), len(u)
    if kind == 0:
        u[: rows // 3] = push[: rows // 3] = 0
    elif kind == 1:
        steps = np.repeat(5 * rng.normal(size=(5, u.shape[1])), rows // 5, 0)
        u, push = u + steps, push + steps
    elif kind == 2:
        push[rng.integers(rows) :] += 0.5
    else:
        push[rng.integers(rows, size=3)] += 5
    return u, push


def _plant(rng, m, p):
    """A mass on a spring for each output, behind a dead time of up to three samples."""
    blocks = []
    for frequency, damping in zip(rng.uniform(0.05, 0.6, p), rng.choice([0.1, 0.4, 1, 3], p), strict=True):
        blocks.append(scipy.linalg.expm(np.array([[0, 1], [-(frequency**2), -2 * damping * frequency]])))
    A = scipy.linalg.block_diag(*blocks)
    C = np.eye(2 * p)[::2]
    B = (np.eye(2 * p) - A) @ C.T @ (np.eye(p, m) + 0.4 * rng.normal(size=(p, m)))
    for _ in range(rng.integers(4)):
        A, B, C = (
            np.block([[A, B], [np.zeros((m, len(A) + m))]]),
            np.eye(len(A) + m)[:, -m:],
            np.pad(C, [(0, 0), (0, m)]),
        )
    return A, B, C


def _run(plant, u, stops=None):
    A, B, C = plant
    x, y = np.zeros(len(A)), np.empty((len(u), len(C)))
    for t, push in enumerate(u @ B.T):
        y[t], x = C @ x, A @ x + push
        if stops and not stops[0] <= x[0] <= stops[1]:
            x[:2] = np.clip(x[0], *stops), 0
    return y


def _levitator(rng, knocked):
    """An unstable ball under a PD with dither. Once knocked, it lies on a stop until it is put back."""
    rate, period = rng.uniform(0.1, 0.25), rng.choice([400, 1000])
    A = scipy.linalg.expm(np.array([[0, 1], [rate**2, 0]]))
    B = (A - np.eye(2))[:, :1]
    noise, lying, stop = rng.choice([0.002, 0.02]), int(period * rng.uniform(0.05, 0.85)), rng.uniform(4, 12)
    x, last, rows = np.zeros(2), 0.0, []
    for t in range(4000):
        y = x[0] + noise * rng.normal()
        u = np.clip(-2.5 * y - 2 / rate * (y - last) + 0.1 * rng.normal(), -3, 3)
        rows.append((u, y))
        x, last = A @ x + B[:, 0] * u, y
        if knocked and t % period == period - lying:
            x[1] += 1.5
        if x[0] > stop:
            x[:] = stop, 0
        if knocked and t % period == period - 1:
            x[:], last = 0, 0
    u, y = np.hsplit(np.array(rows), 2)
    return Case(u, y, rng.choice([0.01, 0.1, 1]), (A, B, np.eye(1, 2)))
