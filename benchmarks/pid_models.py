"""Simulated rigs that already have a PID, and the troubles that a commissioned controller meets on them.

A `Process` is a plant with its PID. A `Trouble` says what happens after the log was recorded, and `Run` steps the two.
Every signal is a deviation from the operating point.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

import pgac_jax as pg

FROZEN_AT, CHANGE_AT = 350, 400


@dataclasses.dataclass(frozen=True)
class Process:
    move: Callable[[np.ndarray, np.ndarray], Any]  # the next state, whose first entries are the outputs
    states: int
    pid: tuple[float, float, float]  # the three gains, per sample
    Q: float
    R: float
    limit: float
    input_noise: float
    sensor_noise: float
    dither: float  # on the input, while the log is recorded
    held_steps: float = 0  # the same, held for a thirtieth of the log
    offline: int = 600
    channels: int = 1
    delay: int = 0


@dataclasses.dataclass(frozen=True)
class Trouble:
    process: Process
    steps: int
    scored_from: int
    setpoint: Callable[[int], float] = lambda t: 0.0
    more_delay: int = 0  # from CHANGE_AT on
    frozen: bool = False  # from FROZEN_AT on
    guarded: bool = True  # whether the PID is the fall-back


class Run:
    """One seed of a process, after its log was recorded under the PID."""

    def __init__(self, process: Process, seed: int) -> None:
        self.process, self.rng, self.x = process, np.random.default_rng(seed), np.zeros(process.states)
        self.y = self.last_y = self.integral = np.zeros(process.channels)
        self.sent, samples = [self.y] * 100, []
        signs = self.rng.choice([-1, 1], (30, process.channels))
        for held in process.held_steps * np.repeat(signs, process.offline // 30, 0):
            u = self.limited(self.pid(0) + held + process.dither * self.rng.normal(size=process.channels))
            samples.append((self.y, u, self.step(u)))
        self.log = pg.Transitions(*map(np.array, zip(*samples, strict=True)))

    def limited(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u, -self.process.limit, self.process.limit)

    def pid(self, setpoint: float) -> np.ndarray:
        (kp, ki, kd), error = self.process.pid, setpoint - self.y
        u = kp * error + self.integral - kd * (self.y - self.last_y)
        self.integral = self.integral + ki * error * (abs(u) < self.process.limit)
        return self.limited(u)

    def step(self, u: np.ndarray, more_delay: int = 0) -> np.ndarray:
        process, (w, v) = self.process, self.rng.normal(size=(2, len(u)))
        self.sent.append(u)
        self.x = np.array(process.move(self.x, self.sent[-1 - process.delay - more_delay] + process.input_noise * w))
        self.last_y, self.y = self.y, self.x[: len(u)] + process.sensor_noise * v
        return self.y


def reactor(x: np.ndarray, u: np.ndarray) -> Any:
    """The textbook exothermic stirred tank at its unstable point, with the coolant's temperature as the input."""
    T, c, coolant = 350 + float(x[0]), 0.5 + float(x[1]), 300 + float(u[0])
    for _ in range(20):
        rate = min(7.2e10 * np.exp(-8750 / T), 500) * c
        T, c = T + 0.001 * (350 - T + 209.2 * rate + 2.092 * (coolant - T)), c + 0.001 * (1 - c - rate)
    return T - 350, c - 0.5


def levitator(x: np.ndarray, u: np.ndarray) -> Any:
    """A ball 10 mm below a magnet that carries 1 A, between two stops. The output is its rise in mm, every 2 ms."""
    rise, speed = x
    for _ in range(4):
        speed += 5e-4 * 9810 * (((1 + u[0]) * 10 / (10 - rise)) ** 2 - 1)
        rise += 5e-4 * speed
        if not -10 < rise < 8:
            rise, speed = np.clip(rise, -10, 8), 0
    return rise, speed


def arm(x: np.ndarray, u: np.ndarray) -> Any:
    """An upright pendulum with a motor at its pivot, in radians, every 20 ms."""
    speed = x[1] + 0.02 * (15 * np.sin(x[0]) - 0.5 * x[1] + 3 * u[0])
    return x[0] + 0.02 * speed, speed


def lags(gain: Any, *times: Any) -> Callable[[np.ndarray, np.ndarray], Any]:
    """A gain, and then first-order lags with these time constants, in samples. The last one gives the outputs."""

    def move(x: np.ndarray, u: np.ndarray) -> Any:
        signal, stages = np.dot(gain, u), []
        for stage, time in zip(x.reshape(len(times), -1)[::-1], times, strict=True):
            stages.append(signal := stage + (signal - stage) / time)
        return np.ravel(stages[::-1])

    return move


# The PID, Q, R, the limit, the noise on the input and on the sensor, and the dither
REACTOR = Process(reactor, 2, (8, 0.3, 0), 1, 0.02, 50, 0, 0.05, 0.003)
LEVITATOR = Process(levitator, 2, (0.35, 0.004, 3), 1, 10, 1, 0.002, 0.002, 0.02)
ARM = Process(arm, 2, (15, 0.3, 100), 1, 0.003, 10, 0.05, 0.001, 0.5)
MIXER = Process(lags(1, 20), 1, (1, 0.05, 0), 1, 0.001, 50, 0.4, 0.02, 2, delay=1)
HEATERS = Process(lags([[1, 0.4], [0.3, 1]], 30, 5), 4, (1, 0.03, 0), 1, 0.003, 50, 0.4, 0.02, 3, channels=2)
OVEN = Process(lags(2, 2000, 300), 2, (2.5, 0.00125, 0), 1, 0.1, 30, 2, 0.05, 2, 15, 6000)
TANK = Process(lags(2, 1000), 1, (2, 0.002, 0), 1, 0.1, 30, 2, 0.05, 2, 15, 6000)


def step_to(setpoint: float, back_at: float = np.inf) -> Callable[[int], float]:
    return lambda t: setpoint * (100 <= t < back_at)


TROUBLES = {
    "reactor, a step of 5 K": Trouble(REACTOR, 500, 100, step_to(5)),
    "levitator, a step of 4 mm": Trouble(LEVITATOR, 500, 100, step_to(-4)),
    "arm, a step of 1.2 rad": Trouble(ARM, 500, 100, step_to(1.2)),
    **{
        f"{name}, {delay} samples more dead time{', after a step' * moved}{', frozen' * frozen}": Trouble(
            process, 1100, 750, step_to(20 * moved, 200), delay, frozen
        )
        for name, process, delay in (("mixer", MIXER, 7), ("two heaters", HEATERS, 10))
        for moved in (False, True)
        for frozen in (False, True)
    },
    "tank, finely sampled": Trouble(TANK, 3000, 2000, guarded=False),
    "oven, finely sampled": Trouble(OVEN, 3000, 2000, guarded=False),
}
