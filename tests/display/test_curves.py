"""Figures of made-up trials, of which some fail."""

import io

import numpy as np
import pytest

from pgac_jax.display.curves import draw_curves, draw_sweep
from pgac_jax.display.outcomes import draw_outcomes
from pgac_jax.display.tables import percentage
from pgac_jax.engine.study import Study, curves_of, ends_of

pytestmark = pytest.mark.filterwarnings("error")
STEPS = np.arange(0, 201, 5)


def study(failing, growth=1e3, dtype=np.float64):
    """Of 100 trials, so many grow by this factor in each record. Beyond 1e60, or 1e19 in float32, they diverge."""
    cost = np.random.default_rng(0).uniform(5, 7, (100, 1)) * np.ones(len(STEPS))
    gap = cost / (50 + STEPS)
    cost[:failing] *= growth ** np.arange(len(STEPS))
    cost[cost > (1e60 if dtype == np.float64 else 1e19)] = gap[:failing, 1:] = np.inf
    regret = np.where(STEPS, cost - 3, 0) * STEPS
    curves = {"gap_curve": gap, "cost_curve": cost, "regret_curve": regret}
    ends = {"gap": gap[:, -1], "mean_cost": cost[:, -1], "regret": regret[:, -1]}
    return Study(
        **{name: values.astype(dtype) for name, values in (curves | ends).items()},
        **dict.fromkeys(("peak_state", "shortened", "fallbacks", "kept", "low_excitation"), np.zeros(100)),
        diverged=np.isinf(cost[:, -1]),
        ends_stable=np.isfinite(gap[:, -1]),
        curve_steps=STEPS,
    )


def drawn(**studies):
    return draw_curves({"": {name: curves_of(each) for name, each in studies.items()}}, STEPS)


def lanes(panel):
    """From the lowest to the highest."""
    return [line for line in panel.lines if line.get_marker() == "^"]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].texts]


@pytest.mark.parametrize(("growth", "dtype"), [(1e3, np.float64), (1e3, np.float32), (10.0, np.float64)])
def test_the_axes_fit_the_methods_that_work_and_a_failure_lies_above_them(growth, dtype):
    figure = drawn(bad=study(67, growth, dtype), rare=study(1, growth, dtype), often=study(30, growth, dtype))
    gap, cost, mean, median = figure.axes
    for panel, top in ((gap, 0.2), (cost, 8), (mean, 900), (median, 900)):
        assert top / 2 < panel.get_ylim()[1] < top
        bad = panel.lines[0]
        assert bad.get_ydata()[-1] > panel.get_ylim()[1] and lanes(panel)[-1].get_color() == bad.get_color()
    assert [len(lanes(panel)) for panel in figure.axes] == [1, 1, 3, 1]
    word = "diverged" if growth > 10 else "end unstable"
    assert legend(figure) == [f"bad (67.0 % {word})", f"rare (1.0 % {word})", f"often (30.0 % {word})"]


@pytest.mark.parametrize("failing", [67, 100])
def test_a_method_that_fails_alone_leaves_no_panel_empty(failing):
    figure = study(failing).plot()
    figure.savefig(io.BytesIO(), dpi=20)
    assert all(lanes(panel) and panel.get_ylim()[1] < 1e4 for panel in figure.axes)
    assert legend(figure) == [f"{failing}.0 % diverged"]


def test_a_gap_that_jumps_and_recovers_is_shown_throughout():
    switched = study(0)
    switched.gap_curve[:, 20:] *= 100
    switched.gap_curve[:, 20:23] = np.inf
    gap, *others = drawn(switched=switched).axes
    assert STEPS[np.isfinite(lanes(gap)[0].get_ydata())].tolist() == [100, 105, 110]
    assert gap.get_xscale() == "linear" and gap.lines[0].get_ydata()[23] < gap.get_ylim()[1]
    assert len(others) == 2 and not any(map(lanes, others))


def test_each_plant_reports_its_own_failures():
    figure = draw_curves({"calm": {"a": curves_of(study(0))}, "rough": {"a": curves_of(study(67))}}, STEPS, ["gap"])
    assert [panel.get_legend().texts[0].get_text() for panel in figure.axes] == ["a", "a (67.0 % diverged)"]


def test_a_sweep_marks_the_points_that_fail():
    plants = {x: {"a": ends_of(study(0)), "b": ends_of(study(failing))} for x, failing in ((2, 67), (0, 0), (1, 1))}
    figure = draw_sweep({"": plants}, 200, "x")
    gap, mean, _, diverged = figure.axes
    np.testing.assert_array_equal(lanes(gap)[0].get_ydata(), [np.nan, np.nan, 1])
    np.testing.assert_array_equal(lanes(mean)[0].get_ydata(), [np.nan, 1, 1])
    np.testing.assert_allclose(diverged.lines[1].get_ydata(), [0, 1, 67])
    assert legend(figure) == ["a", "b (up to 67.0 % diverged)"]


def test_the_spread_of_results_counts_what_it_leaves_out():
    (panel,) = draw_outcomes({"cost": np.array([1, 2, 3, 1e50, np.inf])}, "").axes
    assert panel.get_xlabel() == "cost (2 off scale)" and panel.lines[0].get_xydata()[-1].tolist() == [3, 60]


def test_one_failure_in_many_does_not_round_away():
    shares = (0, 1e-5, 0.0005, 0.25, 1 - 1e-4, 1)
    assert list(map(percentage, shares)) == ["0.0 %", "0.001 %", "0.05 %", "25.0 %", "99.99 %", "100.0 %"]
