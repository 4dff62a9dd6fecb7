"""Chunks of format 1, which hold no regret."""

import numpy as np

from ..engine.experiment import Experiment
from ..engine.runner import Arrays
from ..simulation.plants import LinearPlant
from ..solvers.interface import solve_riccati


def with_regret(arrays: Arrays, experiment: Experiment) -> Arrays:
    """The plain regret follows from the costs. The quiet one would need the trials again."""
    plant = experiment.setup.plant
    if "regret" in arrays or not isinstance(plant, LinearPlant):
        return arrays
    Q, R = experiment.setup.controller.weights(plant.B.shape[0], plant.B.shape[1], plant.dtype, 0)
    P = np.asarray(solve_riccati(plant.A, plant.B, Q, R).P)
    optimal = (np.diagonal(P) * np.asarray(plant.noise_std) ** 2).sum()
    added = {"regret": experiment.steps * (arrays["mean_cost"] - optimal), "mean_setpoint_cost": arrays["mean_cost"]}
    if (records := experiment.records) is not None:
        steps = np.minimum(np.arange(records.columns) * records.every, experiment.steps)
        sums = arrays["cost_curve"] * (experiment.offline_steps + steps).astype(P.dtype)
        with np.errstate(invalid="ignore"):
            curve = np.where(np.isinf(sums), sums, sums - sums[:, :1] - optimal * steps.astype(P.dtype))
        added["regret_curve"] = np.column_stack([curve[:, :-1], added["regret"]])
    return arrays | added
