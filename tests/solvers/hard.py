"""The solvers and their gradients against 150 digits. Every problem is padded to one size, which compiles once."""

import functools

import jax
import numpy as np

import pgac_jax as pg
from tests import exact

SIZE = 10
BOUNDS = {np.dtype(np.float64): (1e-5, 1e-3), np.dtype(np.float32): (1e-2, 5e-2)}  # of a solution and its derivatives


def padded(M, rows=SIZE, columns=SIZE):
    """Further states that nothing moves and nothing weighs."""
    return np.pad(M, ((0, rows - len(M)), (0, columns - M.shape[1])))


@functools.partial(jax.jit, static_argnums=0)
def _with_gradients(solve, matrices, counted):
    def trace(matrices):
        found = solve(*matrices)
        return (getattr(found, "P" if hasattr(found, "P") else "value") * counted).sum(), found

    return jax.grad(trace, has_aux=True)(matrices)


def strictly(solve, matrices, n):
    """The gradients of the trace over n states, and the solution, under JAX's strictest settings."""
    counted = padded(np.eye(n, dtype=matrices[0].dtype), *matrices[0].shape)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        gradients, found = jax.tree.map(np.asarray, _with_gradients(solve, matrices, counted))
    assert found.error.dtype == gradients[0].dtype == matrices[0].dtype
    return gradients, found


def lyapunov(A, Q):
    return strictly(pg.solve_lyapunov, (padded(A), padded(Q)), len(A))


def riccati(A, B, Q, R):
    return strictly(pg.solve_riccati, (padded(A), padded(B, columns=1), padded(Q), R), len(A))


def error(value, right):
    return exact.error(value[: len(right), : right.shape[1]], right)


def assert_accurate(found, values, right_values, gradients, right_gradients):
    in_value, in_derivative = BOUNDS[found.error.dtype]
    assert max(map(error, values, right_values)) <= min(in_value, 10 * found.error)
    assert max(map(error, gradients, right_gradients), default=0) <= in_derivative


def is_lyapunov_solved(A, Q):
    """Whether the result is ok. If it is, it must be right."""
    (gradients, found), (A, Q) = lyapunov(A, Q), map(exact.exact, (A, Q))
    if found.ok:
        X, Y = exact.lyapunov(A, Q), exact.lyapunov(A.T, exact.exact(np.eye(len(A))))
        assert X is not None and (found.value == found.value.T).all()
        assert_accurate(found, [found.value], [X], gradients, (2 * Y @ A @ X, Y))
    return bool(found.ok)


def is_riccati_solved(*matrices):
    """The same, but a refusal counts too where rounding Q has left the equation without a solution."""
    (gradients, found), matrices = riccati(*matrices), [exact.exact(M) for M in matrices]
    if found.ok:
        P, K = exact.riccati(*matrices)
        assert_accurate(found, (found.P, found.K), (P, K), gradients, exact.policy(K, *matrices)[1][1:])
    return bool(found.ok) or exact.riccati(*matrices) is None


def draws(family, dtype, count=12):
    """A, B, Q and R with 2 to 8 states."""
    for seed in range(count):
        rng = np.random.default_rng(seed)
        A, B, C = exact.hard_plant(family, (2, 3, 4, 6, 8)[seed % 5], rng)
        Q = C.T @ C
        yield [M.astype(dtype) for M in (A, B, (Q + Q.T) / 2, 10 ** rng.uniform(-4, 4, (1, 1)))]


def assert_two_derivatives(function, *arguments):
    """Reverse mode, and forward mode over it, against central differences along a random direction."""
    rng, step = np.random.default_rng(0), 1e-5
    direction = tuple(rng.normal(size=np.shape(M)) for M in arguments)
    arguments = tuple(np.asarray(M) for M in arguments)

    def total(*arguments):
        return sum((part**2).sum() for part in jax.tree.leaves(function(*arguments)))

    def along(*arguments):
        value, slopes = jax.value_and_grad(total, range(len(arguments)))(*arguments)
        return value, sum((slope * change).sum() for slope, change in zip(slopes, direction, strict=True))

    def at(distance):
        return jax.jvp(along, tuple(M + distance * d for M, d in zip(arguments, direction, strict=True)), direction)

    (_, first), (_, second) = at(0.0)
    np.testing.assert_allclose([first, second], np.subtract(at(step)[0], at(-step)[0]) / (2 * step), 1e-5)
