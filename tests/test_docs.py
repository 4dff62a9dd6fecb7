import doctest
import inspect
import re

import jax
import numpy as np
import pytest

import pgac_jax as pg
from pgac_jax.studies.study_file import read_study
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOT_CALLED = ("Status", "Estimate", "Study", "Fit", "PLANT_NAMES")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_code_runs_and_prints_no_nan(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})
    printed = capsys.readouterr().out
    assert printed and "nan" not in printed


def test_the_study_file_reads(tmp_path):
    (tmp_path / "study.toml").write_text(*blocks(ROOT / "docs/files.md", "toml"))
    assert len(read_study(tmp_path / "study.toml").variants) == 4


def parameters(name):
    public = getattr(pg, name)
    if name in NOT_CALLED:
        return []
    function = public.__init__ if inspect.isclass(public) else public
    return [each for each in inspect.signature(function).parameters if each not in ("self", "args", "kwargs")]


@pytest.mark.parametrize("name", pg.__all__)
def test_the_reference_has_every_public_name_and_parameter(name):
    rows = [
        row
        for row in (ROOT / "docs/reference.md").read_text(encoding="utf-8").splitlines()
        if re.search(rf"`{name}[`(]", row)
    ]
    assert any(all(re.search(rf"\b{each}\b", row) for each in parameters(name)) for row in rows)


@pytest.mark.parametrize("name", [name for name in pg.__all__ if name not in NOT_CALLED])
def test_a_docstring_has_its_parameters_and_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(getattr(pg, name))
    assert [each for each in parameters(name) if not re.search(rf"\b{each}\b", text.partition(">>>")[0])] == []
    example = doctest.DocTestParser().get_doctest(
        text, {"pg": pg, "jax": jax, "jnp": jax.numpy, "np": np}, name, None, 0
    )
    assert example.examples and doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        assert (page.parent / path).exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", (page.parent / path).read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]


@pytest.mark.parametrize("name", pg.PLANT_NAMES)
def test_the_reference_has_each_named_plant(name):
    row = re.search(rf"^\| `{name}` \|(.*)\|$", (ROOT / "docs/reference.md").read_text(encoding="utf-8"), re.M)[1]
    plant, Q, R = pg.named_plant(name)
    for cell, matrix in zip(row.replace("−", "-").split("|"), (plant.A, plant.B, Q, R), strict=True):
        scale, identity, _ = cell.strip().partition("I")
        rows = [line.split() for line in cell.split(";")]
        np.testing.assert_allclose(
            float(scale or 1) * np.eye(len(matrix)) if identity else np.array(rows, float), matrix
        )
