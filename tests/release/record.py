"""Record what a release offers, computes and stores, for `test_promises.py`.

    python -P -m tests.release.record RELEASE

Run it with only that release's package and today's `tests` on the path. The files in each release's folder came
from that release. They are a promise, so never record them from later code.
"""

import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

import pgac_jax as pg  # noqa: E402
from tests.release import programs  # noqa: E402

FOLDER = Path(__file__).parent / sys.argv[1]
RESULTS = (
    "LyapunovSolution RiccatiSolution Optimization GradientCheck UpdateInfo AdaptiveState TrackingState HistoryState "
    "Uncertainty Run Study Tuning Certificates Bound SequentialStability Fit KalmanSolution SupervisedState"
)
# Members that have no underscore, and that the manual calls private
PRIVATE = (
    "start command learn command_beside checked_gain samples_needed require_innermost known_gain no_data depth learner "
    "weights gain_in_force is_in_control limit target features probe forecast memory respond completed root "
    "loaded sensed move measure with_queue has_plain_noise drawn local local_E local_Sigma evidence model thorough "
    "loop with_gain origin around screen pause wait usual_cost departure fallback_offset settling rejection"
)


def documented(owner):
    if FOLDER.name == "f47b990":
        return programs.members(owner)
    private = {*PRIVATE.split(), "check", "fit"} if owner.__name__ in pg.__all__ else set(PRIVATE.split())
    is_result = owner.__name__ in RESULTS.split() and not owner.__name__.endswith("State")
    return [name for name in programs.members(owner) if is_result or name not in private]


def interface():
    public, classes = {name: getattr(pg, name) for name in pg.__all__}, programs.classes()
    # Users receive these two, and do not build them.
    calls = {name: value for name, value in public.items() if callable(value) and name not in ("Status", "Estimate")}
    owners = {name: value for name, value in public.items() if inspect.isclass(value) and name != "Status"}
    owners |= {name: classes[name] for name in RESULTS.split() if name in classes}
    for name, owner in owners.items():
        methods = {member: getattr(owner, member, None) for member in documented(owner)}
        calls |= {f"{name}.{member}": method for member, method in methods.items() if inspect.isroutine(method)}
    return {
        "names": pg.__all__,
        "plants": pg.PLANT_NAMES,
        "statuses": {status.name: status.value for status in pg.Status},
        "arguments": {name: programs.signature(call) for name, call in calls.items()},
        "fields": {name: documented(owner) for name, owner in owners.items()},
        "flags": programs.flags(),
    }


def fitted_state():
    x, u, _ = programs.recording(samples=200)
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log.csv"
        np.savetxt(log, np.hstack([u, x]), delimiter=",", header="u1,u2,y1,y2", comments="")
        return pg.fit(log, inputs=["u1", "u2"], outputs=["y1", "y2"], lags=2, Q=programs.Q, R=programs.R).state


def state_after_updates(controller, *signals):
    state = controller.init(pg.Transitions(*(signal[:-3] for signal in signals)))
    for k in range(-3, 0):
        state, _ = controller.update(state, *(signal[k] for signal in signals))
    return state


def state_of(kind, controller):
    if kind == "fit":
        return fitted_state()
    if kind == "batched":
        stacked = map(np.stack, zip(programs.recording(0), programs.recording(1), strict=True))
        return jax.vmap(lambda *signals: state_after_updates(controller, *signals))(*stacked)
    dtype = np.float32 if kind == "float32" else np.float64
    return state_after_updates(controller, *(signal.astype(dtype) for signal in programs.recording()))


def first_release():
    cases = ((way, run, *each) for way, run in programs.WAYS.items() for each in programs.CONTROLLERS.items())
    return {f"{way}/{rule}": run(controller) for way, run, rule, controller in cases}, programs.OWNERS


def second_release():
    from tests.release import later_programs as later

    (FOLDER / "study.toml").write_text(later.STUDY)
    with tempfile.TemporaryDirectory() as out:
        pg.run_study(FOLDER / "study.toml", out, rules=later.RULES, progress=False)
        shutil.copytree(out, FOLDER / "folder", ignore=shutil.ignore_patterns("*.png", "*.pdf", "trials", ".lock"))
    return {name: run() for name, run in later.CASES.items()}, later.OWNERS


def main():
    FOLDER.mkdir(exist_ok=True)
    lines = (
        f" {json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in items.items())
        + "\n }"
        if isinstance(items, dict)
        else f" {json.dumps(part)}: {json.dumps(items)}"
        for part, items in interface().items()
    )
    (FOLDER / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    results, owners = first_release() if FOLDER.name == "f47b990" else second_release()
    for kind, controller in owners.items():
        state = state_of(kind, controller)
        pg.save_state(FOLDER / f"{kind}.state", state)
        results[f"continued/{kind}"] = programs.continued(controller, state)
    arrays = {f"{case}/{name}": value for case, found in results.items() for name, value in found.items()}
    np.savez_compressed(FOLDER / "results.npz", **arrays)


if __name__ == "__main__":
    main()
