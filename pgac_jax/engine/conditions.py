"""What two studies must have in common before their trials can be compared in pairs."""

import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from ..linalg import inputs
from ..rigs.wrapper import rig_of
from ..runtime import identity
from ..simulation.closed_loop import Setup
from ..simulation.family import PlantFamily, example_of
from ..simulation.plants import Plant


class Conditions(NamedTuple):
    """Plain values, so that a study holds no function and can be pickled. The last three are digests."""

    steps: int
    offline_steps: int
    seed: int
    plant: str | None  # None where there is no regret to pair
    protocol: str
    protocol_gains: frozenset[str]  # each gain of the protocol that would have given this warm-up

    def require_same(self, other: "Conditions") -> None:
        for name in ("steps", "offline_steps", "seed"):
            if (mine := getattr(self, name)) != (theirs := getattr(other, name)):
                raise ValueError(f"paired studies must have the same {name}, but have {mine} and {theirs}")
        if self.plant != other.plant:
            raise ValueError("paired studies must have the same plant and noise, but these differ in them")
        if self.protocol != other.protocol or self.protocol_gains.isdisjoint(other.protocol_gains):
            raise ValueError("paired studies must have the same protocol, but these differ in it")


def conditions_of(setup: Setup, steps: int, offline_steps: int, seed: int, has_regret: bool) -> Conditions:
    protocol, (_, m, p) = setup.protocol, example_of(setup.plant).sizes
    # A protocol without a gain warms up under the first gain or the fall-back, and those belong to the method.
    own = rig_of(setup.controller).known_gain(p, m) if setup.gain is None else setup.gain
    gains = {_digest(protocol.gain)}
    if _digest(own) in gains:
        gains.add(_digest(None))
    plant = _plant_digest(setup.plant) if has_regret else None
    start = _digest(protocol.amplitude, protocol.start, protocol.reset)
    return Conditions(steps, offline_steps, seed, plant, start, frozenset(gains))


def _digest(*values: Any) -> str:
    """Of the numbers, however they were written. Both precisions meet the same noise, so float32 decides."""
    digest = hashlib.sha256()
    for value in values:
        with np.errstate(over="ignore"):
            numbers = np.ravel(np.asarray([] if value is None else value, np.float32)) + np.float32(0)  # no −0
        if (numbers == numbers[:1]).all():  # one number may stand for all entries
            numbers = numbers[:1]
        digest.update(b"%d:" % len(numbers) + numbers.tobytes())
    return digest.hexdigest()


def _plant_digest(plant: Plant | PlantFamily) -> str:
    """A plant that holds functions counts by what they compute, since the same lambda written twice is two objects."""
    example, fields = example_of(plant), [value for _, value in sorted(vars(plant).items())]
    if all(isinstance(value, jax.Array | np.ndarray | int | None) for value in fields):
        return _digest(example.sizes, *fields)

    @inputs.broadcasting
    def step(key: PRNGKeyArray, t: Array, x: Array, u: Array, y: Array) -> tuple[Array, ...]:
        drawn = plant.plant_of(key) if isinstance(plant, PlantFamily) else plant
        return drawn.move(x, u, t), drawn.sensed(x, y, y, t), drawn.noise_std

    signals = (jax.ShapeDtypeStruct((size,), example.dtype) for size in example.sizes)
    arguments = jax.eval_shape(jax.random.key, 0), jax.ShapeDtypeStruct((), jnp.int32), *signals
    if found := identity.digest(jax.make_jaxpr(step)(*arguments)):
        return found
    # A trace with a callback has no digest. Lowering is slower, but shows everything around the callback.
    return hashlib.sha256(jax.jit(step).lower(*arguments).as_text().encode()).hexdigest()
