"""What a study's trials compute, as a digest that is the same in every process."""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from ..runtime import target
from ..runtime.identity import digest
from ..simulation.closed_loop import Setup


def fingerprint(setup: Setup, offline_steps: int) -> str | None:
    """Of the trace and the numbers, not of any text: imports count, comments do not, and it needs no file.

    None if the trials call out to Python, whose code no trace shows.
    """

    def one_step(setup: Setup, key: PRNGKeyArray) -> list[PyTree]:
        trial, t = setup.trial(key, thorough=False), jnp.array([offline_steps])
        begun = trial.offline(offline_steps, setup.gain, setup.protocol)
        return jax.tree.leaves(trial.adapt(begun.world, begun.state, t[0], trial.normals(t)[0]))

    with jax.disable_jit(False), jax.numpy_rank_promotion("allow"), target.tracing_for("native"):  # the briefest trace
        traced = jax.make_jaxpr(one_step)(setup, jax.eval_shape(jax.random.key, 0))
    noise = jax.config.jax_random_seed_offset, jax.config.jax_threefry_partitionable  # type: ignore
    found = digest(traced, jax.tree.leaves(setup), noise)
    return found and found[:20]
