import json

import pytest

# Per cent always stable without and with regularisation, from 2,000 trials of a NumPy implementation
NUMPY = {
    "direct": (78.9, 98.3),
    "indirect": (77.9, 98.1),
    "natural": (82.3, 98.8),
    "gauss-newton": (83.7, 98.2),
    "one-shot": (83.8, 98.3),
}


@pytest.mark.slow
def test_it_reproduces_the_paper(pgac, tmp_path):
    assert "Table II" in pgac("reproduce", "--trials", 1000).stdout
    results = json.loads((tmp_path / "results/results.json").read_text())
    for rule, shares in NUMPY.items():
        for column, share in zip(("unregularised", "regularised"), shares, strict=True):
            cell, error = results["table_2"][rule][column], (share * (100 - share) * (1 / 1000 + 1 / 2000)) ** 0.5
            assert 100 * cell["always_stable"] == pytest.approx(share, abs=3 * error)
            assert cell["median_gap"] == pytest.approx(0.00125, rel=0.1)
        assert results["table_2"][rule]["updates_only"]["always_stable"] < 0.9
        assert results["figures"][rule]["slope"] == pytest.approx(-1, abs=0.1)
    assert len(list(tmp_path.glob("results/figure[23].p[nd][gf]"))) == 4
