"""Study files: a comparison of controllers on one plant or several, in TOML."""

import dataclasses
import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..atomic import PathLike
from ..linalg import inputs
from ..logs.text import blamed
from ..simulation.closed_loop import check_trial
from ..simulation.plants import LinearPlant
from .controllers import MOST_VARIANTS, SETTINGS, Variant, read_settings, read_variants
from .decoding import decode
from .problems import Problem, read_problems
from .values import Table, distinct

FORMAT = 1
_TABLES = ("plant", "cost", "protocol", "prior", "controller")
_KEYS = ("format", "trials", "steps", "offline_steps", "seed", "record_every", *_TABLES)
_MOST_BYTES = 50_000_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class StudyFile:
    problems: list[Problem]
    variants: list[Variant]  # plant by plant
    shared: dict[str, Any]  # the settings of every controller
    trials: int
    steps: int
    offline_steps: int
    seed: int
    record_every: int | None
    identity: dict[str, Any]  # everything that decides a trial's result, as JSON


def read_study(path: PathLike) -> StudyFile:
    """The whole file, checked; a fault raises `ValueError` with its key."""
    with blamed(f"{path}:"):
        top, doubt = load(Path(path))
        spec = study_of(top)
    names = (name for variant in spec.variants for name in (variant.name, variant.problem.label))
    if doubt and (name := next((name for name in names if not name.isascii()), None)):
        advice = "if that is wrong, save the file as UTF-8"
        warnings.warn(f"{path}: {doubt}, which gives the name {name!r}; {advice}", UnicodeWarning, stacklevel=2)
    return spec


def study_of(top: Table) -> StudyFile:
    problems = read_problems(top)
    trials = top.integer("trials", 1, 2000)
    run: dict[str, Any] = {
        "steps": top.integer("steps", 1, 980),
        "offline_steps": top.integer("offline_steps", 0, 20),
        "seed": top.integer("seed", 0, 0),
        "record_every": top.integer("record_every", 1, None),
    }
    shared = read_settings(Table({"prior": top.content["prior"]}, "", SETTINGS)) if "prior" in top else {}
    variants: list[Variant] = []
    for problem in problems:
        new: list[Variant] = []
        for table in top.tables("controller", ("name", *SETTINGS)):
            with blamed(f"{table.where}, on {problem.label}:" if problems[1:] else f"{table.where}:"):
                for variant in read_variants(table, problem, shared, MOST_VARIANTS - len(variants) - len(new)):
                    check_trial(
                        problem.plant, variant.controller, run["steps"], run["offline_steps"], None, problem.protocol
                    )
                    new.append(variant)
        for variant, name in zip(new, distinct([variant.name for variant in new]), strict=True):
            variants.append(variant._replace(name=name, chunks=str(len(variants) + 1)))
    identity = {
        "precision": np.dtype(inputs.float_dtype()).name,
        **run,
        **({"plants": [problem.identity for problem in problems]} if problems[1:] else problems[0].identity),
        "controllers": [variant.settings for variant in variants if variant.problem is problems[0]],
    }
    return StudyFile(problems=problems, variants=variants, shared=shared, trials=trials, identity=identity, **run)


def read_problem(path: PathLike) -> tuple[LinearPlant, np.ndarray, np.ndarray]:
    """The plant, Q and R alone; the file needs no other section."""
    with blamed(f"{path}:"):
        problem, *others = read_problems(load(Path(path))[0])
        if others or problem.nominal is None:
            raise ValueError("this needs a single plant, with a name or with A and B, and no sweep")
        return problem.nominal, problem.Q, problem.R


def load(path: Path) -> tuple[Table, str | None]:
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
