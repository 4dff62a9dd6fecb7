"""Derivatives of the public solvers that are right, or else NaN.

An accurate solution says nothing of its derivative, whose equation has another right-hand side and can cancel where
the solution's does not. Each solver has a plain rule for it, in working precision. `is_delicate` tells where that rule
cannot be trusted. There, `with_checked_derivatives` replaces its result by that of `sensitivity.py`, forward and in
reverse. Higher derivatives come from the solver's own rule, and are not checked.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..linalg import twofold
from ..linalg.accuracy import tolerances
from ..linalg.kernels import T, epsilon, mm, norm, outer
from ..linalg.status import Status, first_of
from ..linalg.twofold import Twofold
from ..runtime.batching import recompute_where
from ..runtime.loops import widening
from .basis import Basis
from .equation import Equation
from .exact_model import ExactModel
from .lyapunov import cost_to_go, cost_to_go_derivatives
from .riccati import riccati, riccati_derivatives
from .sensitivity import Form, backward, forward
from .series import units
from .solution import Solution


class Known(NamedTuple):
    """What a solver has found. None of it carries a derivative."""

    found: Solution
    exact: ExactModel
    basis: Array  # L of the coordinates Lᵀx in which to work, or its diagonal
    P: Twofold  # in those coordinates
    delicate: Array
    extra: Any = None  # for the solver's own rule


# P and K as functions of the model and, if it is given, the gain
Rule = Callable[[Equation, Array, Known], tuple[Array, Array]]


def is_delicate(form: Form, model: Equation, found: Solution) -> Array:
    """Whether a derivative in working precision might break the promise, in some direction.

    This must be judged before the direction is known. So it is no bound, but a product of the things that make
    derivatives cancel. Their powers were fitted to the true errors on stiff plants, with a margin of ten or more.
    """
    model, found = lax.stop_gradient((model, found))
    root, limits = jnp.sqrt(units(found.P)), tolerances(model.A)
    # Rounding is even in the units that P implies, but a derivative is measured in the given ones.
    loss = root.max() / root.min()
    if len(found.K):
        # Where one term of the equation is negligible, some derivative consists of it alone, and the others cancel.
        A, K = model.A * outer(root, 1 / root), found.K / root[None]
        sizes = abs(jnp.stack([model.Q / outer(root, root), mm(T(K), mm(model.R, K)), A])).sum((1, 2))
        loss *= sizes.max() / sizes.min()
        if form.gain == "given":
            loss = jnp.maximum(loss, _cancellation(model, found))
    # The steps that the slowest mode lasts; in continuous time, about the root of the poles' span
    horizon = jnp.maximum(jnp.exp2(found.iterations.astype(root.dtype) - 5), 1)
    power = 1 if not form.continuous else 2 if form.gain == "given" else 4
    rounding = jnp.maximum(epsilon(root) * horizon**power, found.error / 10)
    safe = rounding * loss <= min(limits.derivative / 10, limits.step)
    assert found.hard is not None
    return (found.status == Status.OK) & (found.hard | ~safe)


def _cancellation(model: Equation, found: Solution) -> Array:
    """How much larger than tr P's gradients in K and in A their terms are, as near the best gain or a deadbeat one."""
    assert found.Sigma is not None

    def gradients(model: Equation, P: Array, K: Array, Sigma: Array) -> Array:
        return jnp.stack([norm(mm(M, Sigma)) for M in (model.slope(P, K), mm(P, model.closed_loop(K)))])

    arguments = model, found.P, found.K, found.Sigma
    return (gradients(*jax.tree.map(abs, arguments)) / gradients(*arguments)).max()


def with_doubt(form: Form, model: Equation, found: Solution) -> Solution:
    """A plain solver's result, but INACCURATE if its derivatives need the thorough one."""
    return found._replace(status=first_of((is_delicate(form, model, found), Status.INACCURATE), (True, found.status)))


