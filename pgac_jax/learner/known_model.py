"""The same rules on a model that is known: gradient descent, natural gradient and Hewer's iteration."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from ..control.keys import key_words
from ..control.start_checks import check_sign
from ..linalg import inputs
from ..linalg.inputs import Numbers
from ..linalg.status import Outcome, Status, first_of, is_inaccurate
from ..runtime import loops
from ..runtime.effort import with_least_effort
from ..solvers.equation import checked_equation
from .estimate import Evidence, estimate_at
from .rules import Rule, as_rule
from .safeguard import initial_rule_state, take_step


class Optimization(Outcome):
    """Every iterate and its cost, the first included. The status is UNSTABLE if the last does not stabilise."""

    gains: Float[Array, "iterates m n"]
    costs: Float[Array, " iterates"]

    @property
    def gain(self) -> Array:
        """The last iterate."""
        return self.gains[..., -1, :, :]


def optimize_gain(
    K: Numbers,
    A: Numbers,
    B: Numbers,
    Q: Numbers,
    R: Numbers,
    *,
    rule: Rule | optax.GradientTransformation,
    steps: int,
    safeguard: bool = True,
) -> Optimization:
    """Take `steps` steps of a rule on `lqr_cost`, from a stabilising gain K.

    With no data, Φ counts as the identity, so `Direct` is gradient descent, as `Indirect` is.

    Args:
        K: the first gain, of u = K x.
        A, B, Q, R: the plant and the weights.
        rule: a `Rule` or an optax optimiser.
        steps: how many steps to take.
        safeguard: whether to shorten a step that would raise the cost.

    Returns:
        `gains` and `costs`, the first included; the last `gain`; `ok`, `status` and `message`.

    >>> print(pg.optimize_gain(-2.0, A=2.0, B=1.0, Q=0.0, R=1.0, rule=pg.Hewer(), steps=6).gain.round(6))
    [[-1.5]]
    """
    K, A, B, Q, R = inputs.floats(K=K, A=A, B=B, Q=Q, R=R)
    problem = (K, A, B, Q, R, as_rule(rule))
    optimize = partial(_optimize, steps=inputs.whole_number("steps", steps, 0), guarded=safeguard)
    result = with_least_effort(optimize, lambda result: is_inaccurate(result.status), problem)
    if inputs.is_concrete(result) and not np.isfinite(first := np.asarray(result.costs)[0]):
        for name, matrix in {"K": K, "A": A, "B": B, "Q": Q, "R": R}.items():
            inputs.require_finite(name, matrix)  # type: ignore
        if np.isnan(first):
            raise ValueError(f"the cost of K cannot be computed: {Status.INACCURATE.message}")
        check_sign(result.gains[0], *inputs.system(A, B), "(A, B)")  # type: ignore
        raise ValueError("K must stabilise (A, B), or the cost has no gradient; start from a stabilising gain")
    return result


@partial(jax.jit, static_argnums=(6, 7, 8))
@inputs.broadcasting
def _optimize(
    K: Array, A: Array, B: Array, Q: Array, R: Array, rule: Rule, steps: int, guarded: bool, thorough: bool
) -> Optimization:
    model = checked_equation(A, B, Q, R)
    n, m = model.B.shape
    K, zero = inputs.gain_matrix("K", K, n, m), jnp.zeros((), K.dtype)
    evidence = Evidence(
        jnp.eye(m + n, dtype=K.dtype), jnp.zeros_like(model.A), zero + 1, zero, model.Q, model.R, key_words(None)
    )

    def step(state: tuple[Array, PyTree], count: Array) -> tuple[tuple[Array, PyTree], tuple[Array, Array]]:
        gain, rule_state = state
        estimate = estimate_at(model, gain, evidence, count, thorough)
        return take_step(rule, estimate, rule_state, guarded, estimate.stable)[:2], (gain, estimate.cost)

    _, (gains, costs) = loops.scan(step, (K, initial_rule_state(rule, K)), jnp.arange(steps + 1))
    status = first_of((jnp.isnan(costs).any(), Status.INACCURATE), (jnp.isinf(costs[-1]), Status.UNSTABLE))
    return Optimization(status, gains, costs)
