"""The steps of a trial. `simulate` and the Monte Carlo engine both run these, with or without lanes.

`check_trial` turns a user's arguments into a `Setup`, and that with a key into a `Trial`. `Trial.offline` records the
first samples and starts the controller. Each `Trial.adapt` then takes the plant's side of the loop, the `World`, and
the controller's state one step on.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

from ..control.keys import ACTING, STARTING, derived, key_words
from ..control.own import as_part
from ..control.part import Draw, Part, Scope
from ..control.protocol import Controller
from ..control.settings import over_lanes, vector_like
from ..control.start_checks import check_sign, checked_gain
from ..estimation.history import history_size, push
from ..estimation.least_squares import sanitised
from ..estimation.transitions import Batch
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.kernels import epsilon, mv, norm_is_below, quadratic
from ..linalg.status import Status
from ..rigs.wrapper import Rig, rig_of
from ..runtime import loops
from ..runtime.target import is_native
from .family import PlantFamily, example_of
from .noise import draw_custom, draw_normals
from .plants import LinearPlant, Plant
from .protocol import Protocol

_USUAL_INPUT_RATE = 0.02  # of the moving mean from which the cost about a set point measures the input


class World(NamedTuple):
    """The plant's side of the loop. Once a trial has blown up it rests at zero, so that all numbers stay finite."""

    x: Array
    y: Array
    noise: Array
    queue: Array  # the inputs that a delay still holds back, oldest first
    usual_input: Array
    alive: Array


class Sample(NamedTuple):
    u: Array
    cost: Array
    setpoint_cost: Array
    after: World


class Setup(NamedTuple):
    """What all trials of a study share, checked."""

    plant: Plant | PlantFamily
    controller: Part
    gain: Array | None
    protocol: Protocol

    @property
    def regressors(self) -> int:
        _, m, p = example_of(self.plant).sizes
        return history_size(p, m, self.controller.depth) + m

    def trial(self, key: PRNGKeyArray, thorough: bool = True) -> "Trial":
        plant = self.plant.drawn(key_words(key)) if isinstance(self.plant, PlantFamily) else self.plant
        return Trial(plant, self.controller, key, Scope(plant.sizes[2], thorough))


class Offline(NamedTuple):
    """A trial after its offline steps."""

    first: World
    samples: Sample
    world: World
    state: PyTree
    status: Array


