"""Study files: a comparison of controllers, in TOML."""

import dataclasses
import itertools
import math
import tomllib
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..control.adaptive import AdaptiveLQR
from ..control.rules import Direct, GaussNewton, Hewer, Indirect, Natural, OneShot
from ..control.schedules import inverse_sqrt
from ..control.weights import checked_weight
from ..linalg import inputs
from ..logs.text import blamed
from ..simulation.catalog import PLANT_NAMES, named_plant
from ..simulation.closed_loop import check_trial
from ..simulation.plants import LinearPlant
from ..storage.atomic import PathLike
from .decoding import decode
from .values import Table

FORMAT = 1
RULES: dict[str, Any] = {
    "indirect": Indirect,
    "direct": Direct,
    "natural": Natural,
    "gauss-newton": GaussNewton,
    "hewer": Hewer,
    "one-shot": OneShot,
}
_KEYS = ("format", "trials", "steps", "offline_steps", "seed", "record_every", "plant", "cost", "controller")
_SETTINGS = ("rule", "step", "regularization", "probing", "forgetting", "safeguard", "Q", "R")
_MOST_BYTES = 50_000_000
_MOST_VARIANTS = 10_000


class Variant(NamedTuple):
    """One controller, with one value from each of its sweeps."""

    name: str
    settings: dict[str, Any]  # as written, in plain numbers
    controller: AdaptiveLQR


@dataclasses.dataclass(frozen=True, kw_only=True)
class StudyFile:
    plant: LinearPlant
    variants: list[Variant]
    trials: int
    steps: int
    offline_steps: int
    seed: int
    record_every: int | None
    identity: dict[str, Any]  # everything that decides a trial's result, as JSON


def read_study(path: PathLike) -> StudyFile:
    """The whole file, checked; a fault raises `ValueError` with its key."""
    with blamed(f"{path}:"):
        top, doubt = _load(Path(path))
        plant, Q, R = _problem(top)
        trials = top.integer("trials", 1, 2000)
        run: dict[str, Any] = {
            "steps": top.integer("steps", 1, 980),
            "offline_steps": top.integer("offline_steps", 1, 20),
            "seed": top.integer("seed", 0, 0),
            "record_every": top.integer("record_every", 1, None),
        }
        variants: list[Variant] = []
        for table in top.tables("controller", ("name", *_SETTINGS)):
            with blamed(f"{table.where}:"):
                new = _variants(table, Q, R, _MOST_VARIANTS - len(variants))
                for variant in new:
                    check_trial(plant, variant.controller, run["steps"], run["offline_steps"], None)
            variants += new
        if doubt and (name := next((v.name for v in variants if not v.name.isascii()), None)):
            advice = "if that is wrong, save the file as UTF-8"
            warnings.warn(f"{path}: {doubt}, which gives the name {name!r}; {advice}", UnicodeWarning, stacklevel=2)
        identity = {
            **run,
            "plant": {name: np.asarray(getattr(plant, name)).tolist() for name in ("A", "B", "noise_std")},
            "cost": {"Q": Q.tolist(), "R": R.tolist()},
            "controllers": [variant.settings for variant in variants],
        }
        identity = {"precision": plant.A.dtype.name, **identity}
        return StudyFile(plant=plant, variants=_distinct(variants), trials=trials, identity=identity, **run)


def read_problem(path: PathLike) -> tuple[LinearPlant, np.ndarray, np.ndarray]:
    """The plant, Q and R alone; the file needs no other section."""
    with blamed(f"{path}:"):
        return _problem(_load(Path(path))[0])


