"""`pgac gradcheck`."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ..display.progress import progress_bar
from ..display.tables import table
from ..simulation.catalog import PLANT_NAMES, named_plant, random_plant
from ..simulation.plants import LinearPlant
from ..studies.study_file import read_problem
from ..verification import gradient_check, lqr_check
from ..verification.hard_plants import HARD_PLANTS, hard_plant


def gradcheck(
    plants: Annotated[
        list[str] | None,
        typer.Argument(metavar="[PLANT]...", help=f"A study file, or one of {', '.join(PLANT_NAMES + HARD_PLANTS)}."),
    ] = None,
    random: Annotated[int, typer.Option(min=0, metavar="N", help="How many random plants to add.")] = 0,
    states: Annotated[int, typer.Option(min=1, max=50, metavar="N", help="The states of a random plant.")] = 4,
    inputs: Annotated[int, typer.Option(min=1, max=50, metavar="M", help="The inputs of a random plant.")] = 2,
    seed: Annotated[int, typer.Option(min=0, metavar="S", help="The seed of the plants and gains.")] = 0,
    gradient: Annotated[str | None, typer.Option(metavar="FILE.py:NAME", help="Your gradient(K, A, B, Q, R).")] = None,
    cost: Annotated[str | None, typer.Option(metavar="FILE.py:NAME", help="Its cost, if not the LQR cost.")] = None,
) -> None:
    """Check closed-form gradients against autodiff and central differences.

    With no plant, it checks boeing747, uav and two random plants, and the built-in gradients on three hard plants too.
    It exits with 1 on a mismatch, or if the references disagree among themselves.
    """
    if not plants and not random:
        plants, random = ["boeing747", "uav", *(() if gradient else HARD_PLANTS)], 2
    problems = {name: _problem(name) for name in plants or []}
    problems |= {f"random {k + 1}": random_plant(states, inputs, seed + k) for k in range(random)}
    own: dict[str, Any] = {"gradient": _function("--gradient", gradient), "cost": _function("--cost", cost)}

    checks = {}
    with progress_bar("gradcheck", len(problems), unit="plants") as advance:
        for name, (plant, Q, R) in problems.items():
            checks[name] = lqr_check.gradcheck(plant.A, plant.B, Q, R, seed=seed, **own)
            advance(1)
    rows = [[name, *row] for name, check in checks.items() for row in gradient_check.table_rows(check)]
    rows.append(["tolerance", "", *(f"{value:.1e}" for value in next(iter(checks.values())).tolerances.values()), ""])
    print("Relative error of each gradient, against three references\n")
    print(table(["plant", "gradient", *lqr_check.REFERENCES, "verdict"], rows, labels=2))
    if notes := [f"{name}, {note}" for name, check in checks.items() for note in gradient_check.note_lines(check)]:
        print("", *notes, sep="\n")
    if any(gradient_check.MISMATCH in check.verdicts.values() for check in checks.values()):
        raise ValueError("a gradient does not match its references")
    if undecided := [name for name, check in checks.items() if not check.ok]:
        raise ValueError(
            f"the references disagree among themselves on {', '.join(undecided)}, so they cannot judge the gradient "
            "there; try another --seed, or a better-conditioned realisation"
        )


def _problem(name: str) -> tuple[LinearPlant, Any, Any]:
    if Path(name).suffix:
        return read_problem(name)
    if name not in PLANT_NAMES + HARD_PLANTS:
        raise ValueError(f"there is no plant named {name!r}; choose from {', '.join(PLANT_NAMES + HARD_PLANTS)}")
    return hard_plant(name) if name in HARD_PLANTS else named_plant(name)


def _function(flag: str, place: str | None) -> Callable[..., Any] | None:
    if place is None:
        return None
    file, _, name = place.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"{flag} must be FILE.py:NAME with a file that exists, but got {place!r}")
    function = runpy.run_path(file).get(name)
    if not callable(function):
        raise ValueError(f"{file} defines no function {name!r}")
    return function
