"""What can be checked of a GPU's layout without one."""

import re
from types import SimpleNamespace

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import pgac_jax as pg
from pgac_jax.engine import experiment, runner
from pgac_jax.engine.batches import begin_batch, finish_batch, has_shared_optimum, shared_optimum
from pgac_jax.engine.layout import Layout, Plan, trial_bytes
from pgac_jax.engine.tally import Records
from pgac_jax.runtime import machine, target
from pgac_jax.simulation.closed_loop import check_trial
from tests.helpers import A, B, Q, R, run_python, slow

PLANT = pg.LinearPlant(A, B)
CUSTOM = pg.CustomPlant(lambda x, u, t: A @ x + B @ u, 3, 2)
RULES = [pg.Indirect(), pg.Direct(), pg.Natural(), pg.GaussNewton(), None, pg.OneShot(), optax.adam(0.01)]
RULES += [pg.Episodic(), pg.Optimistic(), pg.RewardBiased()]


def on_cards(monkeypatch, count, gigabytes=8):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gigabytes * 1e9})
    monkeypatch.setattr(experiment, "local_devices", lambda: [card] * count)
    monkeypatch.setattr(machine, "free_memory", lambda: 4e9)


def planned(n=3, trials=2000, steps=200, offline_steps=60, record_every=None):
    controller = pg.AdaptiveLQR(1, 1)
    plant = pg.LinearPlant(np.eye(n) / 2, np.eye(n))
    return experiment.Experiment(plant, controller, trials, steps, offline_steps, 0, None, record_every)


def test_a_batch_fits_the_card_and_the_host_holds_only_the_results(monkeypatch):
    on_cards(monkeypatch, 1)
    assert planned().plan.layout == ("tiles", 2048) and planned(20).plan.layout.engine == "vmap"
    plain, long, curved = (planned(10, 16384), planned(10, 16384, 20, 3000), planned(3, 8192, 4000, 60, 1))
    for each in (plain, long, curved):
        assert each.width * trial_bytes(each.setup, each.offline_steps, each.records) < 8e9
    assert long.width < plain.width
    assert planned(trials=65536, steps=100_000).width < planned(trials=65536).width


@pytest.mark.parametrize("cards", [2, 3, 4, 8])
def test_no_card_idles(monkeypatch, cards):
    on_cards(monkeypatch, cards)
    for trials in (2000, 2049, 5000, 65536):
        assert planned(trials=trials).width * (cards - 1) < trials


@pytest.mark.parametrize(
    ("plant", "rule", "engine"),
    [(CUSTOM, pg.Thompson(), "vmap"), *(slow(PLANT, rule, engine) for rule in RULES for engine in ("vmap", "tiles"))],
)
@pytest.mark.slow
def test_it_exports_for_cuda_without_callbacks_and_at_highest_precision(plant, rule, engine):
    setup, plan = check_trial(plant, pg.AdaptiveLQR(Q, R, rule), 100, 20), Plan(Layout(engine, 8), 20, Records(3, 50))

    def study():
        shared = shared_optimum(setup, jnp.asarray(20), 1, False) if has_shared_optimum(setup) else []
        begun = begin_batch(setup, jnp.uint32(0), jnp.uint32(0), plan)
        return finish_batch(setup, jnp.asarray(100), shared, begun, None, plan)

    with target.tracing_for("accelerator"):
        text = jax.export.export(jax.jit(study), platforms=["cuda"])().mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.slow
@pytest.mark.parametrize("rule", [None, pg.Episodic()])
def test_the_accelerators_arrangement_gives_the_same_trials(monkeypatch, rule):
    arguments = PLANT, pg.AdaptiveLQR(Q, R, rule), 20, 50, 21
    expected = pg.monte_carlo(*arguments)
    monkeypatch.setenv("PGAC_CACHE_DIR", "off")
    monkeypatch.setattr(target, "tracing_for", lambda _: target._TARGET("accelerator"))
    found = pg.monte_carlo(*arguments, engine="tiles")
    np.testing.assert_allclose([found.gap, found.regret], [expected.gap, expected.regret], rtol=1e-7)


def test_a_device_that_runs_out_of_memory_goes_on_with_narrower_batches(monkeypatch):
    def xla(self, plan, device):
        def work(first, count, stop):
            if plan.layout.width > 64:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return {"number": first + np.arange(plan.layout.width), "doubtful": np.zeros(plan.layout.width, bool)}

        return lambda: (work, False)

    monkeypatch.setattr(runner.Runner, "_xla", xla)
    monkeypatch.setenv("PGAC_ENGINE", "vmap")
    with pytest.warns(UserWarning, match="do not fit the device's memory"):
        assert planned(trials=200).run(0, 200)["number"].tolist() == list(range(200))


FOUR_DEVICES = """
import json, pathlib, sys, jax, numpy as np, pgac_jax as pg
from pgac_jax.runtime import programs
jax.config.update("jax_enable_x64", True)
used, call = set(), programs.Program.__call__
def noted(self, *arguments):
    found = call(self, *arguments)
    used.update(found["gap"].devices() if isinstance(found, dict) else ())
    return found
programs.Program.__call__ = noted
plant, Q, R = pg.named_plant("laplacian")
found, expected = (pg.monte_carlo(plant, pg.AdaptiveLQR(Q, R), 2000, 30, engine=e) for e in ("vmap", "native"))
np.testing.assert_allclose(found.gain, expected.gain, atol=1e-7)
assert len(used) == 4, used

folder = pathlib.Path({folder!r})
def table(name, trials):
    (folder / "study.toml").write_text(f'trials = {{trials}}\\nsteps = 30\\nplant.name = "laplacian"')
    pg.run_study(folder / "study.toml", folder / name, progress=False)
    return (folder / name / "summary.csv").read_bytes()
table("raised", 8)
assert table("raised", 200) == table("whole", 200)
table("raised", 2000)
assert json.loads((folder / "raised" / "study.json").read_text())["batching"] == {{"engine": "vmap", "share": 2}}
"""


@pytest.mark.slow
def test_four_devices_share_a_study_and_a_folder_continues_as_it_began(tmp_path):
    run_python(FOUR_DEVICES.format(folder=str(tmp_path)), JAX_NUM_CPU_DEVICES="4", PGAC_ENGINE="vmap")
