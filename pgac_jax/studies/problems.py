"""The plants of a study file, each with its weights and its protocol."""

from typing import Any, NamedTuple

import numpy as np

from ..control.settings import numbers
from ..control.weights import checked_weight
from ..linalg import inputs
from ..logs.text import blamed, fold
from ..simulation.catalog import PLANT_NAMES, named_plant
from ..simulation.family import Gaussian, Perturbed, PlantFamily
from ..simulation.plants import Blend, LinearPlant
from ..simulation.protocol import Protocol
from ..solvers.interface import solve_riccati
from .values import Table, distinct

_KEYS = ("name", "A", "B", "noise_std", "random", "perturbation", "switch", "drift", "label", "Q", "R", "protocol")
_PROTOCOL = ("amplitude", "gain", "start", "reset")
_MOST_STATES = 1000  # of a random plant, whose size no text in the file bounds


class Problem(NamedTuple):
    label: str
    plant: LinearPlant | PlantFamily
    nominal: LinearPlant | None  # before any perturbation or change; random plants have none
    Q: np.ndarray
    R: np.ndarray
    protocol: Protocol | None
    identity: dict[str, Any]
    sweep: tuple[str, float] | None = None  # in a sweep of numbers, the label of the whole sweep and this noise_std


def read_problems(top: Table) -> list[Problem]:
    several = isinstance(top.content.get("plant"), list)
    tables = []
    for table in top.tables("plant", _KEYS) if several else [top.table("plant", _KEYS)]:
        names = table.content.get("name")
        tables += [table.replaced(name=name) for name in names] if isinstance(names, list) and names else [table]
    sweeps = [_noise_sweep(table, top, f"plant {number}") for number, table in enumerate(tables, 1)]
    problems = []
    for sweep, label in zip(sweeps, distinct([sweep[0][1].label for sweep in sweeps]), strict=True):
        is_axis = all(isinstance(noise, float) for noise, _ in sweep)
        for noise, problem in sweep:
            shown = label if noise is None else f"{label} noise_std={_spelt(noise)}"
            problems.append(problem._replace(label=shown, sweep=(label, noise) if is_axis else None))
    labels = distinct([problem.label for problem in problems])
    return [problem._replace(label=label) for problem, label in zip(problems, labels, strict=True)]


def _noise_sweep(table: Table, top: Table, unnamed: str) -> list[tuple[Any, Problem]]:
    """A problem for each noise_std, with that value if it is swept."""
    with blamed(f"{table.where}:"):
        values, swept = table.sweep("noise_std", False, ()) if "noise_std" in table else ([], False)
    if not swept:
        return [(None, _problem(table, top, unnamed))]
    tables = [table.replaced(noise_std=value) for value in values]
    problems = [_problem(each, top, unnamed) for each in tables]
    return [(each.numbers("noise_std"), problem) for each, problem in zip(tables, problems, strict=True)]


def _spelt(noise: float | list[float]) -> str:
    return f"[{', '.join(map(_spelt, noise))}]" if isinstance(noise, list) else f"{noise:.12g}"


def _problem(table: Table, top: Table, unnamed: str) -> Problem:
    with blamed(f"{table.where}:"):
        base, weights, label = _base(table)
        plant, identity = _family(table, base)
        label = table.text("label", None) or label or unnamed
    cost = top.table("cost", ("Q", "R"))
    for name, size in zip("QR", base.B.shape, strict=True):
        source = table if name in table else cost
        with blamed(f"{source.where}:" if source is table or table.where == "[plant]" else f"[cost], for {label}:"):
            weight = np.array(source.numbers(name, weights.get(name, ...)))
            checked_weight(name, weight)
            weights[name] = inputs.weight_matrix(name, weight, size)
    identity = {"plant": identity, "cost": {name: weights[name].tolist() for name in "QR"}}
    problem = Problem(label, plant, None if "random" in table else base, weights["Q"], weights["R"], None, identity)
    with blamed(f"the protocol of {label}:"):
        written = top.table("protocol", _PROTOCOL).content | table.table("protocol", _PROTOCOL).content
        return _with_protocol(problem, base, Table(written, "protocol", _PROTOCOL)) if written else problem


def _base(table: Table) -> tuple[LinearPlant, dict[str, Any], str | None]:
    """A plant of the right sizes, and any weights and label that come with it."""
    if ("name" in table) + ("A" in table or "B" in table) + ("random" in table) > 1:
        raise ValueError("give either name, or A and B, or random")
    if "name" in table:
        plant, Q, R = named_plant(name := table.choice("name", PLANT_NAMES))
        return _plant(plant.A, plant.B, table), {"Q": Q, "R": R}, name
    if "random" in table:
        random = table.table("random", ("states", "inputs", "radius"))
        n, m = random.integer("states", 1), random.integer("inputs", 1)
        if max(n, m) > _MOST_STATES:
            raise ValueError(f"a random plant may have {_MOST_STATES:,} states and inputs at most")
        return _plant(np.zeros((n, n)), np.zeros((n, m)), table), {"Q": 1.0, "R": 1.0}, f"random {n}x{m}"
    return _plant(table.numbers("A"), table.numbers("B"), table), {}, None


