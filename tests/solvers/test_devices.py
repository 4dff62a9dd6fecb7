"""Several devices, and the program that a GPU would get."""

import re

import jax
import jax.export
import numpy as np
import pytest
from jax import lax

import pgac_jax as pg
from tests.helpers import relative, run_python, scipy_lqr

SHARDED = """
import jax, numpy as np, scipy.linalg, pgac_jax as pg
from tests.helpers import A, Q

mesh, split = jax.make_mesh((2,), ("i",)), jax.sharding.PartitionSpec("i")
scales = np.array([0.3, 0.4, 0.5, 0.6])
sharded = jax.device_put(scales, jax.NamedSharding(mesh, split))
exact = np.vectorize(lambda a: scipy.linalg.solve_discrete_lyapunov(a * A, Q).trace())
slopes = (exact(scales + 1e-6) - exact(scales - 1e-6)) / 2e-6
for spread in (jax.vmap, lambda f: jax.shard_map(jax.vmap(f), mesh=mesh, in_specs=split, out_specs=split)):
    found = jax.jit(spread(jax.grad(lambda a: pg.solve_lyapunov(a * A, Q).value.trace())))(sharded)
    np.testing.assert_allclose(found, slopes, 1e-7)
    assert found.sharding.spec == split
"""


@pytest.mark.slow
def test_the_solvers_run_on_a_mesh():
    run_python(SHARDED, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="1")


@pytest.mark.slow
def test_the_program_for_a_gpu_is_exact_and_stays_on_the_device(monkeypatch):
    A, B = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
    B, eye, asked = B[:, :, :3], np.eye(5), []

    def gains(A, B):
        return jax.vmap(lambda A, B: pg.solve_riccati(A, B, 1.0, 1.0).K)(A, B)

    def off_the_cpu(*arguments, cpu, default):
        asked.append(default)
        return default(*arguments)

    program = jax.export.export(jax.jit(gains), platforms=["cuda"])(A, B).mlir_module()
    assert not re.search("callback|xla_cpu|lapack", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)

    # A cached trace would hold the CPU's branch.
    jax.clear_caches()
    monkeypatch.setattr(lax, "platform_dependent", off_the_cpu)
    found = jax.jit(gains)(A, B)
    jax.clear_caches()
    assert asked
    for K, plant in zip(found, zip(A, B, strict=True), strict=True):
        assert relative(K, scipy_lqr(*plant, eye, np.eye(3))[1]) == pytest.approx(0, abs=1e-10)
