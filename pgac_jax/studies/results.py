"""What a finished study leaves in its folder: the tables, the per-trial arrays and the figures."""

import dataclasses
import inspect
import itertools
from functools import partial
from pathlib import Path
from typing import Any

from ..atomic import write_text
from ..display.curves import Curves, draw_curves, draw_sweep
from ..engine.experiment import Experiment
from ..engine.study import Study, curves_of, ends_of, times_of
from ..engine.summary import Row, difference, regret_statistics, statistics
from ..storage.arrays import write_arrays
from ..storage.figure_files import save_figure
from .controllers import RULES, spelt
from .folder import StudyFolder
from .migration import with_regret
from .study_file import StudyFile
from .summary import as_csv
from .summary_plot import draw_summary

_MOST_DRAWN = 60
_MOST_CURVES = 12  # controllers, and plants
_MOST_PAIRED = 30
_FIGURES = {"curves": ("gap", "cost"), "regret": ("mean regret", "median regret")}


def write_results(spec: StudyFile, experiments: list[Experiment], folder: StudyFolder) -> list[Row]:
    """One controller's curves are in memory at a time. The summary comes last, so it marks a finished run."""
    rows: list[Row] = []
    pairs: list[Row] = []
    curves: dict[str, dict[str, Curves]] = {}
    sweeps: dict[str, dict[float, dict[str, Curves]]] = {}
    t = None
    (folder.path / "trials").mkdir(exist_ok=True)
    runs = zip(spec.variants, experiments, strict=True)
    for place, (plant, group) in enumerate(itertools.groupby(runs, lambda run: run[0].problem.label)):
        earlier: dict[str, Study] = {}
        for variant, experiment in group:
            upgrade = partial(with_regret, experiment=experiment)
            study = experiment.study(folder.collect(variant.chunks, spec.trials, upgrade))
            arrays = {name: value for name, value in vars(study).items() if value is not None}
            write_arrays(folder.path / "trials" / f"{len(rows) + 1}.npz", arrays)
            settings = _rule_and_step(variant.settings)
            regret = regret_statistics(study, next(iter(earlier.values()), None))
            rows.append({"name": variant.name, **settings, **statistics(study), "plant": plant, **regret})
            if study.curve_steps is not None and max(place, len(earlier)) < _MOST_CURVES:
                t = times_of(study)
                curves.setdefault(plant if spec.problems[1:] else "", {})[variant.name] = curves_of(study)
            if variant.problem.sweep and len(earlier) < _MOST_CURVES:
                label, noise = variant.problem.sweep
                sweeps.setdefault(label, {}).setdefault(noise, {})[variant.name] = ends_of(study)
            if len(earlier) < _MOST_PAIRED:
                for name, other in earlier.items():
                    pairs.append({"plant": plant, "name": variant.name, "other": name, **difference(study, other)})
                earlier[variant.name] = dataclasses.replace(study, **{k: None for k, a in arrays.items() if a.ndim > 1})

    def save(name: str, figure: Any) -> None:
        save_figure(figure, folder.path / f"{name}.png", folder.path / f"{name}.pdf")

    save("summary", draw_summary(rows[:_MOST_DRAWN]))
    if t is not None:
        for name, quantities in _FIGURES.items():
            save(name, draw_curves(curves, t, quantities))
    if sweeps:
        save("sweep", draw_sweep(dict(itertools.islice(sweeps.items(), _MOST_CURVES)), spec.steps, "noise_std"))
    if pairs:
        write_text(folder.path / "paired.csv", as_csv(pairs))
    _remove_stale(folder.path, len(rows), bool(pairs))
    write_text(folder.path / "summary.csv", as_csv(rows))
    return rows


def _rule_and_step(settings: dict[str, Any]) -> Row:
    rule = settings.get("rule", "")
    step = inspect.signature(RULES[rule].__init__).parameters.get("step") if rule else None
    return {"rule": rule, "step": spelt(settings.get("step", "" if step is None else step.default))}


def _remove_stale(folder: Path, rows: int, has_pairs: bool) -> None:
    """What an earlier run wrote about methods of the user's that this one lacks. Their chunks stay."""
    for file in (folder / "trials").glob("*.npz"):
        if file.stem.isdecimal() and int(file.stem) > rows:
            file.unlink()
    if not has_pairs:
        (folder / "paired.csv").unlink(missing_ok=True)
