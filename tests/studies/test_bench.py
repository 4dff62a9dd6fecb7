"""Protocols, several plants, regret and the user's own methods, in study files and folders."""

import csv
import json
import shutil
import tomllib

import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.cli.rules import load_rules
from pgac_jax.studies import league
from pgac_jax.studies.own import with_own
from pgac_jax.studies.study_file import read_study
from pgac_jax.studies.summary import summary_table
from tests.helpers import ROOT, scipy_lqr

FORMAT_1 = ROOT / "tests/release/format_1/with_curves"
OLD = (FORMAT_1.parent / "study.toml").read_text()
A, B, Q, R = np.array([[0.9, 0.3], [0, 1.01]]), np.array([[0.0], [1.0]]), np.diag([1.0, 2.0]), np.array([[0.1]])
MANY = """
offline_steps = 0
[[plant]]
name = ["uav", "laplacian"]
[[plant]]
name = "uav"
perturbation = 0.1
R = 5
protocol.amplitude = 3
[protocol]
gain = { Q = 0.001 }
reset = true
[prior]
nominal = true
[[controller]]
probing = { sweep = ["as-needed", { fading = 2 }, { early = 2, steps = 35 }] }
[[controller]]
rule = "optimistic"
scale = 0.3
prior = { nominal = true, samples = 4 }
"""
OWN = """
import jax.numpy as jnp
import pgac_jax as pg

class Fixed(pg.Controller):
    Q: float
    R: float
    def init(self, data, gain=None):
        return ()
    def act(self, state, x, key):
        return jnp.array([[-0.3, -1.0]]) @ x
    def update(self, state, x, u, x_next):
        return state, None
"""


def read(folder, text):
    (folder / "study.toml").write_text(text)
    return read_study(folder / "study.toml")


def run(folder, text=OLD, **options):
    folder.with_suffix(".toml").write_text(text)
    return pg.run_study(folder.with_suffix(".toml"), folder, **options)


def own(folder, text=OWN):
    (folder / "mine.py").write_text(text)
    return load_rules([f"mine={folder / 'mine.py'}:Fixed"])


def test_every_controller_runs_on_every_plant_under_its_protocol(tmp_path):
    spec = read(tmp_path, MANY)
    assert [problem.label for problem in spec.problems] == ["uav #1", "laplacian", "uav #3"]
    assert [variant.chunks for variant in spec.variants] == [str(number) for number in range(1, 13)]
    plant, third = pg.named_plant("uav")[0], spec.problems[2]
    expected = scipy_lqr(np.asarray(plant.A), np.asarray(plant.B), 0.001 * np.eye(4), 5 * np.eye(2))[1]
    np.testing.assert_allclose(third.protocol.gain, expected, atol=1e-9)
    assert isinstance(third.plant, pg.PlantFamily) and third.protocol.amplitude == 3 and third.protocol.reset
    needed, fading, early, optimist = (variant.controller for variant in spec.variants[8:])
    assert isinstance(needed.probing, pg.AsNeeded) and fading.probing(15) == 1
    assert (early.probing(34), early.probing(35)) == (2, 0)
    assert (optimist.rule.scale, optimist.probing, optimist.prior.samples, needed.prior.samples) == (0.3, 0, 4, 10)
    np.testing.assert_array_equal(needed.prior.A, plant.A)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[prior]\nnominal = true", "", "too few offline samples"),
        ("[prior]\nnominal = true", "[prior]\nsamples = 3", "give either A and B, or nominal"),
        ("[prior]\nnominal = true", "[prior]\nA = 1\nB = 1", "on uav #1: the prior's B must have shape"),
        ('"as-needed"', '"needed"', 'probing must be "as-needed"'),
        (", steps = 35", "", "a schedule is"),
        ("scale", "bias", "bias needs a rule that has one: reward-biased"),
        ('"optimistic"', '"mine.py:Rule"', "unknown rule"),
        ("{ Q = 0.001 }", '"best"', "gain must be a matrix"),
        ("reset = true", "start = [1, 2, 3, 4]", "protocol of laplacian: start must be a number or have 3"),
        ("reset = true", "rest = true", "did you mean 'reset'"),
        ("perturbation = 0.1", "perturbation = -1", "perturbation must be finite and not negative"),
        ('name = "uav"\nperturbation = 0.1', "random = { states = 2, inputs = 1 }", "share no optimal gain"),
        ('name = "uav"\n', "random = { states = 2 }\n", "inputs is missing"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, MANY.replace(old, new))


