import json
import re

import numpy as np
import pytest

import pgac_jax as pg
from tests.fitting.test_fit import CALM, record, write
from tests.helpers import ROOT, run_python


def test_importing_runs_no_jax_operation_and_loads_no_plotting():
    # With a platform that does not exist, the first operation would fail.
    code = "import sys, jax, pgac_jax.cli.main; print('matplotlib' in sys.modules, jax.config.jax_enable_x64)"
    assert run_python(code, JAX_PLATFORMS="none", JAX_ENABLE_X64="0").stdout.split() == ["False", "False"]


def test_it_runs_where_the_cache_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "import sys; sys.argv[1:] = ['--version']; import pgac_jax.cli.main as cli; cli.main()"
    assert run_python(code, PGAC_CACHE_DIR=str(tmp_path / "file/cache")).stdout == f"pgac {pg.__version__}\n"


def test_fit_prints_json_plots_and_saves(pgac, tmp_path):
    write(tmp_path / "log.csv", record())
    arguments = [
        "--inputs",
        "u1,U2",
        "--states",
        "3,4,5",
        "--q",
        "1,2,3",
        "--plot",
        "fit.png",
        "--save",
        "state",
        "--commission",
        "rig",
        "--json",
    ]
    found = json.loads(pgac("fit", "log.csv", *arguments).stdout)
    np.testing.assert_allclose(found["A"], CALM, atol=0.03)
    state = pg.load_state(tmp_path / "state", pg.Tracking(pg.AdaptiveLQR([1, 2, 3], 1)))
    assert state.gain.tolist() == found["gain"] and (tmp_path / "fit.png").stat().st_size > 10_000
    _, commissioned = pg.commission(tmp_path / "rig", [1, 2, 3], 1)
    assert np.isfinite(commissioned.gain).all() and len(commissioned.gain) == 2


def test_gradcheck_fails_on_a_wrong_gradient(pgac, tmp_path):
    (tmp_path / "own.py").write_text("cost = lambda K, *_: (K**2).sum()\nwrong = lambda K, *_: K")
    study = ROOT / "examples/studies/step_sweep.toml"
    assert "MISMATCH" in pgac("gradcheck", study, "--cost", "own.py:cost", "--gradient", "own.py:wrong", code=1).stdout


@pytest.mark.slow
def test_tuning_removes_most_of_the_excess_cost(pgac, tmp_path):
    text = (ROOT / "examples/studies/tuning.toml").read_text().replace("{ sweep = [true, false] }", "true")
    (tmp_path / "study.toml").write_text(text.replace("trials = 2000", "trials = 256"))
    printed = pgac("tune", "study.toml", "--batch", 4, "--iterations", 25).stdout
    before, after = (
        float(re.search(rf"^{row} .* (\S+) +\S+$", printed, re.M)[1]) - 3.003 for row in ("before", "after")
    )
    assert after < 0.2 * before < np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "--inputs", "1", "--states", "2"], "absent.csv: No such file"),
        (["fit", "absent.csv", "--inputs", "1", "--states", "2", "--lags", "2"], "--lags"),
        (["study", ROOT / "Makefile", "--out", "out"], "not valid TOML"),
    ],
)
def test_a_mistake_gets_one_line(pgac, tmp_path, arguments, message):
    result = pgac(*arguments, code=1)
    assert message in result.stderr and result.stderr.count("\n") == 1
    assert not result.stdout and not list(tmp_path.iterdir())
