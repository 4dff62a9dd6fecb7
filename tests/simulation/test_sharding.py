import pytest

from tests.helpers import run_python

SHARDED = """
import jax, numpy as np, pgac_jax as pg

mesh, split = jax.make_mesh((2,), ("i",)), jax.sharding.PartitionSpec("i")
poles = jax.device_put(np.array([0.3, 0.4, 0.5, 0.6]), jax.NamedSharding(mesh, split))

def cost(pole):
    return pg.simulate(pg.LinearPlant(pole, 1.0), pg.AdaptiveLQR(1, 1), jax.random.key(0), steps=3).mean_cost

for spread in (jax.vmap(cost), jax.shard_map(jax.vmap(cost), mesh=mesh, in_specs=split, out_specs=split)):
    assert jax.eval_shape(spread, poles).shape == (4,)
"""


@pytest.mark.slow
def test_a_simulation_has_consistent_types_on_a_mesh():
    """That is where sharding fails, and tracing shows it in a fraction of the time of compiling."""
    run_python(SHARDED, JAX_NUM_CPU_DEVICES="2")
