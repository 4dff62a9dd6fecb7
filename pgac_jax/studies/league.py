"""The league: the study that ships with the package."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..atomic import PathLike
from ..engine.cluster.launchers import current_team
from .own import Method
from .runner import run_on
from .study_file import StudyFile, load, study_of
from .summary import Row

if TYPE_CHECKING:
    from distributed import Client

FILE = Path(__file__).with_name("league.toml")


def run_league(
    out: PathLike,
    *,
    rules: Mapping[str, Method] | None = None,
    plants: Sequence[str] | None = None,
    trials: int = 500,
    steps: int = 500,
    progress: bool = True,
    client: "Client | None" = None,
) -> list[Row]:
    """Run every method on every named plant into the folder `out`, and return the rows of `summary.csv`.

    Args:
        out, rules, progress, client: as in `run_study`. In a folder that holds the league, only new methods run.
        plants: some of `PLANT_NAMES`; by default all.
        trials, steps: of each method on each plant.

    The first run compiles for a minute or so for each size of plant.

    >>> rows = pg.run_league("league", plants=["uav"], rules={"halved": pg.Thompson(0.5)})  # doctest: +SKIP
    """
    with current_team() if client is None else contextlib.nullcontext(client) as cluster:
        return run_on(cluster, read_league(plants, trials, steps), out, rules, progress)


def read_league(plants: Sequence[str] | None, trials: int, steps: int) -> StudyFile:
    top = load(FILE)[0].replaced(trials=trials, steps=steps)
    if plants is not None:
        top = top.replaced(plant={"name": plants if isinstance(plants, str) else list(plants)})
    return study_of(top)