class Trial(eqx.Module):
    """A plant, a controller and a key; with an array of keys, one trial in each lane."""

    plant: Plant
    controller: Part
    key: PRNGKeyArray
    scope: Scope = eqx.field(static=True)

    @property
    def rig(self) -> Rig:
        return rig_of(self.controller)

    def normals(self, times: Array) -> Array:
        return draw_normals(self.plant, self.key, times)

    def weights(self) -> tuple[Array, Array]:
        return self.controller.weights(self.scope.outputs, self.plant.sizes[1], self.plant.dtype, self.key.ndim)

    def offline(self, steps: int, gain: Array | None, protocol: Protocol) -> Offline:
        (n, m, p), lags, lanes = self.plant.sizes, self.controller.depth, self.key.shape
        zero_x, zero_u = (jnp.zeros((size, *lanes), self.plant.dtype) for size in (n, m))
        x = zero_x + vector_like(protocol.start, zero_x)
        queue = jnp.zeros((self.plant.delay, *zero_u.shape), x.dtype)
        first = World(x, self.plant.measure(x), zero_x, queue, zero_u, jnp.ones(lanes, bool))
        gain, warm_up = (
            None if K is None else over_lanes(lambda K: K.astype(x.dtype), len(lanes), K) for K in (gain, protocol.gain)
        )

        def step(
            now: tuple[World, Array], drawn: tuple[Array, Any]
        ) -> tuple[tuple[World, Array], tuple[Array, Sample]]:
            (world, z), (t, normal) = now, drawn
            normal = self.normals(t[None])[0] if is_native() else normal
            u = vector_like(protocol.amplitude, zero_u) * normal[:m] + (0 if warm_up is None else mv(warm_up, z))
            sample = self._apply(world, self.rig.limit(u), None, t, normal)
            return (sample.after, push(z, sample.u, sanitised(sample.after.y), lags)), (world.y, sample)

        z = jnp.concatenate([first.y, jnp.zeros((history_size(p, m, lags) - p, *lanes), x.dtype)])
        times = jnp.arange(steps)
        (world, _), (y, samples) = loops.scan(step, (first, z), (times, None if is_native() else self.normals(times)))
        # A sample with a bad reading is left out.
        signals, kept = (y, samples.u, samples.after.y), jnp.broadcast_to(world.alive, (steps, *lanes))
        if self.plant.fault:
            kept &= (jnp.isfinite(y) & jnp.isfinite(samples.after.y)).all(1)
        batch = Batch._make([*(jnp.where(kept[:, None], signal, 0) for signal in signals), kept.astype(x.dtype)])
        state, status = self.controller.start(batch, gain, derived(key_words(self.key), STARTING), self.scope)
        alive = world.alive & (status == Status.OK)
        return Offline(first, samples, (first if protocol.reset else world)._replace(alive=alive), state, status)

    def adapt(self, world: World, state: PyTree, t: Array, normal: Array) -> tuple[PyTree, Sample, Array]:
        """Act, move the plant and learn: the controller's next state, the sample, and the update's status."""
        draw = Draw(normal[: self.plant.sizes[1]], derived(key_words(self.key), ACTING, t))
        u = self.controller.command(state, world.y, draw, self.scope)
        sample = self._apply(world, u, self.rig.target(state, self.scope), t, normal)
        y_next = jnp.where(sample.after.alive, sample.after.y, jnp.nan)
        state, info = self.controller.learn(state, world.y, sample.u, y_next, jnp.ones_like(world.alive), self.scope)
        return state, sample, info.status

    def in_doubt(self, start: Array, state: PyTree) -> Array:
        """Whether the trial needs the thorough solvers, and ran without them."""
        gain = self.controller.gain_in_force(state)
        lost = False if gain is None or self.scope.thorough else jnp.isnan(gain[0, 0])
        return ((start == Status.INACCURATE) & (not self.scope.thorough)) | ((start == Status.OK) & lost)

    def _apply(self, world: World, u: Array, target: Array | None, t: Array, normal: Array) -> Sample:
        plant, (n, m, _) = self.plant, self.plant.sizes
        alive = world.alive & _bounded(u)
        u = jnp.where(alive, u, 0)
        queue = jnp.concatenate([world.queue, u[None]])
        noise = normal[m : m + n] if plant.noise is None else draw_custom(plant, self.key, world.noise, t)
        x = plant.move(world.x, plant.loaded(queue[0], t), t) + vector_like(plant.noise_std, noise) * noise
        alive &= _bounded(x)
        x = jnp.where(alive, x, 0)

        (Q, R), output, usual = self.weights(), plant.measure(world.x), world.usual_input
        cost = setpoint_cost = quadratic(Q, output) + quadratic(R, u)
        if target is not None:
            setpoint_cost = quadratic(Q, jnp.where(jnp.isnan(target), 0, output - target)) + quadratic(R, u - usual)
            usual += _USUAL_INPUT_RATE * (u - usual)
        after = World(x, plant.sensed(x, normal[m + n :], world.y, t + 1), noise, queue[1:], usual, alive)
        return Sample(u, jnp.where(alive, cost, jnp.inf), jnp.where(alive, setpoint_cost, jnp.inf), after)


def _bounded(signal: Array) -> Array:
    """A trial has blown up at 2e31, or at 4e9 in float32: well before its derivatives would overflow."""
    return norm_is_below(min(epsilon(signal) ** -2, float(jnp.finfo(signal.dtype).max) ** 0.25), signal)


def check_trial(
    plant: Plant | PlantFamily,
    controller: Controller,
    steps: int,
    offline_steps: int,
    gain: Numbers | None = None,
    protocol: Protocol | None = None,
) -> Setup:
    """Raise on arguments that cannot work together."""
    example, part = example_of(plant), as_part(controller)
    protocol = Protocol() if protocol is None else protocol
    if not isinstance(protocol, Protocol):
        raise TypeError(f"protocol must be a Protocol, but got {type(protocol).__name__}")
    inputs.whole_number("steps", steps, 1)
    n, m, p = example.sizes
    protocol.check(n, m)
    first = checked_gain(part, p, m, inputs.whole_number("offline_steps", offline_steps, 0), gain)
    known = [K for K in (protocol.gain, first, rig_of(part).known_gain(p, m)) if K is not None]
    matrices = [inputs.gain_matrix("the protocol's gain", K, history_size(p, m, part.depth), m) for K in known]
    if isinstance(plant, LinearPlant) and is_state_feedback(plant, part):
        for K in matrices:
            check_sign(K, *plant.at(0), "the plant")
    setup = Setup(plant, part, None if first is None else inputs.on_device(first, example.dtype), protocol)
    if not matrices:
        return setup
    warm_up = inputs.on_device(matrices[0], example.dtype)
    return eqx.tree_at(lambda setup: setup.protocol.gain, setup, warm_up, is_leaf=lambda K: K is None)


def is_state_feedback(plant: Plant, controller: Part) -> bool:
    """Whether the gain acts on the state of a known linear plant, so that C(K) and the gap exist."""
    return isinstance(plant, LinearPlant) and plant.C is None and not plant.delay and controller.depth == 1
