"""What a study computes, as a digest."""

import hashlib
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from ..linalg import inputs
from ..runtime.loops import is_key
from ..simulation.closed_loop import Setup


def fingerprint(setup: Setup, offline_steps: int) -> str:
    """Of what the method computes, not of its text: its imports count, its comments do not, and it needs no file."""
    digest = hashlib.sha256(_one_step.lower(setup, jax.random.key(0), offline_steps).as_text().encode())
    for leaf in jax.tree.leaves(setup):
        digest.update(np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf).tobytes())
    return digest.hexdigest()[:20]


@partial(jax.jit, static_argnums=2)
@inputs.broadcasting
def _one_step(setup: Setup, key: PRNGKeyArray, offline_steps: int) -> list[PyTree]:
    trial, t = setup.trial(key, thorough=False), jnp.array([offline_steps])
    begun = trial.offline(offline_steps, setup.gain, setup.protocol)
    return jax.tree.leaves(trial.adapt(begun.world, begun.state, t[0], trial.normals(t)[0]))
