"""The controllers of a study file."""

import inspect
import itertools
import math
from typing import Any, NamedTuple

from ..control.protocol import Controller
from ..control.schedules import inverse_sqrt
from ..control.settings import numbers
from ..learner.adaptive import AdaptiveLQR
from ..learner.baselines.episodic import Episodic
from ..learner.baselines.noise import Early, Fading
from ..learner.baselines.optimistic import Optimistic
from ..learner.baselines.reward_biased import RewardBiased
from ..learner.baselines.thompson import Thompson
from ..learner.prior import Prior
from ..learner.probing import AsNeeded
from ..learner.rules import Direct, GaussNewton, Hewer, Indirect, Natural, OneShot
from ..logs.text import blamed, fold
from .problems import Problem
from .values import Table

RULES: dict[str, Any] = {
    "indirect": Indirect,
    "direct": Direct,
    "natural": Natural,
    "gauss-newton": GaussNewton,
    "hewer": Hewer,
    "one-shot": OneShot,
    "episodic": Episodic,
    "thompson": Thompson,
    "optimistic": Optimistic,
    "reward-biased": RewardBiased,
}
_OF_RULES = ("step", "scale", "bias", "normalize")
SETTINGS = ("rule", *_OF_RULES, "regularization", "probing", "forgetting", "window", "safeguard", "Q", "R", "prior")
_SCHEDULE = ("inverse_sqrt", "fading", "early", "steps")
_PRIOR = ("A", "B", "nominal", "samples", "state_std", "input_std", "noise_std")
MOST_VARIANTS = 10_000


class Variant(NamedTuple):
    """One controller on one plant, with one value from each of its sweeps."""

    name: str
    settings: dict[str, Any]  # as written, in plain numbers
    controller: Controller
    problem: Problem
    chunks: str = ""  # the name under which a folder keeps its trials


def read_variants(table: Table, problem: Problem, shared: dict[str, Any], room: int) -> list[Variant]:
    """`shared` holds the settings that the file gives every controller."""
    sweeps = {
        key: table.sweep(key, key == "step", _PRIOR if key == "prior" else _SCHEDULE)
        for key in SETTINGS
        if key in table
    }
    if math.prod(len(values) for values, _ in sweeps.values()) > room:
        raise ValueError(f"the sweeps give more than {MOST_VARIANTS:,} controllers; split the study")
    variants = []
    for values in itertools.product(*(values for values, _ in sweeps.values())):
        settings = shared | read_settings(Table(dict(zip(sweeps, values, strict=True)), table.where, SETTINGS))
        name = table.text("name", None)
        shown = [key for key, (_, swept) in sweeps.items() if swept and (name or key != "rule")]
        parts = [name or settings.get("rule", "default"), *(f"{key}={spelt(settings[key])}" for key in shown)]
        variants.append(Variant(" ".join(parts), settings, AdaptiveLQR(**arguments_of(settings, problem)), problem))
    return variants


def read_settings(table: Table) -> dict[str, Any]:
    def read(key: str) -> Any:
        value = table.content[key]
        if key == "rule":
            return table.choice(key, tuple(RULES))
        if key in ("safeguard", "normalize"):
            return table.boolean(key)
        if key == "window":
            return table.integer(key, 1)
        if key == "probing" and isinstance(value, str):
            if fold(value) != "as-needed":
                raise ValueError(f'probing must be "as-needed", a schedule or numbers without quotes, but is {value!r}')
            return "as-needed"
        if key == "prior" or (isinstance(value, dict) and key in ("step", "regularization", "probing")):
            keys = _PRIOR if key == "prior" else _SCHEDULE
            inner = table.table(key, keys)
            with blamed(f"{key}:"):
                return {k: inner.boolean(k) if k == "nominal" else inner.numbers(k) for k in keys if k in inner}
        return table.numbers(key)

    return {key: read(key) for key in SETTINGS if key in table}


def arguments_of(settings: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """Those of `AdaptiveLQR`."""
    arguments: dict[str, Any] = {"Q": problem.Q, "R": problem.R}
    for key, value in settings.items():
        with blamed(f"{key}:"):
            if isinstance(value, dict):
                value = _prior(value, problem) if key == "prior" else _schedule(value)
            arguments[key] = AsNeeded() if value == "as-needed" else value
    of_rule = {key: arguments.pop(key) for key in _OF_RULES if key in arguments}
    for key in of_rule:
        *others, last = takers = [
            name for name, rule in RULES.items() if key in inspect.signature(rule.__init__).parameters
        ]
        if arguments.get("rule") not in takers:
            raise ValueError(f"{key} needs a rule that has one: {', '.join(others)}{' or ' * bool(others)}{last}")
    if "rule" in arguments:
        arguments["rule"] = RULES[arguments["rule"]](**of_rule)
    return arguments


def _schedule(written: dict[str, Any]) -> Any:
    match list(written):
        case ["inverse_sqrt"]:
            return inverse_sqrt(written["inverse_sqrt"])
        case ["fading"]:
            return Fading(numbers("fading", written["fading"], vector=True))
        case ["early", "steps"]:
            return Early(numbers("early", written["early"], vector=True), numbers("steps", written["steps"]))
    raise ValueError("a schedule is { inverse_sqrt = ... }, { fading = ... } or { early = ..., steps = ... }")


def _prior(written: dict[str, Any], problem: Problem) -> Prior:
    arguments = dict(written)
    nominal = arguments.pop("nominal", False)
    if ("A" in arguments, "B" in arguments) != (not nominal, not nominal):
        raise ValueError("give either A and B, or nominal = true for the plant's own matrices before any perturbation")
    if nominal:
        if problem.nominal is None:
            raise ValueError("random plants have no nominal model; give A and B")
        arguments |= {"A": problem.nominal.A, "B": problem.nominal.B}
    return Prior(**arguments)


def spelt(value: Any, digits: int = 12) -> str:
    """A setting as a study file would spell it."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {spelt(entry, digits)}' for key, entry in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(spelt(entry, digits) for entry in value)}]"
    return str(value).lower() if isinstance(value, bool | str) else f"{value:.{digits}g}"
