"""`ok` means accurate."""

import jax
import numpy as np
import pytest
import scipy.signal

import pgac_jax as pg
from tests import exact
from tests.helpers import reference, relative, run_python
from tests.solvers import hard

STABLE = ["low-pass", "high-pass", "repeated poles", "seasonal", "units"]


@pytest.mark.parametrize("family", STABLE)
def test_lyapunov_in_float32_is_right_or_fails(family):
    assert sum(hard.is_lyapunov_solved(A.T, Q) for A, _, Q, _ in hard.draws(family, np.float32)) >= 2


@pytest.mark.slow
def test_lyapunov_is_right_when_compiled_as_for_users():
    """Optimisation may reorder sums and fuse products, on which twofold precision depends."""
    code = f"""
import numpy as np
from tests.solvers import hard
for family in {STABLE}:
    assert sum(hard.is_lyapunov_solved(A.T, Q) for A, _, Q, _ in hard.draws(family, np.float64)) >= 11, family
"""
    run_python(code, XLA_FLAGS="", JAX_ENABLE_X64="1")


@pytest.mark.parametrize(("dtype", "least"), [(np.float64, 11), (np.float32, 2)])
@pytest.mark.parametrize("family", [*STABLE, "unit root", "strongly unstable"])
def test_riccati_is_right_or_fails(family, dtype, least):
    assert sum(hard.is_riccati_solved(*problem) for problem in hard.draws(family, dtype)) >= least


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_unit_root_is_never_stable(dtype):
    for A, _, Q, _ in hard.draws("unit root", dtype, 40):
        assert hard.lyapunov(A, Q)[1].status == pg.Status.UNSTABLE


def test_the_gradient_on_a_filter_of_eighth_order():
    A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(8, 0.05))
    assert hard.riccati(A, B, C.T @ C, np.eye(1))[0][3].item() == pytest.approx(14.3993, rel=1e-4)


def test_a_stable_loop_that_float32_cannot_solve_is_told_of_float64():
    A = exact.companion([0.9] * 6).astype(np.float32)
    found = hard.lyapunov(A, np.eye(3, dtype=np.float32))[1]
    assert not found.ok and "float64" in found.message and "unit circle" not in found.message


@pytest.mark.slow
@pytest.mark.parametrize("number", range(20))
def test_the_reference_equations(number):
    case = reference("../cases/equations.json")[number]
    given = {k: M if k == "discount" else np.array(M, case["dtype"]) for k, M in case["arguments"].items()}
    kind, right, tolerance = case["kind"], case["right_answer"], 1e-7 if case["dtype"] == "float64" else 1e-3
    if kind == "discretize":
        np.testing.assert_allclose(pg.discretize(**given)[0], right["Ad"], rtol=tolerance)
        return

    def solved(**changed):
        solve = getattr(pg, next(word for word in kind.split() if word.startswith("solve_")))
        return solve(**given | changed, continuous="continuous" in kind)

    assert solved().ok
    if "of" in case:
        name, of = case["with_respect_to"], lambda found: found.K.sum() if "K" in case["of"] else found.P.trace()
        assert relative(jax.grad(lambda M: of(solved(**{name: M})))(given[name]), right) < tolerance
    else:
        for field, expected in right.items():
            assert relative(getattr(solved(), "value" if "lyapunov" in kind else field), expected) < tolerance
