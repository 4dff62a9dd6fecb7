"""The user's own methods in a study. They come from the caller alone, never from a study file."""

import secrets
import warnings
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import optax

from ..control.protocol import Controller
from ..engine.experiment import Experiment
from ..engine.identity import fingerprint
from ..learner.adaptive import AdaptiveLQR
from ..learner.rules import Rule
from ..linalg import inputs
from ..simulation.closed_loop import check_trial
from .controllers import Variant, arguments_of
from .folder import StudyFolder
from .problems import Problem
from .study_file import StudyFile

Method: TypeAlias = Rule | Controller | optax.GradientTransformation | Callable[..., Any]
_CHECKED_TRIALS = 8
_UNKNOWN = "unknown-"


def with_own(spec: StudyFile, methods: Mapping[str, Method]) -> list[Variant]:
    """Plant by plant, the file's controllers and then these methods."""
    if not isinstance(methods, Mapping) or not all(isinstance(name, str) and name.strip() for name in methods):
        raise TypeError('rules must map names to methods, as in {"mine": MyRule}')
    for name in methods:
        if any(variant.name == name for variant in spec.variants):
            raise ValueError(f"the study already has a controller named {name!r}; choose another name")
    variants = []
    for problem in spec.problems:
        variants += [variant for variant in spec.variants if variant.problem is problem]
        for name, method in methods.items():
            try:
                variants.append(_variant(name, method, problem, spec))
            except Exception as error:  # the user's code may raise anything
                raise ValueError(f"{name}, on {problem.label}: {describe(error)}") from error
    return variants


def describe(error: Exception) -> str:
    first = str(error).strip().partition("\n")[0]
    return first if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: {first}"


def _variant(name: str, method: Method, problem: Problem, spec: StudyFile) -> Variant:
    controller = _controller(method, problem, spec.shared)
    setup = check_trial(problem.plant, controller, spec.steps, spec.offline_steps, None, problem.protocol)
    weights = setup.controller.weights(len(problem.Q), len(problem.R), inputs.float_dtype(), 0)
    if not all(np.allclose(mine, due, 1e-6, 0) for mine, due in zip(weights, (problem.Q, problem.R), strict=True)):
        raise ValueError("its Q and R are not the study's; give its class, or a function from Q and R to a controller")
    return Variant(name, {}, controller, problem, f"own-{fingerprint(setup, spec.offline_steps) or _unmatched()}")


def _unmatched() -> str:
    """A name for a method that cannot be identified, such as one with a callback. Its trials are never reused."""
    return f"{_UNKNOWN}{secrets.token_hex(6)}"


def _controller(method: Any, problem: Problem, shared: dict[str, Any]) -> Controller:
    if isinstance(method, type) and issubclass(method, Rule):
        method = method()
    elif isinstance(method, type) and issubclass(method, Controller):
        method = method(Q=problem.Q, R=problem.R)  # pyright: ignore[reportCallIssue]
    elif callable(method) and not isinstance(method, type | Rule | Controller):
        method = method(problem.Q, problem.R)
    if isinstance(method, Rule | optax.GradientTransformation):
        return AdaptiveLQR(**arguments_of(shared, problem), rule=method)
    if not isinstance(method, Controller):
        raise TypeError(f"it must be a Rule, a Controller, or a function from Q and R to either, but is {method!r}")
    return method


def take_over_earlier_trials(folder: StudyFolder, variants: list[Variant], experiments: list[Experiment]) -> None:
    """A method's fingerprint changes with the libraries too. Its trials are then kept if a few come out the same."""
    for name, earlier in folder.earlier.items():
        runs = [run for run in zip(variants, experiments, strict=True) if run[0].name == name]
        changed = [(old, *run) for old, run in zip(earlier, runs, strict=False) if old != run[0].chunks]
        known = not any(_UNKNOWN in variant.chunks for variant, _ in runs)
        if known and all(
            folder.may_be_renamed(old, new.chunks) and _repeats(folder, old, e) for old, new, e in changed
        ):
            for old, new, _ in changed:
                folder.copy(old, new.chunks)
        else:
            cause = "its code, its settings or the libraries under it have changed"
            cause = cause if known else "its code calls out to Python, where a change cannot be seen"
            warnings.warn(f"{name}: {cause}, so the trials of its last run here are not used", stacklevel=2)
    folder.record_methods()


def _repeats(folder: StudyFolder, chunks: str, experiment: Experiment) -> bool:
    for start, stop, stored in folder.chunks(chunks, experiment.trials):
        found = experiment.run(start, min(stop, start + _CHECKED_TRIALS))
        tolerance = np.finfo(experiment.plant.dtype).eps ** 0.4
        return stored.keys() == found.keys() and all(
            np.allclose(stored[name][: len(new)], new, tolerance, tolerance**2, equal_nan=True)
            for name, new in found.items()
        )
    return True
