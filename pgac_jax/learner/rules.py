"""The rules: each maps the current estimate and gain to the next gain.

The estimate brings P, Σ and E = R K + Sᵀ + BᵀPF for the closed loop F = A + B K, so a rule only combines them. The
paper's rules all subtract a step times a direction, and differ in that direction alone.
"""

import abc
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ..control.schedules import Schedule, Setting, setting, value_at
from ..linalg.factor import invert_definite, largest_eigenvalue, solve_definite
from ..linalg.inputs import Numbers, flag
from ..linalg.kernels import T, mm, total
from ..linalg.status import Status
from ..lqr.evaluation import evaluate, optimal_gain
from .caution import step_factor
from .estimate import Estimate

Kind = TypeVar("Kind", bound=type)


class Rule(eqx.Module):
    """The base of every rule. Write `update` on plain matrices, and `init` too if the rule has a state.

    A step is taken only from a gain that stabilises the estimate, and the safeguard may shorten it. A rule
    that designs its gain afresh sets `needs_stable_gain = False`, and is exempt from both. The rule's state moves
    on only with a gain that is accepted, unless it sets `always_advances = True`. A rule that excites the
    plant by itself sets `explores = True`, and then gets no probing noise by default.

    >>> class HalfNatural(pg.Rule):
    ...     def update(self, estimate, gain, state):
    ...         return gain - 0.1 * estimate.E, state
    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=HalfNatural())
    """

    needs_stable_gain: ClassVar[bool] = True
    always_advances: ClassVar[bool] = False
    explores: ClassVar[bool] = False

    def init(self, gain: Array) -> Any:
        """The rule's own state: a PyTree of arrays."""
        return ()

    @abc.abstractmethod
    def update(self, estimate: Estimate, gain: Array, state: Any) -> tuple[Array, Any]:
        """The next gain and state. A gain that is not finite is rejected."""


_ON_TILES: set[type] = set()


def on_tiles(rule: Kind) -> Kind:
    """Marks a rule that is written with the kernels, and so needs no `vmap` on a tile."""
    _ON_TILES.add(rule)
    return rule


class _Descent(Rule):
    """K − η · direction."""

    step: Setting

    @abc.abstractmethod
    def _direction(self, estimate: Estimate) -> Array: ...

    def update(self, estimate: Estimate, gain: Array, state: Any) -> tuple[Array, Any]:
        return gain - value_at(self.step, estimate.count, gain.dtype) * self._direction(estimate), state


@on_tiles
class Indirect(_Descent):
    """The plain policy gradient on the estimated model: K − η · 2 E Σ. The step has units.

    Args:
        step: η, as a number or a schedule.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.Indirect(0.02))
    """

    def __init__(self, step: Numbers | Schedule = 0.02) -> None:
        self.step = setting("step", step)

    def _direction(self, estimate: Estimate) -> Array:
        return estimate.gradient


@on_tiles
class Direct(_Descent):
    """DeePO: the projected gradient step in V.

    It runs in its equivalent form K − η · M · 2 E Σ, where M = ((Φ⁻²)_uu)⁻¹.

    Args:
        step: η, as a number or a schedule.
        normalize: whether η is divided by ‖M‖₂, as in the paper. Without that it is DeePO's constant step, and
            the size that suits depends on the fourth power of the signals' size.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.Direct(0.2))
    """

    normalize: bool = eqx.field(static=True)

    def __init__(self, step: Numbers | Schedule = 0.2, normalize: bool = True) -> None:
        self.step, self.normalize = setting("step", step), flag("normalize", normalize)

    def _direction(self, estimate: Estimate) -> Array:
        rows = estimate.Phi_inverse[: len(estimate.K)]
        size = total(abs(rows).sum(0))  # without this scale, Φ⁻² could leave the range of float32
        M = invert_definite(mm(rows / size, T(rows / size)))
        return mm(M, estimate.gradient) / (largest_eigenvalue(M) if self.normalize else size**2)


