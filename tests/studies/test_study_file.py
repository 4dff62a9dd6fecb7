import locale
import warnings

import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.engine.compare import compare
from pgac_jax.studies.study_file import read_study
from pgac_jax.studies.summary import summary_table
from tests.helpers import ROOT

TEXT = """
trials = 10
[plant]
A = [[0.9, 0.3], [0.0, 1.01]]
B = [[0.0], [1.0]]
[cost]
Q = [1.0, 2.0]
R = 0.1
[[controller]]
name = "Grüße"
rule = "natural"
step = [0.01, 0.02]
probing = [0.5]
regularization = { sweep = [0, { inverse_sqrt = 0.1 }] }
"""


def read(tmp_path, text=TEXT, encoding="utf-8"):
    (tmp_path / "study.toml").write_bytes(text.encode(encoding))
    return read_study(tmp_path / "study.toml")


def test_sweeps_multiply_and_a_list_of_probing_is_no_sweep(tmp_path):
    variants = read(tmp_path).variants
    assert [float(v.controller.rule.step) for v in variants] == [0.01, 0.01, 0.02, 0.02]
    assert variants[1].name == "Grüße step=0.01 regularization={ inverse_sqrt = 0.1 }"
    assert variants[1].controller.regularization(3) == 0.05
    assert variants[0].controller.probing.tolist() == [0.5] and variants[0].controller.safeguard


def test_a_sweep_of_the_noise_gives_a_plant_for_each_value(tmp_path):
    plants = """
    [[plant]]
    name = ["uav", "laplacian"]
    noise_std = { sweep = [0.1, 1] }
    [[plant]]
    name = "laplacian"
    noise_std = { sweep = [[1, 2, 3]] }
    [[plant]]
    name = "chained_integrator"
    noise_std = [1, 2]
    """
    problems = read(tmp_path, plants).problems
    assert [(problem.label, problem.plant.noise_std.tolist()) for problem in problems] == [
        ("uav noise_std=0.1", 0.1),
        ("uav noise_std=1", 1),
        ("laplacian #2 noise_std=0.1", 0.1),
        ("laplacian #2 noise_std=1", 1),
        ("laplacian #3 noise_std=[1, 2, 3]", [1, 2, 3]),
        ("chained_integrator", [1, 2]),
    ]


@pytest.mark.slow
def test_a_sweep_of_the_noise_gives_the_table_of_compare_and_a_default_step_is_written(tmp_path):
    text = (ROOT / "tests/release/format_1/study.toml").read_text().partition("[[controller]]")[0]
    text = text.replace("[plant]", "[plant]\nnoise_std = { sweep = [0.1, 1] }") + '[[controller]]\nrule = "natural"'
    spec = read(tmp_path, text)
    rows = pg.run_study(tmp_path / "study.toml", tmp_path / "out")
    assert [row["step"] for row in rows] == ["0.2", "0.2"] and (tmp_path / "out/sweep.png").exists()
    assert not {"engine", "conditions"} & set(np.load(tmp_path / "out/trials/1.npz"))
    plants = {problem.label: problem.plant for problem in spec.problems}
    found = compare(plants, {"natural": spec.variants[0].controller}, trials=20, steps=50, seed=3)
    assert str(found) == summary_table(rows)


@pytest.mark.filterwarnings("ignore::UnicodeWarning")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_files_saved_on_windows_read_the_same(tmp_path, encoding):
    plain, windows = read(tmp_path), read(tmp_path, TEXT.replace("\n", "\r\n"), encoding)
    assert windows.identity == plain.identity and windows.variants[0].name == plain.variants[0].name


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        *((name, "gbk") for name in ("自然梯度", "甲", "实时", "模型 A", "学习率")),
        ("自然梯度", "cp950"),
        ("制御", "cp932"),
        ("제어기", "cp949"),
        ("Шаг", "cp1251"),
        ("Řízení", "cp1250"),
    ],
)
def test_a_name_in_a_code_page_gets_a_note_and_is_right_in_utf_8(tmp_path, name, encoding):
    with pytest.warns(UnicodeWarning, match="save the file as UTF-8"):
        read(tmp_path, TEXT.replace("Grüße", name), encoding)
    with warnings.catch_warnings(action="error"):
        assert read(tmp_path, TEXT.replace("Grüße", name)).variants[0].name.startswith(name)
        assert read(tmp_path, TEXT.replace('"Grüße"', f'"plain" # {name}'), encoding).variants


def test_the_machines_own_code_page_comes_first(tmp_path, monkeypatch):
    monkeypatch.setattr(locale, "getencoding", lambda: "cp936")
    with pytest.warns(UnicodeWarning, match="cp936"):
        assert read(tmp_path, TEXT.replace("Grüße", "甲"), "gbk").variants[0].name.startswith("甲 ")


def test_a_second_byte_that_looks_like_a_backslash_is_blamed_on_the_encoding(tmp_path):
    with pytest.raises(ValueError, match="save it as UTF-8"):
        read(tmp_path, TEXT.replace("Grüße", "表"), "cp932")


@pytest.mark.parametrize("path", sorted((ROOT / "examples/studies").glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_read(path):
    assert read_study(path).variants


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("trials", "trails", "unknown key 'trails'; did you mean 'trials'"),
        ("regularization", "regularisation", r"in \[\[controller\]\] 1; did you mean 'regularization'"),
        ("inverse_sqrt", "inv_sqrt", "did you mean 'inverse_sqrt'"),
        ("sweep", "swep", "did you mean 'sweep'"),
        ('"natural"', '"natrual"', "did you mean 'natural'"),
        ('"natural"', '"hewer"', "step needs a rule that has one"),
        ("[0.0, 1.01]", "[1.01]", "A is ragged: its rows have 2, 1 entries"),
        ("trials = 10", 'trials = "10"', "trials must be a whole number"),
        ("trials = 10", "trials = true", "trials must be a whole number"),
        ("trials = 10", "offline_steps = 2", "too few offline samples"),
        ("trials = 10", "format = 2", "upgrade"),
        ("trials = 10", "trials = ", "not valid TOML.*line 2"),
        ("R = 0.1", "", r"\[cost\]: R is missing"),
        ("[cost]", "noise_std = [1, 2, 3]\n[cost]", r"one per state, 2, .* noise_std = \{ sweep"),
        ("[cost]", "noise_std = { sweep = [] }\n[cost]", "sweep of noise_std"),
        ("[cost]", "noise_std = { swep = [1] }\n[cost]", "did you mean 'sweep'"),
        ("[cost]", "noise_std = { sweep = [1, -1] }\n[cost]", "noise_std must be finite and not negative"),
        ("R = 0.1", "R = { sweep = [1, 2] }", "R cannot be swept here"),
        ("R = 0.1", "R = -1", "R must be positive semidefinite"),
        ("[1.0, 2.0]", "[1, 2, 3]", "Q must be a number, 2 diagonal entries"),
        ("0.02]", "-0.02]", "step must be finite and not negative"),
        ("[0.01, 0.02]", "[]", "sweep of step"),
        ("probing = [0.5]", "forgetting = [0.9, 1]", r"forgetting = \{ sweep"),
        ("probing = [0.5]", 'safeguard = "no"', "safeguard must be true or false"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, TEXT.replace(old, new))