def test_the_league_has_every_named_plant():
    assert tuple(tomllib.loads(league.FILE.read_text())["plant"]["name"]) == pg.PLANT_NAMES
    rules = {type(variant.controller.rule) for variant in league.read_league(["uav"], 500, 500).variants}
    assert rules > {pg.Episodic, pg.Thompson, pg.Optimistic, pg.RewardBiased}


@pytest.mark.slow
def test_several_plants_give_the_rows_of_each_alone(tmp_path):
    alone = run(tmp_path / "alone")
    both = run(tmp_path / "both", OLD.replace("[plant]", "[[plant]]\nA = [[0.5, 0], [1, 0]]\nB = [1, 0]\n[[plant]]"))
    assert [row | {"plant": "plant 1"} for row in both[2:]] == alone and both[0]["regret"] != alone[0]["regret"]
    assert summary_table(both).count("mean regret") == 2
    first, second = (np.load(tmp_path / f"both/trials/{row}.npz")["quiet_regret"] for row in (3, 4))
    with (tmp_path / "both/paired.csv").open() as file:
        written = float(list(csv.DictReader(file))[1]["regret_difference"])
    assert written == pytest.approx((second - first).mean()) == both[3]["regret_difference"]


@pytest.mark.slow
def test_a_folder_of_format_1_continues_and_reports_the_plain_regret(tmp_path):
    shutil.copytree(FORMAT_1 / "folder", tmp_path / "old")
    more = (FORMAT_1 / "study.toml").read_text().replace("trials = 20", "trials = 50")
    mixed, fresh = run(tmp_path / "old", more), run(tmp_path / "new", more)
    old, new = (np.load(tmp_path / f"{name}/trials/1.npz") for name in ("old", "new"))
    np.testing.assert_allclose(old["regret_curve"], new["regret_curve"], rtol=1e-8, atol=1e-8)
    np.testing.assert_allclose(old["regret"], 50 * (old["mean_cost"] - np.trace(scipy_lqr(A, B, Q, R)[0])))
    assert (mixed[0]["regret_estimator"], fresh[0]["regret_estimator"]) == ("plain", "quiet")
    assert mixed[0]["regret"] == pytest.approx(new["regret"].mean()) and "quiet_regret" not in old
    assert json.loads((tmp_path / "old/study.json").read_text())["format"] == 2


def test_a_folder_refuses_a_study_that_has_lost_its_protocol(tmp_path):
    run(tmp_path / "out", OLD + "[protocol]\namplitude = 2")
    with pytest.raises(ValueError, match="differs in: protocol"):
        run(tmp_path / "out")


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_an_own_controller_joins_a_folder_which_notices_a_change_in_its_code(tmp_path, monkeypatch):
    before = run(tmp_path / "out")
    rows = run(tmp_path / "out", rules=own(tmp_path))
    assert rows[:2] == before and rows[2]["gap_median"] is None and "mine" in summary_table(rows)
    with pytest.warns(UserWarning, match="mine: its code"):
        changed = run(tmp_path / "out", rules=own(tmp_path, OWN.replace("-1.0", "-0.5")))
    assert changed[2]["regret"] > rows[2]["regret"] > 0
    monkeypatch.delattr("pgac_jax.studies.runner.fill_gaps")
    assert run(tmp_path / "out", rules=own(tmp_path, "# a comment\n" + OWN.replace("-1.0", "-0.5"))) == changed
    assert run(tmp_path / "out") == before and not (tmp_path / "out/trials/3.npz").exists()


def test_an_own_rule_gets_the_studys_weights_and_a_mistake_is_named(tmp_path):
    spec = read(tmp_path, OLD)
    slow, fast = with_own(spec, {"slow": pg.Natural(0.1), "fast": pg.Natural})[2:]
    assert slow.chunks != fast.chunks and np.array_equal(slow.controller.Q, Q)
    for method, message in ((pg.AdaptiveLQR(1, 1), "not the study's"), (3, "must be a Rule"), (lambda: 0, "argument")):
        with pytest.raises(ValueError, match=f"mine, on plant 1: .*{message}"):
            with_own(spec, {"mine": method})
    for text, message in (("\nimport nothing", "line 2: ModuleNotFoundError"), ("", "defines no 'Fixed'")):
        with pytest.raises(ValueError, match=message):
            own(tmp_path, text)
    with pytest.raises(ValueError, match="NAME=FILE.py:CLASS"):
        load_rules(["mine.py:Fixed"])
