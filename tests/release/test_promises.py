"""A program written against release f47b990 keeps working, and what it stored opens whole."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import slow
from tests.release import programs

FOLDER = Path(__file__).parent / "f47b990"
RELEASED = json.loads((FOLDER / "interface.json").read_text())
# Changed on purpose: the released rate made rigs oscillate.
NEW_DEFAULTS = {("Tracking", "disturbance_rate")}


def recorded(case):
    with np.load(FOLDER / "results.npz") as results:
        found = {name.rpartition("/")[2]: results[name] for name in results.files if name.startswith(f"{case}/")}
    assert found
    return found


def assert_same(found, expected, tolerance=1e-8):
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, tolerance, tolerance, err_msg=name, strict=True)


def test_the_names_remain():
    assert set(RELEASED["names"]) <= set(pg.__all__) and set(RELEASED["plants"]) <= set(pg.PLANT_NAMES)
    assert {name: pg.Status[name] for name in RELEASED["statuses"]} == RELEASED["statuses"]


def test_every_released_call_still_binds():
    classes = programs.classes()
    for name, released in RELEASED["arguments"].items():
        owner, *method = name.split(".")
        today = programs.signature(functools.reduce(getattr, method, getattr(pg, owner, None) or classes[owner]))
        by_name = {parameter: default for parameter, _, default in today}
        for place, (parameter, kind, default) in enumerate(released):
            if kind == "POSITIONAL_OR_KEYWORD":
                assert today[place][:2] == [parameter, kind], name
            kept = by_name.pop(parameter) == default
            assert kept or default == "required" or (name, parameter) in NEW_DEFAULTS, (name, parameter)
        assert "required" not in by_name.values(), name


def test_results_keep_their_fields():
    classes = programs.classes()
    lost = {name: set(fields) - set(programs.members(classes[name])) for name, fields in RELEASED["fields"].items()}
    assert not {name: fields for name, fields in lost.items() if fields}


def test_commands_keep_their_flags():
    today = programs.flags()
    for command, released in RELEASED["flags"].items():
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


@pytest.mark.parametrize("kind", programs.OWNERS)
def test_a_stored_state_opens_whole_and_continues(kind, tmp_path):
    controller, path = programs.OWNERS[kind], FOLDER / f"{kind}.state"
    state = pg.load_state(path, controller)
    pg.save_state(tmp_path / "again", state)
    with np.load(path) as stored, np.load(tmp_path / "again") as again:
        for name in set(stored.files) - {"header"}:
            np.testing.assert_array_equal(again[name], stored[name], name, strict=True)

    found, expected = programs.continued(controller, state), recorded(f"continued/{kind}")
    if "Tracking" in state.origin:
        # It now takes moving means from its signals, so it learns otherwise from the first update on.
        np.testing.assert_allclose(found["u"][0], expected["u"][0], 1e-8)
        assert (found["count"] == expected["count"]).all() and np.isfinite(found["u"]).all()
        assert abs(found["gain"] - expected["gain"]).max() < 0.2 * abs(expected["gain"]).max()
    else:
        assert_same(found, expected, 1e-4 if kind == "float32" else 1e-8)
