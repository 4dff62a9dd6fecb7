"""Tuning a controller's settings by differentiating through the closed loop."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from ..control.own import as_part
from ..control.part import Part
from ..control.protocol import Controller
from ..control.schedules import InverseSqrt
from ..control.settings import stored
from ..display.progress import progress_bar
from ..learner.adaptive import AdaptiveLQR
from ..learner.probing import DEFAULT_SHARE
from ..learner.rules import Hewer
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..simulation.closed_loop import Setup, check_trial
from ..simulation.family import PlantFamily
from ..simulation.plants import Plant
from ..simulation.protocol import Protocol
from ..simulation.simulate import run_trial
from .monte_carlo import monte_carlo
from .study import Study

SETTINGS = ("step", "regularization", "probing", "forgetting")
_CHECK_EVERY = 5
_CLIP = 1.0  # on one trial's gradient, in log cost per log setting

Tuned = TypeVar("Tuned", bound=Controller | Part)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """The tuned `controller`, and studies `before` and `after` on the same trials, which the tuning never saw."""

    controller: Controller
    initial: dict[str, np.ndarray]  # each tuned number; for `inverse_sqrt`, its scale
    tuned: dict[str, np.ndarray]
    history: np.ndarray  # the mean cost of each iteration's batch
    before: Study
    after: Study

    def __repr__(self) -> str:
        changes = (
            f"{name} {np.round(self.initial[name], 4)} to {np.round(value, 4)}" for name, value in self.tuned.items()
        )
        before, after = (np.mean(np.asarray(study.mean_setpoint_cost)) for study in (self.before, self.after))
        return f"Tuning({', '.join(changes)}; mean cost {before:.4g} to {after:.4g})"


def tune(
    plant: Plant | PlantFamily,
    controller: Controller,
    trials: int = 2000,
    steps: int = 980,
    offline_steps: int = 20,
    seed: int = 0,
    gain: Numbers | None = None,
    *,
    protocol: Protocol | None = None,
    settings: Sequence[str] | None = None,
    iterations: int = 40,
    batch: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> Tuning:
    """Lower the mean cost, about any set point, of the study that `monte_carlo` would run with these arguments.

    Each iteration differentiates `batch` new trials in the logarithms of the settings, and clips each
    trial's gradient so that one burst cannot steer. The result is the iterate that does best in that
    study; `before` and `after` use the next seed.

    Args:
        plant, controller, trials, steps, offline_steps, seed, gain, protocol, progress: as in `monte_carlo`.
        settings: some of "step", "regularization", "probing" and "forgetting". The default is each that
            is a positive number or an `inverse_sqrt`, and forgetting only if it is below 1. Of your own controller
            or rule, name any fields that are positive numbers.
        iterations, batch: the optimiser's steps, and the trials behind each.
        optimizer: the default is `optax.adam(0.1)`.

    Returns:
        The tuned `controller`, the settings `initial` and `tuned`, the `history`, and the studies `before` and `after`.

    >>> plant, controller = pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1, probing=2.0)
    >>> tuning = pg.tune(plant, controller, trials=100, steps=30, iterations=5, batch=4, progress=False)
    >>> print(tuning.tuned["probing"] < 2)
    True
    """
    setup = check_trial(plant, controller, steps, offline_steps, gain, protocol)
    iterations, batch = inputs.whole_number("iterations", iterations, 1), inputs.whole_number("batch", batch, 1)
    start = _with_explicit_probing(controller, setup.protocol)
    initial = _tunable(start, settings)
    optimizer = optax.adam(0.1) if optimizer is None else optimizer

    def study(controller: Controller, seed: int) -> Study:
        return monte_carlo(
            plant, controller, trials, steps, offline_steps, seed, gain, protocol=protocol, progress=False
        )

    def costs_of(free: dict[str, Array]) -> np.ndarray:
        return np.asarray(study(_with_settings(start, free), seed).mean_setpoint_cost)

    free: Any = {name: _to_free(name, value) for name, value in initial.items()}
    costs = costs_of(free)
    # Where failed trials swamp the mean from the start, it could rank nothing, so each counts as merely bad.
    bad = 10 * np.median(costs)
    ceiling = bad if costs.mean() > bad else np.inf
    candidates, state, history = [free], optimizer.init(free), []
    with progress_bar("tune", iterations, progress, "iterations") as advance:
        for iteration in range(1, iterations + 1):
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**32 - iteration), batch)
            cost, gradient = _cost_and_gradient(
                free, setup._replace(controller=as_part(start)), keys, steps, offline_steps
            )
            change, state = optimizer.update(gradient, state, free)
            free = optax.apply_updates(free, change)
            history.append(float(cost))
            if iteration % _CHECK_EVERY == 0 or iteration == iterations:
                candidates.append(free)
            advance(1)

    # A gradient cannot see a trial fail, so one setting may have gone too far while the others did well.
    candidates += [free | {name: candidates[0][name]} for name in free]
    best = min(candidates, key=lambda free: np.minimum(costs_of(free), ceiling).mean())
    tuned, fresh = _with_settings(start, best), (seed + 1) % 2**32
    return Tuning(
        controller=tuned,
        initial={name: np.asarray(value) for name, value in initial.items()},
        tuned={name: np.asarray(_number(name)(tuned)) for name in initial},
        history=np.array(history),
        before=study(controller, fresh),
        after=study(tuned, fresh),
    )


@partial(jax.jit, static_argnums=(3, 4))
def _cost_and_gradient(
    free: dict[str, Array], setup: Setup, keys: PRNGKeyArray, steps: int, offline_steps: int
) -> tuple[Array, dict[str, Array]]:
    def cost(free: dict[str, Array], key: PRNGKeyArray) -> tuple[Array, Array]:
        # A trial that would need the thorough solvers gives no slope. The studies that rank the iterates have them.
        varied = setup._replace(controller=_with_settings(setup.controller, free))
        run, _ = run_trial(None, varied, key, steps=steps, offline_steps=offline_steps, thorough=False)
        return run.mean_setpoint_cost, run.mean_setpoint_cost

    # Forward mode: there are few settings, and nothing has to be stored along the trial.
    slopes, costs = jax.vmap(jax.jacfwd(cost, has_aux=True), (None, 0))(free, keys)
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(costs), costs, jnp.nan))
    gradient = jax.tree.map(lambda slope: jnp.clip(jnp.nan_to_num(slope / typical), -_CLIP, _CLIP).mean(0), slopes)
    return costs.mean(), gradient


def _learner(controller: Controller) -> Any:
    return controller.learner if isinstance(controller, Part) else controller


def _with_explicit_probing(controller: Controller, protocol: Protocol) -> Controller:
    """The default probing is close to this share of the offline inputs' size."""
    if not isinstance(_learner(controller), AdaptiveLQR) or _learner(controller).probing is not None:
        return controller
    probing = stored(DEFAULT_SHARE * np.asarray(protocol.amplitude))
    return eqx.tree_at(lambda c: _learner(c).probing, controller, probing, is_leaf=lambda x: x is None)


