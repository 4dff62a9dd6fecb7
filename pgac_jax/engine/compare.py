"""Several controllers on one plant or several, on common noise."""

import contextlib
import inspect
import math
import numbers
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..control.protocol import Controller
from ..display.curves import draw_curves, draw_sweep
from ..linalg import inputs
from ..runtime.machine import require_memory
from ..simulation.family import PlantFamily
from ..simulation.plants import Plant
from .cluster.job import Job
from .experiment import Experiment
from .monte_carlo import monte_carlo, studies_from
from .study import Study, curves_of, ends_of, import_pandas, times_of
from .summary import Row, regret_statistics, statistics, summary_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 200  # of a curve: about what a panel can show
_FEWEST_POINTS = 5  # these take about as much memory as a trial's other results
_POINT_BYTES = 32  # of a trial's four curves
_CURVE_BYTES = 200_000_000  # for all curves together, unless record_every asks for more


class Comparison(Mapping[Any, Study]):
    """The `Study` of each controller: `found[name]`, or with several plants `found[plant, name]`."""

    def __init__(self, studies: dict[Any, dict[Any, Study]], several: bool, plant_label: str = "plant") -> None:
        self._plants, self._several, self._plant_label = studies, several, plant_label
        self._studies = {
            (plant, name) if several else name: study for plant, each in studies.items() for name, study in each.items()
        }

    def __getitem__(self, key: Any) -> Study:
        if key not in self._studies:
            names = list(next(iter(self._plants.values())))
            plants = f"a plant of {list(self._plants)} and then " * self._several
            raise KeyError(f"there is no study {key!r}; give {plants}a controller of {names}")
        return self._studies[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def __repr__(self) -> str:
        return summary_table(self._rows())

    def to_frame(self) -> Any:
        """A pandas data frame with a row of statistics for each study, as in `summary.csv`."""
        frame = import_pandas().DataFrame(self._rows())
        return frame.set_index(["plant", "name"]) if self._several else frame.drop(columns="plant").set_index("name")

    def plot(self, xlabel: str | None = None) -> "Figure":
        """A figure of the gap, the cost and the regret over time.

        Where the keys of the plants, or else of the controllers, are numbers, it shows the final results against them.

        Args:
            xlabel: what those numbers are.
        """
        first = next(iter(self.values()))
        over_plants = _is_axis(self._plants)
        if not over_plants and not _is_axis(next(iter(self._plants.values()))):
            return draw_curves(self._each(curves_of), times_of(first))
        assert first.conditions is not None
        label = xlabel or (self._plant_label if over_plants else "controller")
        return draw_sweep({"": self._each(ends_of)}, first.conditions.steps, label, over_methods=not over_plants)

    def _each(self, function: Any) -> dict[Any, dict[Any, Any]]:
        return {plant: {name: function(study) for name, study in each.items()} for plant, each in self._plants.items()}

    def _rows(self) -> list[Row]:
        rows = []
        for plant, studies in self._plants.items():
            first = next(iter(studies.values()))
            for name, study in studies.items():
                regret = regret_statistics(study, None if study is first else first)
                rows.append({"name": name, **statistics(study), "plant": plant, **regret})
        return rows


def compare(
    plant: Plant | PlantFamily | Mapping[Any, Plant | PlantFamily],
    controllers: Mapping[Any, Controller],
    **options: Any,
) -> Comparison:
    """Run `monte_carlo` for each controller on each plant. All meet the same noise.

    Args:
        plant: one plant, or a dict of several by name.
        controllers: a dict of them by name. The table gives each one's regret less that of the first.
        options: the other arguments of `monte_carlo`, such as `trials`, `steps` and `client`. Without `record_every`
            the curves get up to 200 points, and fewer where they would take more than 200 MB.

    Returns:
        The studies, as `found[name]` or `found[plant, name]`. `print(found)` gives a table, `found.to_frame()` a
        data frame, and `found.plot()` a figure. Names that are numbers make the figure's axis.

    >>> controllers = {"remembers": pg.AdaptiveLQR(1, 1), "forgets": pg.AdaptiveLQR(1, 1, forgetting=0.7)}
    >>> found = pg.compare(pg.LinearPlant(A=1.1, B=1.0), controllers, trials=100, steps=30)
    >>> found["forgets"].paired(found["remembers"]).mean > 0
    True
    >>> found.plot().savefig("comparison.png")
    """
    several = isinstance(plant, Mapping)
    plants: Mapping[Any, Plant | PlantFamily] = plant if isinstance(plant, Mapping) else {"": plant}
    if not isinstance(controllers, Mapping):
        raise TypeError(
            f'controllers must be a dict by name, as in {{"mine": controller}}, but got {type(controllers).__name__}'
        )
    if not plants or not controllers:
        raise ValueError(f"there is nothing to compare: the dict of {'controllers' if plants else 'plants'} is empty")
    settings = _with_defaults(options)
    trials, steps = (inputs.whole_number(name, settings[name], 1) for name in ("trials", "steps"))
    column_bytes = _POINT_BYTES * trials * len(plants) * len(controllers)
    if (every := settings["record_every"]) is None:
        every = math.ceil(steps / min(max(_CURVE_BYTES // column_bytes - 1, _FEWEST_POINTS), _MOST_POINTS))
    require_memory(column_bytes * (math.ceil(steps / inputs.whole_number("record_every", every, 1)) + 1))
    options["record_every"] = settings["record_every"] = every

    pairs = [(key, name, f"{name}, on {key}" if several else str(name)) for key in plants for name in controllers]
    checked = {name: value for name, value in settings.items() if name in inspect.signature(Experiment).parameters}
    arguments = [checked | {"plant": plants[key], "controller": controllers[name]} for key, name, _ in pairs]
    labels, experiments = [label for _, _, label in pairs], []
    for label, each in zip(labels, arguments, strict=True):
        with _naming(label):
            experiments.append(Experiment(**each))
    if settings["client"] is None:
        found = []
        for key, name, label in pairs:
            with _naming(label):
                found.append(monte_carlo(plants[key], controllers[name], **options))
    else:  # as one job, so that the workers compile different studies side by side
        found = studies_from(settings["client"], Job.travelling(arguments, experiments, labels), settings["progress"])
    studies: dict[Any, dict[Any, Study]] = {key: {} for key in plants}
    for (key, name, _), study in zip(pairs, found, strict=True):
        studies[key][name] = study
    by_noise = _is_axis(plants) and all(_has_noise(each, key) for key, each in plants.items())
    return Comparison(studies, several, "noise_std" if by_noise else "plant")


def _with_defaults(options: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(monte_carlo).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.default is not each.empty}
    if unknown := [name for name in options if name not in defaults]:
        raise TypeError(f"compare has no argument {unknown[0]!r}; it takes those of monte_carlo: {', '.join(defaults)}")
    return defaults | options


@contextlib.contextmanager
def _naming(label: str) -> Iterator[None]:
    """Say which pair an error came from."""
    try:
        yield
    except Exception as error:
        if type(error) in (ValueError, TypeError):
            error.args = (f"{label}: {error}",)
        else:
            error.add_note(f"This came from the study of {label}.")
        raise


def _has_noise(plant: Plant | PlantFamily, noise_std: float) -> bool:
    return isinstance(plant, Plant) and np.allclose(plant.noise_std, float(noise_std), atol=0)


def _is_axis(keys: Iterable[Any]) -> bool:
    are_numbers = [isinstance(key, numbers.Real) and not isinstance(key, bool) and math.isfinite(key) for key in keys]
    return len(are_numbers) > 1 and all(are_numbers)
