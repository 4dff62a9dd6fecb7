"""Hold two temperatures on the TCLab's model, from the thermometers alone, while the room warms up.

Needs `pip install tclab`.
"""

import contextlib
import io
import random

import jax
import numpy as np
import tclab

import pgac_jax as pg

SAMPLE_SECONDS = 10
SETPOINT = [45.0, 38.0]


class Rig:
    def __init__(self, seed: int) -> None:
        random.seed(seed)  # the model's sensor noise
        with contextlib.redirect_stdout(io.StringIO()):
            self.lab = tclab.TCLabModel(synced=False)
        self.time = 0.0
        self.lab.update(self.time)
        self.y = np.array([self.lab.T1, self.lab.T2])

    def step(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Heat for one sample time, and return the transition."""
        self.lab.Q1(float(u[0]))
        self.lab.Q2(float(u[1]))
        self.time += SAMPLE_SECONDS
        self.lab.update(self.time)
        before, self.y = self.y, np.array([self.lab.T1, self.lab.T2])
        return before, u, self.y


def hold(seed: int = 0) -> list[np.ndarray]:
    """Each temperature's mean absolute error once settled, before and after the room warms by 5 °C."""
    rig = Rig(seed)
    powers = np.random.default_rng(seed).uniform(0, 70, size=(200, 2))
    offline = pg.Transitions(*zip(*map(rig.step, powers), strict=True))

    controller, state = pg.commission(offline, Q=1.0, R=0.01, setpoint=SETPOINT, limits=(0, 100))

    errors = []
    for phase in jax.random.split(jax.random.key(seed), (2, 300)):
        measured = []
        for key in phase:
            u = np.asarray(controller.act(state, rig.y, key))
            state, _ = controller.update(state, *rig.step(u))
            measured.append(rig.y)
        errors.append(abs(np.array(measured[150:]) - SETPOINT).mean(0))
        rig.lab.Ta += 5
    return errors


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for room, error in zip(("at first", "5 °C warmer"), hold(), strict=True):
        print(f"room {room}: mean errors {error[0]:.2f} and {error[1]:.2f} °C")