def _number(name: str) -> Callable[[Controller], Any]:
    def find(controller: Controller) -> Any:
        learner = _learner(controller)
        value = getattr(learner if hasattr(learner, name) else getattr(learner, "rule", None), name, None)
        return value.scale if isinstance(value, InverseSqrt) else value

    return find


def _tunable(controller: Controller, names: Sequence[str] | None) -> dict[str, Array]:
    def is_tunable(name: str) -> bool:
        value = _number(name)(controller)
        if not eqx.is_inexact_array_like(value) or (
            name == "step" and isinstance(getattr(_learner(controller), "rule", None), Hewer)
        ):
            return False
        return bool(jnp.isfinite(_to_free(name, value)).all())

    names = [name for name in SETTINGS if is_tunable(name)] if names is None else names
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name in ("Q", "R") or (name not in SETTINGS and _number(name)(controller) is None):
            raise ValueError(f"there is no setting {name!r} to tune; choose from {', '.join(SETTINGS)}")
        if not is_tunable(name):
            start = "a value below 1" if name == "forgetting" else "a positive number or an inverse_sqrt"
            raise ValueError(f"{name} cannot be tuned in this controller; give it {start} to start from")
    if not names:
        raise ValueError("there is nothing to tune; give step, regularization or probing a positive number")
    return {name: _number(name)(controller) for name in names}


def _to_free(name: str, value: Array) -> Array:
    return jax.scipy.special.logit(value) if name == "forgetting" else jnp.log(value)


def _with_settings(controller: Tuned, free: dict[str, Array]) -> Tuned:
    for name, value in free.items():
        controller = eqx.tree_at(
            _number(name), controller, jax.nn.sigmoid(value) if name == "forgetting" else jnp.exp(value)
        )
    return controller