def _load(path: Path) -> tuple[Table, str | None]:
    """The file's top table, and any doubt about its encoding."""
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"a study file may have {_MOST_BYTES // 10**6} MB at most")
    text, doubt = decode(path)
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        content = tomllib.loads(text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a"))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = "; use straight quotes" if set(text) & set("“”„‘’") else ""
        advice += f"; {doubt}, so save it as UTF-8" if doubt else ""
        raise ValueError(f"this is not valid TOML: {error}{advice}") from None
    if not content:
        raise ValueError("the file is empty; it needs at least a [plant]")
    if content.get("format", FORMAT) != FORMAT:
        raise ValueError(f"format is {content['format']!r}, and this release reads {FORMAT}; upgrade pgac_jax")
    return Table(content, "", _KEYS), doubt


def _problem(top: Table) -> tuple[LinearPlant, np.ndarray, np.ndarray]:
    table, cost = top.table("plant", ("name", "A", "B", "noise_std")), top.table("cost", ("Q", "R"))
    weights: dict[str, Any] = {}
    with blamed("[plant]:"):
        noise_std = table.numbers("noise_std", 1.0)
        if "name" not in table:
            plant = LinearPlant(table.numbers("A"), table.numbers("B"), noise_std)
        elif "A" in table or "B" in table:
            raise ValueError("give either name, or A and B")
        else:
            plant, weights["Q"], weights["R"] = named_plant(table.choice("name", PLANT_NAMES), noise_std)
    with blamed("[cost]:"):
        for name, size in zip("QR", plant.B.shape, strict=True):
            weight = np.array(cost.numbers(name, weights.get(name, ...)))
            checked_weight(name, weight)
            weights[name] = inputs.weight_matrix(name, weight, size)
    return plant, weights["Q"], weights["R"]


def _variants(table: Table, Q: np.ndarray, R: np.ndarray, room: int) -> list[Variant]:
    sweeps = {key: table.sweep(key, plain_list=key == "step") for key in _SETTINGS if key in table}
    if math.prod(len(values) for values, _ in sweeps.values()) > room:
        raise ValueError(f"the sweeps give more than {_MOST_VARIANTS:,} controllers; split the study")
    variants = []
    for values in itertools.product(*(values for values, _ in sweeps.values())):
        settings = _settings(Table(dict(zip(sweeps, values, strict=True)), table.where, _SETTINGS))
        name = table.text("name", None)
        shown = [key for key, (_, swept) in sweeps.items() if swept and (name or key != "rule")]
        parts = [name or settings.get("rule", "default"), *(f"{key}={spelt(settings[key])}" for key in shown)]
        variants.append(Variant(" ".join(parts), settings, _controller(settings, Q, R)))
    return variants


def _settings(table: Table) -> dict[str, Any]:
    readers = {"rule": lambda key: table.choice(key, tuple(RULES)), "safeguard": table.boolean}
    readers |= dict.fromkeys(("step", "regularization", "probing"), table.schedule)
    return {key: readers.get(key, table.numbers)(key) for key in _SETTINGS if key in table}


def _controller(settings: dict[str, Any], Q: np.ndarray, R: np.ndarray) -> AdaptiveLQR:
    arguments: dict[str, Any] = {"Q": Q, "R": R}
    for key, value in settings.items():
        with blamed(f"{key}:"):
            arguments[key] = inverse_sqrt(value["inverse_sqrt"]) if isinstance(value, dict) else value
    step = [arguments.pop("step")] if "step" in arguments else []
    if step and arguments.get("rule") in (None, "hewer", "one-shot"):
        raise ValueError("step needs a rule that has one: indirect, direct, natural or gauss-newton")
    if "rule" in arguments:
        arguments["rule"] = RULES[arguments["rule"]](*step)
    return AdaptiveLQR(**arguments)


def _distinct(variants: list[Variant]) -> list[Variant]:
    """Namesakes get their row number."""
    names = [variant.name for variant in variants]
    shared = {name for name in names if names.count(name) > 1}
    return [v._replace(name=f"{v.name} #{row}") if v.name in shared else v for row, v in enumerate(variants, 1)]


def spelt(value: Any, digits: int = 12) -> str:
    """A setting as a study file would spell it."""
    if isinstance(value, dict):
        return f"{{ inverse_sqrt = {spelt(value['inverse_sqrt'], digits)} }}"
    if isinstance(value, list):
        return f"[{', '.join(spelt(entry, digits) for entry in value)}]"
    return str(value).lower() if isinstance(value, bool | str) else f"{value:.{digits}g}"
