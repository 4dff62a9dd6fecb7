"""The adaptive LQR controller.

`start` fits the offline samples and takes the fit's Riccati gain. Each `learn` then does one round of the paper's loop:

1. It adds the sample to the least-squares model (estimation/).
2. It adds the penalty λ Φ⁻¹ to the weights (regularization.py).
3. It works out what the present gain costs on that model (estimate.py).
4. It lets the rule move the gain (rules.py), under the safeguard (safeguard.py).
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from ..control.keys import Words
from ..control.live import LiveController
from ..control.part import Draw, Scope
from ..control.protocol import UpdateInfo
from ..control.schedules import Schedule, Setting, setting, shape_of, value_at
from ..control.settings import numbers, over_lanes
from ..control.state import State
from ..control.weights import checked_weight, weight_matrices
from ..estimation.least_squares import LeastSquares, add_sample, excitation, fit_batch, is_usable, sanitised
from ..estimation.transitions import Batch
from ..estimation.window import Window, slide
from ..linalg import inputs
from ..linalg.factor import is_definite
from ..linalg.inputs import Numbers
from ..linalg.kernels import finite, mv
from ..linalg.status import Status, first_of
from ..lqr.evaluation import optimal_gain, regularize
from ..runtime.batching import where_needed
from ..solvers.equation import Equation
from .caution import caution
from .estimate import Estimate, Evidence, estimate_at
from .prior import Prior
from .probing import DEFAULT_SHARE, AsNeeded
from .regularization import default_penalty, given_penalty
from .rules import DampedHewer, Rule, as_rule
from .safeguard import initial_rule_state, take_step


class AdaptiveState(State):
    gain: Float[Array, "m n *lanes"]  # pyright: ignore[reportIncompatibleMethodOverride]
    data: LeastSquares  # pyright: ignore[reportIncompatibleMethodOverride]
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    rule_state: PyTree
    words: Words  # the seed of the rule's keys
    probing: Float[Array, "m m *lanes"] | None  # under `AsNeeded`, a root of the next noise's covariance
    rule_name: str = eqx.field(static=True)
    window: Window | None = None

    @property
    def origin(self) -> str:
        window = f", window={self.window.rows.shape[self.count.ndim]}" if self.window else ""
        return f"AdaptiveLQR(rule={self.rule_name}{window})"


class AdaptiveLQR(LiveController[AdaptiveState]):
    """Learn the gain of u = K x that minimises the average of xᵀQx + uᵀRu, one step per sample.

    Args:
        Q, R: a matrix, a diagonal or a number; positive semidefinite.
        rule: how the gain moves: a `Rule` or an optax optimiser. The default is Hewer's step,
            shortened at first.
        regularization: λ in the weight blkdiag(R, Q) + λ Φ⁻¹, as a number or a schedule. The default
            follows the estimated noise and has no units. A negative λ makes the gain explore.
        probing: the standard deviation of the noise added to the input: a number, one per input, a
            schedule, or `AsNeeded()`. The default is a quarter of the offline inputs' own, or none if
            the rule explores by itself, as `Thompson` does.
        forgetting: each update multiplies the weight of all earlier samples by this factor.
        safeguard: shorten steps that would raise the estimated cost, and fall back to the Riccati gain
            when the gain stops stabilising the estimate. Off, this is the paper's algorithm.
        prior: a nominal model, with which it needs few offline samples or none.
        window: the model is fitted to this many of the latest samples alone, in place of `forgetting`.

    >>> controller = pg.AdaptiveLQR(Q=1.0, R=1.0)
    >>> state = controller.init(pg.Transitions(x=[1.0, 0.0, 1.0], u=[0.0, 1.0, 1.0], x_next=[0.5, 1.0, 1.5]))
    >>> print(state.gain.round(3))
    [[-0.266]]
    """

    Q: Array
    R: Array
    rule: Rule
    regularization: Setting | None
    probing: Setting | AsNeeded | None
    forgetting: Array
    prior: Prior | None
    safeguard: bool = eqx.field(static=True)
    window: int | None = eqx.field(static=True)

    def __init__(
        self,
        Q: Numbers,
        R: Numbers,
        rule: Rule | optax.GradientTransformation | None = None,
        regularization: Numbers | Schedule | None = None,
        probing: Numbers | Schedule | AsNeeded | None = None,
        forgetting: Numbers = 1.0,
        safeguard: bool = True,
        *,
        prior: Prior | None = None,
        window: int | None = None,
    ) -> None:
        self.Q, self.R = checked_weight("Q", Q), checked_weight("R", R)
        self.rule = DampedHewer() if rule is None else as_rule(rule)
        self.regularization = None if regularization is None else setting("regularization", regularization, signed=True)
        if probing is None and self.rule.explores:
            probing = 0.0
        if probing is AsNeeded:
            raise TypeError("probing must be AsNeeded(), with its brackets")
        self.probing = probing if isinstance(probing, AsNeeded | None) else setting("probing", probing, vector=True)
        factor = inputs.real_array("forgetting", forgetting)
        if inputs.is_concrete(factor) and not all(0 < value <= 1 for value in np.ravel(factor)):
            raise ValueError(f"forgetting must be above 0 and at most 1, but got {forgetting}; 1 forgets nothing")
        self.forgetting = numbers("forgetting", factor)
        self.safeguard = inputs.flag("safeguard", safeguard)
        if not isinstance(prior, Prior | None):
            raise TypeError(f"prior must be a Prior(A, B), but got {type(prior).__name__}")
        self.prior = prior
        self.window = None if window is None else inputs.whole_number("window", window, 1)
        if self.window and not (inputs.is_concrete(factor) and factor == 1):
            raise ValueError("window and forgetting are two ways to forget; give one of them")

    def check(self, outputs: int, states: int, m: int) -> None:
        inputs.weight_matrix("Q", np.zeros(self.Q.shape), outputs)
        inputs.weight_matrix("R", np.zeros(self.R.shape), m)
        if not isinstance(self.probing, AsNeeded | None) and (shape := shape_of(self.probing)) not in ((), (m,)):
            raise ValueError(f"probing must be a number or one per input, {m}, but has shape {shape}")
        if self.window and self.window < states + m:
            raise ValueError(
                f"window={self.window} is too short to determine the model: each of its equations has {states + m} "
                f"unknowns, so the window needs at least {states + m} samples, and several times that to be accurate"
            )
        if self.prior is not None and self.prior.B.shape != (states, m):
            raise ValueError(
                f"the prior's B must have shape {(states, m)}, as the plant's, but has {self.prior.B.shape}"
            )

    def samples_needed(self, states: int, m: int) -> int:
        return states + m if self.prior is None else 0

    def no_data(self) -> Batch:
        if self.prior is None:
            return super().no_data()
        x, u = (np.zeros((0, size), self.prior.B.dtype) for size in self.prior.B.shape)
        return Batch(x, u, x, x[:, 0])  # type: ignore

    def weights(self, outputs: int, m: int, dtype: np.dtype, lanes: int) -> tuple[Array, Array]:
        return over_lanes(lambda W: weight_matrices(W[0], W[1], outputs, m, dtype), lanes, (self.Q, self.R))

    def start(self, batch: Batch, gain: Array | None, words: Words, scope: Scope) -> tuple[AdaptiveState, Array]:
        batch = self.prior.before(batch) if self.prior else batch
        batch = Batch._make(signal[-self.window :] for signal in batch) if self.window else batch
        window = Window.of(batch, self.window) if self.window else None
        data, exciting = fit_batch(batch, scope.redundant)
        count, status = jnp.zeros(exciting.shape, int), jnp.zeros(exciting.shape, jnp.int32)
        if gain is None:
            gain, status = optimal_gain(self._model(data, count, scope)[0], scope.thorough, exciting)
            failed = (status != Status.OK) & ((status != Status.INACCURATE) | scope.thorough)
            status = jnp.where(failed & self._is_negative(count), Status.INDEFINITE, status)
        gain = jnp.broadcast_to(gain, gain.shape[:2] + exciting.shape).astype(data.theta.dtype)
        probing = (
            jnp.zeros(gain.shape[:1] * 2 + count.shape, gain.dtype) if isinstance(self.probing, AsNeeded) else None
        )
        state = AdaptiveState(
            gain, data, count, initial_rule_state(self.rule, gain), words, probing, type(self.rule).__name__, window
        )
        return state, first_of((~exciting, Status.LOW_EXCITATION), (True, status))

    def command(self, state: AdaptiveState, x: Array, draw: Draw, scope: Scope) -> Array:
        return mv(state.gain, sanitised(x)) + self.probe(state, draw)

    def probe(self, state: AdaptiveState, draw: Draw) -> Array:
        if self.probing is None:
            return DEFAULT_SHARE * state.data.input_size * draw.normal
        if isinstance(self.probing, AsNeeded):
            return super().probe(state, draw) if state.probing is None else mv(state.probing, draw.normal)
        return value_at(self.probing, state.count, draw.normal.dtype) * draw.normal

    def learn(
        self, state: AdaptiveState, x: Array, u: Array, x_next: Array, active: Array, scope: Scope
    ) -> tuple[AdaptiveState, UpdateInfo]:
        usable, started = is_usable(x, u, x_next), finite(state.gain)
        learning = active & usable & started
        if state.window:
            data, window = slide(state.data, state.window, x, u, x_next, learning)
        else:
            forgetting = value_at(self.forgetting, state.count, x.dtype)
            data, window = add_sample(state.data, x, u, x_next, learning, forgetting), None
        model, plain = self._model(data, state.count + 1, scope)
        evidence = Evidence(data.Phi_inverse, data.noise_covariance, data.weight, caution(data), *plain, state.words)
        estimate = estimate_at(model, state.gain, evidence, state.count, scope.thorough, learning)
        gain, rule_state, status = self._step(estimate, state.rule_state, learning)

        probing = None
        if isinstance(self.probing, AsNeeded):  # with nothing being learnt, there is nothing to probe for
            probing = jnp.where(learning, sanitised(self.probing.root(estimate, data)), 0)
        share, low = excitation(data)
        status = first_of(
            (~started, Status.NOT_STARTED),
            (~usable, Status.BAD_SAMPLE),
            (~learning, Status.OK),
            (status != Status.OK, status),
            (low, Status.LOW_EXCITATION),
        )
        count = state.count + learning.astype(state.count.dtype)
        state = AdaptiveState(gain, data, count, rule_state, state.words, probing, state.rule_name, window)
        return state, UpdateInfo(status, share)

    def _step(self, estimate: Estimate, rule_state: PyTree, active: Array) -> tuple[Array, PyTree, Array]:
        """The rule's step. Under a negative λ the cost can fall without end, and the gain must not follow it."""
        if self.regularization is None:
            return take_step(self.rule, estimate, rule_state, self.safeguard, active)
        negative = self._is_negative(estimate.count + 1)
        if self.rule.needs_stable_gain:
            asked = negative & estimate.stable
            active = where_needed(asked, lambda: active & is_definite(estimate.curvature), active, brief=True)
        gain, rule_state, status = take_step(self.rule, estimate, rule_state, self.safeguard, active)
        return gain, rule_state, jnp.where(negative & (status == Status.GAIN_KEPT), Status.INDEFINITE, status)

    def _is_negative(self, count: Array) -> Array:
        """Whether λ is."""
        return jnp.zeros(count.shape, bool) | (self.regularization is not None and self._strength(count) < 0)

    def _strength(self, count: Array, dtype: Any = float) -> Array:
        return value_at(self.regularization, count, dtype)  # type: ignore

    def _model(self, data: LeastSquares, count: Array, scope: Scope) -> tuple[Equation, tuple[Array, Array]]:
        """The estimate with the regularised weights that gain number `count` is designed for, and the plain weights."""
        (n, m), lanes = data.B.shape[:2], count.ndim
        Q, R = self.weights(scope.outputs, m, data.theta.dtype, lanes)
        Q = jnp.pad(Q, [(0, n - scope.outputs)] * 2 + [(0, 0)] * lanes)
        if self.regularization is None:
            penalty = default_penalty(Q, R, data, count)
        else:
            penalty = given_penalty(self._strength(count, Q.dtype), data)
        model = regularize(Equation(data.A, data.B, Q, R, jnp.zeros_like(data.B)), penalty)
        return model, (jnp.broadcast_to(Q, model.Q.shape), jnp.broadcast_to(R, model.R.shape))
