"""`pg.commission`, with nothing tuned, beside an offset-free LQG controller that knows the plant, and beside a PID.

The arguments choose what runs: the names of rigs, `pid` or `hand-over`. Without any, all of it runs.
"""

import copy
import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from harness import header, row, significant
from pid_models import CHANGE_AT, FROZEN_AT, TROUBLES, Process, Run, Trouble
from rig_models import LQG, MODELS, Model

import pgac_jax as pg

SEEDS, OFFLINE, STEPS, LOAD_AT, SETTLED, FAULT_AT = 5, 800, 1200, 200, 400, 100
PID_SEEDS = 3
KEYS = np.random.default_rng(0).integers(
    0, 2**32, (max(STEPS, *(each.steps for each in TROUBLES.values())), 2), dtype=np.uint32
)
Fault = Callable[[int, np.ndarray, np.ndarray, Model], np.ndarray]
FAULTS: dict[str, Fault] = {
    "outlier": lambda t, y, last, model: y + 200 * model.sensor_noise * (t == FAULT_AT),
    "NaN": lambda t, y, last, model: y * np.nan if 0 <= t - FAULT_AT < 2 else y,
    "stuck": lambda t, y, last, model: last if 0 <= t - FAULT_AT < 50 else y,
}


def mean_cost(errors: np.ndarray, inputs: np.ndarray, weights: Model | Process) -> float:
    return weights.Q * (errors**2).sum(1).mean() + weights.R * inputs.var(0).sum()


class Trace(NamedTuple):
    outputs: np.ndarray
    inputs: np.ndarray
    statuses: np.ndarray

    def settled_cost(self, model: Model) -> float:
        return mean_cost(self.outputs[-SETTLED:], self.inputs[-SETTLED:], model)


class Bench:
    """One rig, after its offline data were recorded under a detuned controller with dither."""

    def __init__(self, model: Model, seed: int) -> None:
        self.model, self.seed = model, seed
        with warnings.catch_warnings(record=True) as self.warned:
            warnings.simplefilter("always")
            data = pg.Transitions(*map(np.array, zip(*self._record()[2], strict=True)))
            self.controller, self.state = pg.commission(data, model.Q, model.R, limits=(-model.limit, model.limit))

    def _record(self) -> tuple[Any, LQG, list]:
        rig, old, rng = self.model.rig(self.seed), LQG(self.model, detuning=10), np.random.default_rng([self.seed, 1])
        y, samples = np.zeros(len(self.model.C)), []
        for _ in range(OFFLINE):
            u = old.act() + self.model.dither * rng.normal(size=self.model.B.shape[1])
            samples.append((y, u, y := rig.step(u)[1]))
            old.update(u, y)
        return rig, old, samples

    def run(
        self,
        steps: int,
        ours: bool,
        load: float = 0,
        fault: Fault | None = None,
        strength: float = 1,
        learn: bool = True,
    ) -> Trace:
        rig, old, samples = self._record()
        reference, state, y, rows = LQG(self.model), self.state, samples[-1][2], []
        reference.x = old.x
        for t in range(steps):
            rig.strength = strength if t >= LOAD_AT else 1
            u = np.asarray(self.controller.act(state, y, KEYS[t])) if ours else reference.act()
            output, y_next = rig.step(u + load * (t >= LOAD_AT))
            y_next, status = y_next if fault is None else fault(t, y_next, y, self.model), 0
            if ours:
                state, info = self.controller.update(state, y, u, y_next, learn)
                status = int(info.status)
            else:
                reference.update(u, y_next)
            rows.append((output, u, status))
            y = y_next
        return Trace(*map(np.array, zip(*rows, strict=True)))

    def cost_ratio(self) -> float:
        ours, reference = (self.run(STEPS, each, self.model.load).settled_cost(self.model) for each in (True, False))
        return ours / reference

    def peak_ratio(self, fault: Fault) -> float:
        ours, reference = self.run(FAULT_AT + 150, True, fault=fault), self.run(FAULT_AT + 150, False)
        return abs(ours.outputs[FAULT_AT:]).max() / abs(reference.outputs[FAULT_AT:]).max()

    def after_fourfold_gain(self, learn: bool) -> float:
        ours = self.run(STEPS, True, strength=4, learn=learn)
        return ours.settled_cost(self.model) / self.run(STEPS, False).settled_cost(self.model)


