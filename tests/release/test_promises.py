"""A program written against a release keeps working, and what it stored opens whole."""

import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import slow
from tests.release import later_programs, programs

FIRST, SECOND = (Path(__file__).parent / release for release in ("f47b990", "d713b8e"))
# Changed on purpose: the released rate made rigs oscillate.
NEW_DEFAULTS = {("Tracking", "disturbance_rate")}


@pytest.fixture(params=[FIRST, SECOND], ids=lambda folder: folder.name)
def interface(request):
    return json.loads((request.param / "interface.json").read_text())


def recorded(case, folder=FIRST):
    with np.load(folder / "results.npz") as results:
        found = {name.rpartition("/")[2]: results[name] for name in results.files if name.startswith(f"{case}/")}
    assert found
    return found


def with_status_corrected(found, expected):
    """Release d713b8e said OK while the learner had no share, unless the fall-back was a gain."""
    said_ok = (expected["status"] == pg.Status.OK) & (found["status"] == pg.Status.HANDED_BACK)
    return expected | {"status": np.where(said_ok, found["status"], expected["status"])}


def assert_same(found, expected, tolerance=1e-8):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, tolerance, tolerance, err_msg=name, strict=True)


def test_the_names_remain(interface):
    assert set(interface["names"]) <= set(pg.__all__) and set(interface["plants"]) <= set(pg.PLANT_NAMES)
    assert {name: pg.Status[name] for name in interface["statuses"]} == interface["statuses"]


def test_every_released_call_still_binds(interface):
    classes = programs.classes()
    for name, released in interface["arguments"].items():
        owner, *method = name.split(".")
        today = programs.signature(functools.reduce(getattr, method, getattr(pg, owner, None) or classes[owner]))
        by_name = {parameter: default for parameter, _, default in today}
        for place, (parameter, kind, default) in enumerate(released):
            if kind == "POSITIONAL_OR_KEYWORD":
                assert today[place][:2] == [parameter, kind], name
            kept = by_name.pop(parameter) == default
            assert kept or default == "required" or (name, parameter) in NEW_DEFAULTS, (name, parameter)
        assert "required" not in by_name.values(), name


def test_results_keep_their_fields(interface):
    classes = programs.classes()
    lost = {name: set(fields) - set(programs.members(classes[name])) for name, fields in interface["fields"].items()}
    assert not {name: fields for name, fields in lost.items() if fields}


def test_commands_keep_their_flags(interface):
    today = programs.flags()
    for command, released in interface["flags"].items():
        assert today[command]["arguments"] == released["arguments"]
        assert set(released["options"]) <= set(today[command]["options"])


@pytest.mark.parametrize(
    "way, rule",
    [("simulate", rule) for rule in programs.CONTROLLERS]
    + [(way, "default") for way in ("monte_carlo", "live")]
    + [slow(way, rule) for way in ("monte_carlo", "live") for rule in list(programs.CONTROLLERS)[1:]],
)
def test_seeded_results_stay(way, rule):
    assert_same(programs.WAYS[way](programs.CONTROLLERS[rule]), recorded(f"{way}/{rule}"))


@pytest.mark.parametrize("case", [case if case == "solvers" else slow(case) for case in later_programs.CASES])
def test_later_seeded_results_stay(case):
    found, expected = later_programs.CASES[case](), recorded(case, SECOND)
    assert_same(found, with_status_corrected(found, expected) if case == "live/commissioned" else expected)


def opened_whole(path, controller, tmp_path):
    state = pg.load_state(path, controller)
    pg.save_state(tmp_path / "again", state)
    with np.load(path) as stored, np.load(tmp_path / "again") as again:
        for name in set(stored.files) - {"header"}:
            np.testing.assert_array_equal(again[name], stored[name], name, strict=True)
    return state


@pytest.mark.parametrize("kind", programs.OWNERS)
def test_a_stored_state_opens_whole_and_continues(kind, tmp_path):
    controller = programs.OWNERS[kind]
    state = opened_whole(FIRST / f"{kind}.state", controller, tmp_path)
    found, expected = programs.continued(controller, state), recorded(f"continued/{kind}")
    if "Tracking" in state.origin:
        # It now takes moving means from its signals, so it learns otherwise from the first update on.
        np.testing.assert_allclose(found["u"][0], expected["u"][0], 1e-8)
        assert (found["count"] == expected["count"]).all() and np.isfinite(found["u"]).all()
        assert abs(found["gain"] - expected["gain"]).max() < 0.2 * abs(expected["gain"]).max()
    else:
        assert_same(found, expected, 1e-4 if kind == "float32" else 1e-8)


@pytest.mark.parametrize("kind", [kind if kind == "supervised" else slow(kind) for kind in later_programs.OWNERS])
def test_a_later_state_opens_whole_and_continues(kind, tmp_path):
    controller = later_programs.OWNERS[kind]
    state = opened_whole(SECOND / f"{kind}.state", controller, tmp_path)
    found, expected = programs.continued(controller, state), recorded(f"continued/{kind}", SECOND)
    assert_same(found, with_status_corrected(found, expected) if kind in ("commissioned", "own_inside") else expected)


def test_a_released_state_resumes_with_the_released_rates(tmp_path):
    _, state = pg.commission(SECOND / "commissioned.state", programs.Q, programs.R)
    pg.save_state(tmp_path / "again", state)
    for path in (SECOND / "commissioned.state", tmp_path / "again"):
        tracking = pg.commission(path, programs.Q, programs.R)[0].controller.controller
        assert (tracking.disturbance_rate, tracking.mean_rate) == (0.015, 0.1)


def continued_folder(tmp_path, rules):
    """The chunks of the user's rule that are on disk after 8 trials were raised to 12, and the summary."""
    shutil.copytree(SECOND / "folder", tmp_path / "out")
    (tmp_path / "study.toml").write_text((SECOND / "study.toml").read_text().replace("trials = 8", "trials = 12"))
    rows = pg.run_study(tmp_path / "study.toml", tmp_path / "out", rules=rules, progress=False)
    return sorted(file.stem for file in (tmp_path / "out").glob("chunks/own-*/*.npz")), rows


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_folder_continues_with_the_trials_of_a_users_rule(tmp_path):
    chunks, rows = continued_folder(tmp_path, later_programs.RULES)
    assert chunks == ["0-8", "0-8", "8-12"]
    fresh = pg.run_study(tmp_path / "study.toml", tmp_path / "fresh", rules=later_programs.RULES, progress=False)
    for row, expected in zip(rows, fresh, strict=True):
        assert row == {key: pytest.approx(x, rel=1e-8) if isinstance(x, float) else x for key, x in expected.items()}


def test_a_folder_keeps_but_does_not_use_the_trials_of_a_rule_that_has_changed(tmp_path):
    with pytest.warns(UserWarning, match="mine: its code"):
        assert continued_folder(tmp_path, {"mine": programs.HeavyBall(0.04)})[0] == ["0-12", "0-8"]
