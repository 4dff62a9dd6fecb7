"""The results of many trials."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from ..display.curves import Curves, draw_curves
from ..display.figures import BAND, with_failures
from ..display.outcomes import draw_outcomes
from ..display.tables import percent, percentage, quantile, share_with_interval
from .conditions import Conditions
from .intervals import Interval, mean_with_interval

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False, slots=True)
class _Origin:
    """How a study was run. These are slots, so that `vars(study)` holds the arrays alone."""

    engine: str | None = None
    conditions: Conditions | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study(_Origin):
    """NumPy arrays with one row per trial. What needs a true linear model, or was not asked for, is None."""

    gain: np.ndarray | None = None  # the last; NaN if the offline data could not start the controller
    gap: np.ndarray | None = None  # (C(K) − C*) / C* of the last gain; inf if it is unstable
    always_stable: np.ndarray | None = None  # every gain, the first too, stabilises the plant
    ends_stable: np.ndarray | None = None
    mean_cost: np.ndarray  # over the adaptive steps; inf if the trial diverged
    mean_setpoint_cost: np.ndarray | None = None  # the same about the set point
    regret: np.ndarray | None = None  # the adaptive steps' costs, less the optimal mean cost for each
    quiet_regret: np.ndarray | None = None  # has the same mean, and far less noise
    diverged: np.ndarray
    peak_state: np.ndarray  # the largest ‖x‖ from the first adaptive step on
    shortened: np.ndarray  # these four count updates by their status
    fallbacks: np.ndarray
    kept: np.ndarray
    low_excitation: np.ndarray
    gap_curve: np.ndarray | None = None
    cost_curve: np.ndarray | None = None  # the running mean from t = 0, offline steps included
    regret_curve: np.ndarray | None = None
    quiet_regret_curve: np.ndarray | None = None
    curve_steps: np.ndarray | None = None  # the adaptive steps behind each column of the curves

    @property
    def mean_regret(self) -> Interval | None:
        """The `mean`, and `low` and `high` of its 95 % interval, from the quiet regret where there is one."""
        values = self.regret if self.quiet_regret is None else self.quiet_regret
        return None if values is None else mean_with_interval(values)

    @property
    def mean_regret_curve(self) -> Interval | None:
        """The same at each of the `curve_steps`."""
        values = self.regret_curve if self.quiet_regret_curve is None else self.quiet_regret_curve
        return None if values is None else mean_with_interval(values)

    def paired(self, other: "Study") -> Interval:
        """This study's regret less the other's, trial by trial: its `mean`, and `low` and `high` of the 95 % interval.

        Args:
            other: a study with the same plant, protocol, trials, steps, offline steps and seed, so that their common
                noise cancels. Any other raises `ValueError`.

        >>> plant = pg.LinearPlant(A=1.1, B=1.0)
        >>> short, long = (pg.monte_carlo(plant, pg.AdaptiveLQR(1, 1, forgetting=f), 100, 30) for f in (0.7, 1.0))
        >>> short.paired(long).mean > 0
        True
        """
        if not isinstance(other, Study):
            raise TypeError(f"other must be a Study, as monte_carlo returns, but got {type(other).__name__}")
        if self.regret is None or other.regret is None:
            raise ValueError("regret needs a linear plant with plain noise and no delay, whose state is measured")
        if len(self.regret) != len(other.regret):
            raise ValueError(
                f"paired studies must have the same trials, but have {len(self.regret)} and {len(other.regret)}"
            )
        if self.conditions and other.conditions:
            self.conditions.require_same(other.conditions)
        with np.errstate(invalid="ignore"):
            if self.quiet_regret is None or other.quiet_regret is None:
                return mean_with_interval(self.regret - other.regret)
            return mean_with_interval(self.quiet_regret - other.quiet_regret)

    def to_frame(self, curves: bool = False) -> Any:
        """A pandas data frame with one row per trial. The last gain is in the columns `gain_0_0`, `gain_0_1`, ….

        Args:
            curves: give the curves instead, with one row per trial and recorded step.

        >>> study = pg.monte_carlo(pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1), trials=100, steps=30)
        >>> study.to_frame()[["gap", "regret"]].shape
        (100, 2)
        """
        pandas = import_pandas()
        arrays = {name: value for name, value in vars(self).items() if value is not None and name != "curve_steps"}
        trials = pandas.RangeIndex(len(self.mean_cost), name="trial")
        if not curves:
            columns = {name: value for name, value in arrays.items() if value.ndim == 1}
            if self.gain is not None:
                columns |= {f"gain_{i}_{j}": self.gain[:, i, j] for i, j in np.ndindex(self.gain.shape[1:])}
            return pandas.DataFrame(columns, trials)
        if self.curve_steps is None:
            raise ValueError("this study has no curves; run it with record_every")
        columns = {name.removesuffix("_curve"): value.ravel() for name, value in arrays.items() if value.ndim == 2}
        return pandas.DataFrame(
            columns, pandas.MultiIndex.from_product([trials, self.curve_steps], names=["trial", "step"])
        )

    def plot(self) -> "Figure":
        """A figure of the curves, or without `record_every` of how the trials' results are spread.

        >>> study = pg.monte_carlo(pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1), trials=100, steps=30)
        >>> study.plot().savefig("study.png")
        """
        if self.curve_steps is None:
            outcomes = {"gap": self.gap, "mean cost": self.mean_cost, "regret": self.regret}
            return draw_outcomes(outcomes, with_failures("", *_failures(self)))
        return draw_curves({"": {"": curves_of(self)}}, times_of(self))

    # By name, where the base's would go by position and misread a study that an earlier release pickled.
    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__init__(**state)

    def __repr__(self) -> str:
        lines = {
            "always stable": None if self.always_stable is None else percent(*share_with_interval(self.always_stable)),
            "diverged": f"{self.diverged.sum():,} ({percentage(self.diverged.mean())})",
            "median gap": None if self.gap is None else f"{quantile(self.gap, 0.5):.4g}",
            "mean cost": f"{self.mean_cost.mean(dtype=float):.4g}",
            "mean regret": self.mean_regret,
            "curves": None if self.curve_steps is None else f"{len(self.curve_steps):,} points",
        }
        shown = (f"  {name:<15}{text}" for name, text in lines.items() if text is not None)
        return "\n".join([f"Study of {len(self.mean_cost):,} trials", *shown])


def import_pandas() -> Any:
    try:
        import pandas  # pyright: ignore[reportMissingImports]
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas") from None
    return pandas


def times_of(study: Study) -> np.ndarray:
    """The time t of each column of the curves, which counts from the first offline step."""
    assert study.curve_steps is not None
    return study.curve_steps + (study.conditions.offline_steps if study.conditions else 0)


def curves_of(study: Study) -> Curves:
    bands = _bands(study.gap_curve, study.cost_curve, study.regret_curve, study.mean_regret_curve)
    bands["cost"][:, times_of(study) == 0] = np.nan  # a mean over no steps
    return Curves(bands, *_failures(study))


def ends_of(study: Study) -> Curves:
    """The final results, as curves of one point."""
    bands = _bands(study.gap, study.mean_cost, study.regret, study.mean_regret)
    share, low, high = share_with_interval(study.diverged)
    bands["diverged"] = 100 * np.array([low, share, high])
    return Curves({name: band[:, None] for name, band in bands.items()}, *_failures(study))


def _bands(
    gap: np.ndarray | None, cost: np.ndarray | None, regret: np.ndarray | None, mean: Interval | None
) -> dict[str, np.ndarray]:
    spread = {"gap": gap, "cost": cost, "median regret": regret}
    bands = {name: quantile(values, BAND) for name, values in spread.items() if values is not None}
    return bands if mean is None else bands | {"mean regret": np.array([mean.low, mean.mean, mean.high])}


def _failures(study: Study) -> tuple[float, float]:
    """The shares of the trials that diverged, and that did so or end unstable."""
    unstable = study.diverged if study.ends_stable is None else study.diverged | ~study.ends_stable
    return float(study.diverged.mean()), float(unstable.mean())
