"""Simulated rigs with sensor noise, delay and limits, and the offset-free LQG controller that knows each one."""

import contextlib
import dataclasses
import io
import random
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.signal


@dataclasses.dataclass
class Model:
    """x⁺ = A x + B (u + load + w) and y = C x + v. The delay is part of x."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    Q: float
    R: float
    input_noise: float
    sensor_noise: float
    dither: float  # on the input, while the offline data are recorded
    load: float
    limit: float
    real: Callable[["Model", int], "Rig"] | None = None  # where the rig is not this linear model itself

    def rig(self, seed: int) -> "Rig":
        return (self.real or Rig)(self, seed)

    @property
    def is_stable(self) -> bool:
        return abs(np.linalg.eigvals(self.A)).max() < 1 - 1e-9


class Rig:
    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.rng, self.x = model, np.random.default_rng(seed), np.zeros(len(model.A))
        self.strength = 1.0

    def step(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true output and its reading."""
        output = self.move(self.strength * u + self.model.input_noise * self.rng.normal(size=len(u)))
        return output, output + self.model.sensor_noise * self.rng.normal(size=len(output))

    def move(self, u: np.ndarray) -> np.ndarray:
        self.x = self.model.A @ self.x + self.model.B @ u
        return self.model.C @ self.x


class Pendulum(Rig):
    """Gymnasium's Pendulum-v1, upright, with its angle in degrees and one sample of delay."""

    def __init__(self, model: Model, seed: int) -> None:
        import gymnasium

        super().__init__(model, seed)
        self.env: Any = gymnasium.make("Pendulum-v1").unwrapped
        self.env.reset(seed=seed)
        self.env.state, self.held = np.zeros(2), np.zeros(1)

    def move(self, u: np.ndarray) -> np.ndarray:
        self.env.step(self.held)
        self.held = u
        return np.degrees(self.env.state[:1])


class Heaters(Rig):
    """The TCLab's own model, every 10 s, about its rest at half power. It has its own noise and quantisation."""

    def __init__(self, model: Model, seed: int) -> None:
        import tclab

        super().__init__(model, seed)
        random.seed(seed)
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab: Any = tclab.TCLabModel(synced=False)
        self.time, self.rest = 0.0, np.zeros(2)
        self.lab.update(self.time)
        self.rest = [self.move(np.zeros(2)) for _ in range(300)][-1]

    def step(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        output = self.move(self.strength * u + self.model.input_noise * self.rng.normal(size=2))
        return output, np.array([self.lab.T1, self.lab.T2]) - self.rest

    def move(self, u: np.ndarray) -> np.ndarray:
        self.lab.Q1(50 + u[0])
        self.lab.Q2(50 + u[1])
        self.time += 10
        self.lab.update(self.time)
        return np.array([self.lab._T1, self.lab._T2]) - self.rest


class LQG:
    """A Kalman filter with a drifting load as a further state, and the LQR gain about the steady state."""

    def __init__(self, model: Model, detuning: float = 1.0) -> None:
        A, B, C = model.A, model.B, model.C
        (n, m), p, R = B.shape, len(C), detuning * model.R * np.eye(B.shape[1])
        P = scipy.linalg.solve_discrete_are(A, B, model.Q * C.T @ C, R)
        self.K = np.hstack([-np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A), -np.eye(m)])
        self.A, self.B = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), np.vstack([B, np.zeros((m, m))])
        self.C, V = np.hstack([C, np.zeros((p, m))]), model.sensor_noise**2 * np.eye(p)
        # The load drifts by a tenth of the input's noise in each step.
        W = model.input_noise**2 * scipy.linalg.block_diag(B @ B.T, 0.01 * np.eye(m))
        X = scipy.linalg.solve_discrete_are(self.A.T, self.C.T, W, V)
        self.L, self.x, self.limit = (
            X @ self.C.T @ np.linalg.inv(V + self.C @ X @ self.C.T),
            np.zeros(n + m),
            model.limit,
        )

    def act(self) -> np.ndarray:
        return np.clip(self.K @ self.x, -self.limit, self.limit)

    def update(self, u: np.ndarray, y_next: np.ndarray) -> None:
        self.x = self.A @ self.x + self.B @ u
        self.x += self.L @ (y_next - self.C @ self.x)


def sampled(A: Any, B: Any, C: Any, dt: float | None, delay: int = 1) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    A, B, C = (np.array(M, float) for M in (A, B, C))
    if dt is not None:
        A, B = scipy.signal.cont2discrete((A, B, C, 0), dt)[:2]
    (n, m), size = B.shape, len(A) + delay * B.shape[1]
    both = np.eye(size, size + m, m)
    both[:n] = np.pad(np.hstack([A, B]), ((0, 0), (0, size - n)))
    return both[:, :size], both[:, size:], np.pad(C, ((0, 0), (0, size - n)))


def transfer(numerator: list[float], denominator: list[float], dt: float, delay: int = 1) -> tuple:
    return sampled(*scipy.signal.tf2ss(numerator, denominator)[:3], dt, delay)


_DRIVE = [[-6, 5, -6e4], [2.5, -2.5, 3e4], [1, -1, 0]], [[1e3], [0], [0]], [[30 / np.pi, 0, 0]]
# Johansson's four tanks, in their non-minimum-phase setting
_TANKS = (
    [[-1 / 63, 0, 1 / 39, 0], [0, -1 / 91, 0, 1 / 56], [0, 0, -1 / 39, 0], [0, 0, 0, -1 / 56]],
    [[0.0482, 0], [0, 0.035], [0, 0.0775], [0.0559, 0]],
    np.eye(2, 4),
)
_PENDULUM = [[1.0375, 0.05], [0.75, 1]], [[0.0075], [0.15]], [[180 / np.pi, 0]]
_HEATERS = (
    [[-0.06, 0.01, 0, 0], [0.01, -0.06, 0, 0], [1 / 140, 0, -1 / 140, 0], [0, 1 / 140, 0, -1 / 140]],
    [[200 / 5720, 0], [0, 100 / 5720], [0, 0], [0, 0]],
    np.eye(2, 4, 2),
)

# Q, R, the noise on the input and on the sensor, the dither, the load and the limit
MODELS = {
    "integrator": Model(*transfer([1], [0.5, 1, 0], 0.1), 1, 0.1, 0.05, 0.01, 0.5, 0.5, 3),
    "unstable": Model(*transfer([40], [1, 0, -25], 0.02), 1, 0.1, 0.02, 0.002, 0.2, 0.2, 3),
    "dead time": Model(*transfer([2], [10, 1], 1, delay=10), 1, 0.5, 0.05, 0.02, 0.5, 0.5, 3),
    "resonance": Model(*sampled(*_DRIVE, 1e-3), 0.01, 1, 0.02, 2, 0.5, 0.5, 5),
    "inverse response": Model(*transfer([-4, 1], [15, 8, 1], 0.5), 1, 0.5, 0.05, 0.02, 0.5, 0.5, 3),
    "four tanks": Model(*sampled(*_TANKS, 5), 1, 1, 0.02, 0.05, 0.5, 0.3, 3),
    "Gymnasium pendulum": Model(*sampled(*_PENDULUM, None), 0.01, 1, 0.01, 0.1, 0.15, 0.2, 2, Pendulum),
    "tclab": Model(*sampled(*_HEATERS, 10, delay=0), 1, 0.01, 1, 0.1, 15, 10, 50, Heaters),
}