def rigs(names: list[str]) -> None:
    header("rig", "lags", "cost: median", "worst", *(f"peak: {name}" for name in FAULTS), "gain × 4", "frozen")
    for name in names:
        model = MODELS[name]
        benches = [Bench(model, seed) for seed in range(SEEDS)]
        costs, lags = [bench.cost_ratio() for bench in benches], [bench.controller.depth for bench in benches]
        cells = [np.median(costs), max(costs)]
        for kind, fault in FAULTS.items():
            applies = model.is_stable or kind != "stuck"
            cells.append(max(bench.peak_ratio(fault) for bench in benches[:3]) if applies else None)
        cells += [benches[0].after_fourfold_gain(learn) if model.is_stable else None for learn in (True, False)]
        row(name, f"{min(lags)} to {max(lags)}", *("" if cell is None else significant(cell, 2) for cell in cells))


@functools.cache
def commissioned(process: Process, seed: int) -> tuple[Run, Any, Any]:
    run = Run(process, seed)
    with warnings.catch_warnings(action="ignore"):
        return run, *pg.commission(run.log, process.Q, process.R, limits=(-process.limit, process.limit))


def cost_and_share(trouble: Trouble, seed: int, ours: bool) -> tuple[float, float]:
    """The mean cost and the learner's mean share. The PID runs on throughout, and knows nothing of the learner."""
    run, controller, state = commissioned(trouble.process, seed)
    run, errors, inputs, shares = copy.deepcopy(run), [], [], []
    for t in range(trouble.steps):
        y, setpoint = run.y, trouble.setpoint(t)
        u = run.pid(setpoint)
        if ours:
            controller = controller.with_setpoint(setpoint)
            u = np.asarray(controller.act(state, y, KEYS[t], u if trouble.guarded else None))
        y_next = run.step(u, trouble.more_delay * (t >= CHANGE_AT))
        if ours:
            state, _ = controller.update(state, y, u, y_next, not (trouble.frozen and t >= FROZEN_AT))
        if t >= trouble.scored_from:
            errors.append(run.x[: len(y)] - setpoint)
            inputs.append(u)
            shares.append(float(state.share))
    return mean_cost(np.array(errors), np.array(inputs), trouble.process), float(np.mean(shares))


def beside_the_pid() -> None:
    header("rig and trouble", "cost over the PID's: median", "worst", "the learner's mean share")
    for name, trouble in TROUBLES.items():
        ours, pid = (
            np.array([cost_and_share(trouble, seed, each) for seed in range(PID_SEEDS)]) for each in (True, False)
        )
        ratios = ours[:, 0] / pid[:, 0]
        row(name, significant(np.median(ratios), 2), significant(ratios.max(), 2), f"{ours[:, 1].mean():.1f}")


def hand_over() -> None:
    header(
        "plant: supervised / not",
        "always stable, %",
        "99th percentile of the peak ‖x‖",
        "median gap",
        "the fall-back's",
    )
    for name in ("boeing747", "uav"):
        plant, Q, R = pg.named_plant(name)
        known, learner = np.asarray(pg.solve_riccati(plant.A, plant.B, 0.01 * Q, R).K), pg.AdaptiveLQR(Q, R)
        studies = [
            pg.monte_carlo(plant, each, 10_000, 400, gain=known, progress=False)
            for each in (pg.Supervised(learner, known), learner)
        ]
        gap = pg.lqr_cost(known, plant.A, plant.B, Q, R) / np.trace(pg.solve_riccati(plant.A, plant.B, Q, R).P) - 1
        figures = [
            (100 * study.always_stable.mean(), np.quantile(study.peak_state, 0.99), np.median(study.gap))
            for study in studies
        ]
        row(
            f"`{name}`",
            *(" / ".join(significant(value, 3) for value in pair) for pair in zip(*figures, strict=True)),
            significant(float(gap), 3),
        )


if __name__ == "__main__":
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    pg.use_compilation_cache()
    tables = {"pid": beside_the_pid, "hand-over": hand_over}
    chosen = sys.argv[1:] or [*MODELS, *tables]
    if names := [name for name in chosen if name not in tables]:
        rigs(names)
    for name in chosen:
        if name in tables:
            tables[name]()