def _plant(A: Any, B: Any, table: Table) -> LinearPlant:
    noise_std, n = table.numbers("noise_std", 1.0), LinearPlant(A, B).sizes[0]
    if np.ndim(noise_std) == 1 and len(noise_std) != n:
        raise ValueError(
            f"noise_std must be a number or one per state, {n}, but has {len(noise_std)} entries; "
            "to try several values, write noise_std = { sweep = [...] }"
        )
    return LinearPlant(A, B, noise_std)


def _family(table: Table, base: LinearPlant) -> tuple[LinearPlant | PlantFamily, dict[str, Any]]:
    identity = {name: np.asarray(getattr(base, name)).tolist() for name in ("A", "B", "noise_std")}
    if "switch" in table or "drift" in table:
        if len(given := [key for key in ("switch", "drift", "random", "perturbation") if key in table]) > 1:
            raise ValueError(f"give either {given[0]} or {given[1]}")
        with blamed(f"{given[0]}:"):
            plant, change = _changing(table, base)
        return plant, identity | {given[0]: change}
    if "random" in table:
        if "perturbation" in table:
            raise ValueError("perturbation needs a plant to perturb: a name, or A and B")
        radius = table.table("random", ("states", "inputs", "radius")).number("radius", 1.1)
        identity = {"random": [*base.B.shape, radius], "noise_std": identity["noise_std"]}
        return PlantFamily(Gaussian(base, numbers("radius", radius))), identity
    if "perturbation" in table:
        share = table.number("perturbation")
        return PlantFamily(Perturbed(base, numbers("perturbation", share))), identity | {"perturbation": share}
    return base, identity


def _changing(table: Table, base: LinearPlant) -> tuple[LinearPlant, dict[str, Any]]:
    """The plant that switches or drifts from `base` to another, and that change as it is written."""
    if "switch" in table:
        change = table.table("switch", ("at", "A", "B"))
        written = {"at": (stop := change.integer("at", 1))}
        start = stop - 1
    else:
        change = table.table("drift", ("from", "to", "A", "B"))
        written = {"from": (start := change.integer("from", 0, 0)), "to": (stop := change.integer("to", start + 1))}
    if "A" not in change and "B" not in change:
        raise ValueError("give the new A, the new B, or both")
    written |= {name: change.numbers(name, np.asarray(getattr(base, name)).tolist()) for name in "AB"}
    last = LinearPlant(written["A"], written["B"])
    if last.B.shape != base.B.shape:
        raise ValueError(f"the plant must keep its states and inputs, {base.B.shape}, but gets {last.B.shape}")
    times = numbers("from", start), numbers("to", stop)
    return LinearPlant(Blend(base.A, last.A, *times), Blend(base.B, last.B, *times), base.noise_std), written


def _with_protocol(problem: Problem, base: LinearPlant, table: Table) -> Problem:
    settings = {"amplitude": table.numbers("amplitude", 1.0), "start": table.numbers("start", 0.0)}
    settings["reset"] = "reset" in table and table.boolean("reset")
    written, gain = _gain(problem, table) if "gain" in table else (None, None)
    protocol = Protocol(gain=gain, **settings)
    protocol.check(*base.B.shape)
    # The gain counts as it is written, since a solved one could differ in its last digit between machines.
    return problem._replace(protocol=protocol, identity=problem.identity | {"protocol": settings | {"gain": written}})


def _gain(problem: Problem, table: Table) -> tuple[Any, Any]:
    """The warm-up's gain as it is written, and as a matrix."""
    written = table.content["gain"]
    if not isinstance(written, str | dict):
        return (table.numbers("gain"),) * 2
    if isinstance(written, str) and fold(written) != "optimal":
        raise ValueError(f'gain must be a matrix, "optimal" or {{ Q = ..., R = ... }}, but is {written!r}')
    if problem.nominal is None:
        raise ValueError("random plants share no optimal gain; leave gain out, or give a matrix")
    weights = Table({} if isinstance(written, str) else written, "gain", ("Q", "R"))
    Q, R = weights.numbers("Q", problem.Q), weights.numbers("R", problem.R)
    found = solve_riccati(problem.nominal.A, problem.nominal.B, np.array(Q), np.array(R))
    if not found.ok:
        raise ValueError(f"there is no optimal gain: {found.message}")
    return {"Q": Q, "R": R}, found.K
