"""Tuning a controller's settings by differentiating through the closed loop."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from ..control.adaptive import PROBING_SHARE
from ..control.base import Controller
from ..control.rules import Hewer
from ..control.schedules import InverseSqrt, stored
from ..control.tracking import Tracking
from ..display.progress import progress_bar
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..simulation.closed_loop import check_trial
from ..simulation.plants import Plant
from ..simulation.simulate import simulate
from .monte_carlo import Study, monte_carlo

SETTINGS = ("step", "regularization", "probing", "forgetting")
_CHECK_EVERY = 5
_CLIP = 1.0  # on one trial's gradient, in log cost per log setting


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """The tuned `controller`, and studies `before` and `after` on the same trials, which the tuning never saw."""

    controller: Controller
    initial: dict[str, np.ndarray]  # each tuned number; for `inverse_sqrt`, its scale
    tuned: dict[str, np.ndarray]
    history: np.ndarray  # the mean cost of each iteration's batch
    before: Study
    after: Study


def tune(
    plant: Plant,
    controller: Controller,
    trials: int = 2000,
    steps: int = 980,
    offline_steps: int = 20,
    seed: int = 0,
    gain: Numbers | None = None,
    *,
    settings: Sequence[str] | None = None,
    iterations: int = 40,
    batch: int = 64,
    optimizer: optax.GradientTransformation | None = None,
    progress: bool = True,
) -> Tuning:
    """Lower the mean cost of the study that `monte_carlo` would run with these arguments.

    Each iteration differentiates `batch` new trials in the logarithms of the settings, and clips each
    trial's gradient so that one burst cannot steer. The result is the iterate that does best in that
    study; `before` and `after` use the next seed.

    Args:
        settings: some of "step", "regularization", "probing" and "forgetting". The default is each that
            is a positive number or an `inverse_sqrt`, and forgetting only if it is below 1.
        optimizer: the default is `optax.adam(0.1)`.
    """
    gain = check_trial(plant, controller, steps, offline_steps, gain)
    iterations, batch = inputs.whole_number("iterations", iterations, 1), inputs.whole_number("batch", batch, 1)
    if _has_setpoint(controller):
        raise ValueError(
            "the cost is measured from zero, so tuning would reward missing the set point; tune with setpoint=0"
        )
    start = _with_explicit_probing(controller)
    initial = _tunable(start, settings)
    optimizer = optax.adam(0.1) if optimizer is None else optimizer

    def study(controller: Controller, seed: int) -> Study:
        return monte_carlo(plant, controller, trials, steps, offline_steps, seed, gain, progress=False)

    free: Any = {name: _to_free(name, value) for name, value in initial.items()}
    costs = study(_with_settings(start, free), seed).mean_cost
    # Where failed trials swamp the mean from the start, it could rank nothing, so each counts as merely bad.
    bad = 10 * np.median(costs)
    ceiling = bad if costs.mean() > bad else np.inf
    candidates, state, history = [free], optimizer.init(free), []
    with progress_bar("tune", iterations, progress, "iterations") as advance:
        for iteration in range(1, iterations + 1):
            keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), 2**32 - iteration), batch)
            cost, gradient = _cost_and_gradient(free, plant, start, keys, gain, steps, offline_steps)
            change, state = optimizer.update(gradient, state, free)
            free = optax.apply_updates(free, change)
            history.append(float(cost))
            if iteration % _CHECK_EVERY == 0 or iteration == iterations:
                candidates.append(free)
            advance(1)

    # A gradient cannot see a trial fail, so one setting may have gone too far while the others did well.
    candidates += [free | {name: candidates[0][name]} for name in free]
    best = min(
        candidates, key=lambda free: np.minimum(study(_with_settings(start, free), seed).mean_cost, ceiling).mean()
    )
    tuned, fresh = _with_settings(start, best), (seed + 1) % 2**32
    return Tuning(
        controller=tuned,
        initial={name: np.asarray(value) for name, value in initial.items()},
        tuned={name: np.asarray(_number(name)(tuned)) for name in initial},
        history=np.array(history),
        before=study(controller, fresh),
        after=study(tuned, fresh),
    )


@jax.jit(static_argnums=(5, 6))
def _cost_and_gradient(
    free: Any, plant: Plant, controller: Controller, keys: PRNGKeyArray, gain: Any, steps: int, offline_steps: int
) -> tuple[Array, Any]:
    def cost(free: Any, key: PRNGKeyArray) -> tuple[Array, Array]:
        value = simulate(plant, _with_settings(controller, free), key, steps, offline_steps, gain).mean_cost
        return value, value

    # Forward mode: there are few settings, and nothing has to be stored along the trial.
    slopes, costs = jax.vmap(jax.jacfwd(cost, has_aux=True), (None, 0))(free, keys)
    typical = jnp.nanmedian(jnp.where(jnp.isfinite(costs), costs, jnp.nan))
    gradient = jax.tree.map(lambda slope: jnp.clip(jnp.nan_to_num(slope / typical), -_CLIP, _CLIP).mean(0), slopes)
    return costs.mean(), gradient


def _has_setpoint(controller: Any) -> bool:
    if isinstance(controller, Tracking):
        return callable(controller.setpoint) or bool(jnp.nan_to_num(controller.setpoint).any())
    return controller is not controller._core and _has_setpoint(controller.controller)


def _with_explicit_probing(controller: Controller) -> Controller:
    """The offline inputs of a simulation have unit size, so the default probing is close to this number."""
    if controller._core.probing is not None:
        return controller
    return eqx.tree_at(
        lambda c: c._core.probing, controller, stored(np.array(PROBING_SHARE)), is_leaf=lambda x: x is None
    )


def _number(name: str) -> Callable[[Controller], Any]:
    def find(controller: Controller) -> Any:
        value = getattr(controller._core.rule if name == "step" else controller._core, name, None)
        return value.scale if isinstance(value, InverseSqrt) else value

    return find


def _tunable(controller: Controller, names: Sequence[str] | None) -> dict[str, Array]:
    def is_tunable(name: str) -> bool:
        value = _number(name)(controller)
        if not isinstance(value, jax.Array) or (name == "step" and isinstance(controller._core.rule, Hewer)):
            return False
        return bool(jnp.isfinite(_to_free(name, value)).all())

    names = [name for name in SETTINGS if is_tunable(name)] if names is None else names
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in SETTINGS:
            raise ValueError(f"there is no setting {name!r} to tune; choose from {', '.join(SETTINGS)}")
        if not is_tunable(name):
            start = "a value below 1" if name == "forgetting" else "a positive number or an inverse_sqrt"
            raise ValueError(f"{name} cannot be tuned in this controller; give it {start} to start from")
    if not names:
        raise ValueError("there is nothing to tune; give step, regularization or probing a positive number")
    return {name: _number(name)(controller) for name in names}


def _to_free(name: str, value: Array) -> Array:
    return jax.scipy.special.logit(value) if name == "forgetting" else jnp.log(value)


def _with_settings(controller: Controller, free: dict[str, Array]) -> Controller:
    for name, value in free.items():
        controller = eqx.tree_at(
            _number(name), controller, jax.nn.sigmoid(value) if name == "forgetting" else jnp.exp(value)
        )
    return controller
