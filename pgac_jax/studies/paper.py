"""The paper's experiments, as numbers."""

import time
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..control.schedules import inverse_sqrt
from ..display.figures import BAND
from ..display.progress import progress_bar
from ..display.tables import quantile, share_with_interval
from ..engine.experiment import Experiment
from ..engine.study import Study
from ..learner.adaptive import AdaptiveLQR
from ..learner.estimate import Estimate
from ..learner.rules import Direct, GaussNewton, Indirect, Natural, OneShot, Rule, on_tiles
from ..simulation.catalog import named_plant
from ..simulation.plants import CustomPlant, LinearPlant

FORMAT = 1
OFFLINE_STEPS, STEPS, _RECORD_EVERY = 20, 980, 5
TIMED_STEPS, _TIMED_TRIALS = 500, 256
_FIT_FROM = 200  # the slope is fitted after the transient

# Each column of Table II: the scale of λ for the updates, and for the first gain
COLUMNS = {"unregularised": (0.0, 0.0), "regularised": (0.1, 0.1), "updates_only": (0.1, 0.0)}
PAPER_SECONDS = {"direct": 0.063, "indirect": 0.057, "natural": 0.047, "gauss-newton": 0.049, "one-shot": 0.418}
PAPER_TABLE_II = {
    ("direct", "unregularised"): (0.81, 0.0014),
    ("direct", "regularised"): (0.98, 0.0011),
    ("indirect", "unregularised"): (0.83, 0.0014),
    ("indirect", "regularised"): (0.99, 0.0014),
    ("one-shot", "unregularised"): (0.82, 0.0013),
}


class _Strength(eqx.Module):
    """`inverse_sqrt` with a first value of its own. One type for every column means one compilation per rule."""

    scale: Array
    first: Array

    def __call__(self, count: Array) -> Array:
        return jnp.where(count == 0, self.first, inverse_sqrt(self.scale)(count))


class _Dynamics(eqx.Module):
    A: Array
    B: Array

    def __call__(self, x: Array, u: Array, t: Array) -> Array:
        return self.A @ x + self.B @ u


@on_tiles
class _OneOf(Rule):
    """Rules without a state, of which a number picks one, so that they share a compilation."""

    rules: tuple[Rule, ...]
    choice: Array

    def update(self, estimate: Estimate, gain: Array, state: Any) -> tuple[Array, Any]:
        return jax.lax.switch(self.choice, [partial(rule.update, estimate, gain, state) for rule in self.rules])


def _sharing(rules: dict[str, Rule]) -> dict[str, Rule]:
    descents = tuple(rule for rule in rules.values() if rule.needs_stable_gain)
    return rules | {name: _OneOf(descents, jnp.int32(k)) for k, name in zip(range(len(descents)), rules, strict=False)}


def _rules(indirect_step: float) -> dict[str, Rule]:
    return {
        "direct": Direct(0.2),
        "indirect": Indirect(indirect_step),
        "natural": Natural(0.2),
        "gauss-newton": GaussNewton(0.5),
        "one-shot": OneShot(),
    }


def _controller(rule: Rule, column: str) -> AdaptiveLQR:
    _, Q, R = named_plant("laplacian")
    strength = _Strength(*(jnp.asarray(value, float) for value in COLUMNS[column]))
    return AdaptiveLQR(Q, R, rule, regularization=strength, probing=1.0, safeguard=False)


def run_experiments(trials: int, seed: int) -> dict[str, Any]:
    """The content of `results.json`."""
    plant = named_plant("laplacian")[0]

    def experiment(rule: Rule, column: str) -> Experiment:
        return Experiment(plant, _controller(rule, column), trials, STEPS, OFFLINE_STEPS, seed, None, _RECORD_EVERY)

    # The figures share Table II's first column, but for the indirect rule, whose step differs.
    runs = {
        (name, column): experiment(rule, column) for name, rule in _sharing(_rules(0.2)).items() for column in COLUMNS
    }
    runs["indirect", "figures"] = experiment(_sharing(_rules(0.02))["indirect"], "unregularised")
    table, curves = {name: {} for name in PAPER_SECONDS}, {}
    timed = _timed_experiments(plant, seed)
    for run in (*(runs[name, "unregularised"] for name in PAPER_SECONDS), *timed.values()):
        run.prepare()  # each compiles while the next is traced
    with progress_bar("reproduce", len(runs) * trials) as advance:
        for (name, column), run in runs.items():
            study = run.study(run.run(0, trials, advance))
            if column in COLUMNS:
                table[name][column] = _cell(study, PAPER_TABLE_II.get((name, column)))
            if column in ("unregularised", "figures"):
                curves[name] = _curves(study)
    return {
        "format": FORMAT,
        "trials": trials,
        "seed": seed,
        "table_1": {name: {"seconds": _seconds_per_trial(timed[name]), "paper": PAPER_SECONDS[name]} for name in timed},
        "table_2": table,
        "figures": curves,
    }


def _cell(study: Any, paper: tuple[float, float] | None) -> dict[str, Any]:
    share, low, high = share_with_interval(study.always_stable)
    return {
        "always_stable": share,
        "interval": [low, high],
        "median_gap": float(np.median(study.gap[study.always_stable])) if share else np.nan,
        "paper": paper and dict(zip(("always_stable", "median_gap"), paper, strict=True)),
    }


def _curves(study: Study) -> dict[str, Any]:
    assert study.curve_steps is not None and study.gap_curve is not None and study.cost_curve is not None
    t, gap = OFFLINE_STEPS + study.curve_steps, quantile(study.gap_curve, BAND)
    median = gap[1, t >= _FIT_FROM]
    slope = np.polyfit(np.log(t[t >= _FIT_FROM]), np.log(median), 1)[0] if np.isfinite(median).all() else np.nan
    return {"slope": slope, "quantiles": BAND, "t": t, "gap": gap, "running_cost": quantile(study.cost_curve, BAND)}


def _timed_experiments(plant: LinearPlant, seed: int) -> dict[str, Experiment]:
    """For Table I. A custom plant has no known optimum, so no time goes into judging the gains."""
    bare = CustomPlant(_Dynamics(plant.A, plant.B), *plant.B.shape)
    gain = -0.5 * np.eye(3)  # it stabilises the plant; a trial that has diverged would cost less than one that learns
    sizes = _TIMED_TRIALS, TIMED_STEPS, OFFLINE_STEPS
    return {
        name: Experiment(bare, _controller(rule, "unregularised"), *sizes, seed, gain, None)
        for name, rule in _rules(0.02).items()
    }


def _seconds_per_trial(experiment: Experiment) -> float:
    def seconds() -> float:
        began = time.perf_counter()
        experiment.run(0, experiment.trials)
        return time.perf_counter() - began

    return min(seconds() for _ in range(3)) / experiment.trials