@on_tiles
class Natural(_Descent):
    """The natural gradient, K − 2η E, whose direct and indirect forms coincide. The step has units.

    Args:
        step: η, as a number or a schedule.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.Natural(0.2))
    """

    def __init__(self, step: Numbers | Schedule = 0.2) -> None:
        self.step = setting("step", step)

    def _direction(self, estimate: Estimate) -> Array:
        return 2 * estimate.E


@on_tiles
class GaussNewton(_Descent):
    """K − 2η (R + BᵀPB)⁻¹ E. The step has no units, and any η below 1 lowers the estimated cost.

    Args:
        step: η, as a number or a schedule.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.GaussNewton(0.25))
    """

    def __init__(self, step: Numbers | Schedule = 0.5) -> None:
        self.step = setting("step", step)

    def _direction(self, estimate: Estimate) -> Array:
        return 2 * solve_definite(estimate.curvature, estimate.E)


@on_tiles
class Hewer(GaussNewton):
    """Adaptive policy iteration: `GaussNewton` at η = ½.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.Hewer())
    """

    def __init__(self) -> None:
        super().__init__(0.5)


@on_tiles
class DampedHewer(Hewer):
    """The default: Hewer's step, shortened at first, so that the gain averages over the early models."""

    def __init__(self) -> None:
        super().__init__()

    def _direction(self, estimate: Estimate) -> Array:
        return step_factor(estimate.evidence.caution, estimate.count) * super()._direction(estimate)


@on_tiles
class OneShot(Rule):
    """The baseline: the Riccati gain of the estimate, solved anew for every sample.

    >>> controller = pg.AdaptiveLQR(Q=1, R=1, rule=pg.OneShot())
    """

    needs_stable_gain: ClassVar[bool] = False

    def update(self, estimate: Estimate, gain: Array, state: Any) -> tuple[Array, Any]:
        K, status = optimal_gain(estimate.model, estimate.thorough)
        return jnp.where(status == Status.OK, K, jnp.nan), state


class Optax(Rule):
    """Any optax optimiser, fed the policy gradient 2 E Σ. Its state is carried in the controller's."""

    optimizer: optax.GradientTransformation = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.optimizer, optax.GradientTransformation):
            raise TypeError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {self.optimizer!r}")

    def init(self, gain: Array) -> Any:
        return self.optimizer.init(gain)

    def update(self, estimate: Estimate, gain: Array, state: Any) -> tuple[Array, Any]:
        def cost(gain: Array) -> Array:
            # A line search takes a gain that plain doubling cannot judge for a bad one.
            return jnp.nan_to_num(evaluate(estimate.model, gain, thorough=False).cost, nan=jnp.inf, posinf=jnp.inf)

        change, state = optax.with_extra_args_support(self.optimizer).update(
            estimate.gradient, state, gain, value=estimate.cost, grad=estimate.gradient, value_fn=cost
        )
        return gain + jnp.asarray(change), state


def as_rule(rule: Rule | optax.GradientTransformation) -> Rule:
    if (
        not isinstance(rule, Rule | optax.GradientTransformation | type)
        and hasattr(rule, "init")
        and hasattr(rule, "update")
    ):
        rule = optax.GradientTransformationExtraArgs(rule.init, rule.update)  # such as optax.MultiSteps
    if isinstance(rule, optax.GradientTransformation):
        return Optax(rule)
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be a Rule such as Natural(0.2), or an optax optimiser, but got {rule!r}")
    if not all(map(eqx.is_array_like, jax.tree.leaves(rule))):
        raise TypeError(f"rule {type(rule).__name__} has a field that is no array; mark it eqx.field(static=True)")
    return rule


def runs_on_tiles(rule: Rule) -> bool:
    """A subclass may use `@`, so only the exact types count."""
    return type(rule) in _ON_TILES