def checked_cost_to_go(
    model: Equation, K: Array, *, thorough: bool, low: Equation | None = None, **options: Any
) -> Solution:
    """`cost_to_go`. If `thorough`, P has checked derivatives."""
    found = cost_to_go(model, K, tolerance=tolerances(model.A).plain, thorough=thorough, low=low, **options)
    if not thorough:
        return found
    form = Form(continuous=False, gain="given")
    known = _known(form, model, low, found)
    return found._replace(P=with_checked_derivatives(form, _cost_rule, _cost_rule, model, K, known)[0])


def checked_riccati(model: Equation, low: Equation | None, filtering: bool, thorough: bool) -> Solution:
    """`riccati`. If `thorough`, P and K have checked derivatives."""
    solve = partial(riccati, tolerance=tolerances(model.A).plain, thorough=thorough, low=low, filtering=filtering)
    if not thorough:
        return solve(model)
    form, rule = Form(False, "filter" if filtering else "optimal"), partial(_riccati_rule, filtering=filtering)
    found = solve(lax.stop_gradient(model))
    P, K = with_checked_derivatives(form, rule, rule, model, found.K, _known(form, model, low, found))
    return found._replace(P=P, K=K)


def _cost_rule(model: Equation, K: Array, known: Known) -> tuple[Array, Array]:
    return cost_to_go_derivatives(model, K, known.found).P, K


def _riccati_rule(model: Equation, _: Array, known: Known, filtering: bool) -> tuple[Array, Array]:
    return riccati_derivatives(model, known.found, filtering)[:2]


def _known(form: Form, model: Equation, low: Equation | None, found: Solution) -> Known:
    model, low, found = lax.stop_gradient((model, low, found))
    assert found.local is not None and isinstance(found.local.basis, Basis)
    exact, P = ExactModel.of(model, low), twofold.exact(found.local.P)
    return Known(found._replace(Sigma=None), exact, found.local.basis.L, P, is_delicate(form, model, found))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def with_checked_derivatives(
    form: Form, plain: Rule, higher: Rule, model: Equation, K: Array, known: Known
) -> tuple[Array, Array]:
    """The known P and K as functions of the model and, if the form says that it is given, of the gain."""
    return widening(lambda: (model, K, known))((known.found.P, known.found.K))


@with_checked_derivatives.defjvp
def _checked_jvp(form: Form, plain: Rule, higher: Rule, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    model, K, known = widening(lambda: primals)(primals)
    values = with_checked_derivatives(form, plain, higher, *primals)
    fixed = lax.stop_gradient((model, K))
    problem = known.exact, known.basis, known.P, fixed[1], (known.found.P, known.found.K)
    quick = jax.linearize(lambda model, K: plain(model, K, known), *fixed)[1]
    differentiable = jax.linearize(lambda model, K: higher(model, K, known), model, K)[1]

    # JAX lets only a linear solve have a transpose and a derivative of one's own choice. So the map y = J x is posed
    # as the system (x, y − J x) = (the tangents, 0), on one vector, since each array there must hold a tangent.
    sides, unpacked = ravel_pytree((tuple(tangents[:2]), jax.tree.map(jnp.zeros_like, values)))

    def system(vector: Array) -> Array:
        x, y = unpacked(vector)
        return ravel_pytree((x, jax.tree.map(jnp.subtract, y, differentiable(*x))))[0]

    def solve(_: Callable, vector: Array) -> Array:
        x, y = unpacked(vector)
        image = recompute_where(known.delicate, partial(forward, form), (*problem, x), quick(*x))
        return ravel_pytree((x, jax.tree.map(jnp.add, y, image)))[0]

    def transpose_solve(_: Callable, vector: Array) -> Array:
        x, y = unpacked(vector)
        image = jax.linear_transpose(quick, *x)(y)
        image = recompute_where(known.delicate, partial(backward, form), (*problem, y), image)
        return ravel_pytree((jax.tree.map(jnp.add, x, image), y))[0]

    # Slices, since JAX 0.7 cannot transpose the split in `unpacked` inside `shard_map`
    (P, K), solved = values, lax.custom_linear_solve(system, sides, solve, transpose_solve)
    tail = solved[len(solved) - P.size - K.size :]
    return values, (tail[: P.size].reshape(P.shape), tail[P.size :].reshape(K.shape))
