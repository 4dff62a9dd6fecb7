"""The user's own methods in a study. They come from the caller alone, never from a study file."""

import hashlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree

from ..control.protocol import Controller
from ..learner.adaptive import AdaptiveLQR
from ..learner.rules import Rule
from ..linalg import inputs
from ..runtime.loops import is_key
from ..simulation.closed_loop import Setup, check_trial
from .controllers import Variant, arguments_of
from .problems import Problem
from .study_file import StudyFile

Method: TypeAlias = Rule | Controller | optax.GradientTransformation | Callable[..., Any]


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
    return Variant(name, {}, controller, problem, f"own-{_fingerprint(setup, spec.offline_steps)}")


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


def _fingerprint(setup: Setup, offline_steps: int) -> str:
    """Of what the method computes, not of its text: its imports count, its comments do not, and it needs no file."""
    digest = hashlib.sha256(_one_step.lower(setup, jax.random.key(0), offline_steps).as_text().encode())
    for leaf in jax.tree.leaves(setup):
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes())
    return digest.hexdigest()[:16]


@partial(jax.jit, static_argnums=2)
@inputs.broadcasting
def _one_step(setup: Setup, key: PRNGKeyArray, offline_steps: int) -> list[PyTree]:
    trial, t = setup.trial(key, thorough=False), jnp.array([offline_steps])
    begun = trial.offline(offline_steps, setup.gain, setup.protocol)
    return jax.tree.leaves(trial.adapt(begun.world, begun.state, t[0], trial.normals(t)[0]))
