"""Each primitive gives what XLA gives, at the edges too."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from pgac_jax.runtime.native import program
from pgac_jax.runtime.native.code import Unsupported
from tests.runtime.native.against_xla import assert_as_xla, natively, traced

FLOATS, INTEGERS = (np.float32, np.float64), (np.int8, np.int32, np.uint32, np.int64, np.uint64)
RNG = np.random.default_rng(0)


def edges(dtype):
    if np.dtype(dtype).kind == "f":
        facts = np.finfo(dtype)
        sizes = [0, facts.tiny / 4, facts.tiny, 1e-5, 0.3, 0.5, 1, 1.5, 2.5, 7, 80, 3e9, facts.max, np.inf]
        return np.array([*sizes, *np.negative(sizes), np.nan], dtype)
    facts = np.iinfo(dtype)
    return np.array([facts.min, facts.max, *np.array([0, 1, 2, 7, 8, 31, 32, 63, 64, 65, -1, -7]).astype(dtype)], dtype)


def pairs(dtype):
    return np.array(list(itertools.product(edges(dtype), repeat=2)), dtype).T.copy()


def each_of(names, *extra):
    functions = [getattr(lax, name) for name in names.split()] + list(extra)
    return lambda *operands: [function(*operands) for function in functions]


@pytest.mark.parametrize("dtype", FLOATS)
def test_exact_arithmetic(dtype):
    rounding = [lambda x, way=way: lax.round(x, way) for way in lax.RoundingMethod]
    casts = [lambda x, to=to: x.astype(to) for to in (*FLOATS, *INTEGERS, bool)]
    powers = [lambda x, y=y: x**y for y in (-2, 0, 1, 3)]
    unary = each_of("neg abs sign floor ceil sqrt rsqrt square is_finite", *rounding, *casts, *powers)
    assert_as_xla(unary, edges(dtype), roundings=2)
    binary = each_of("add sub mul div max min eq ne lt le gt ge nextafter", lambda a, b: lax.clamp(a, b, dtype(2)))
    assert_as_xla(binary, *pairs(dtype), roundings=0)
    assert_as_xla(lambda x: lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}"), edges(dtype))


@pytest.mark.parametrize("dtype", FLOATS)
def test_constants_are_folded_as_they_would_run(dtype):
    a, b = (jnp.asarray(each[::55]) for each in pairs(dtype))
    function = each_of("add sub mul div max min lt", lambda a, b: lax.sqrt(a), lambda a, b: lax.exp(b))
    for folded, run in zip(natively(lambda _: function(a, b), np.zeros(1)), natively(function, a, b), strict=True):
        np.testing.assert_allclose(folded[0], run, 2 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", FLOATS)
def test_mathematical_functions(dtype):
    names = "exp log log1p expm1 logistic sin cos tan tanh asin acos atan asinh atanh erf erfc erf_inv cbrt"
    values = np.concatenate([edges(dtype), RNG.uniform(-1, 1, 200), RNG.normal(size=100) * 5]).astype(dtype)
    assert_as_xla(each_of(names), values, roundings=200, scale=1e-3)
    moderate = values[~(abs(values) > 50) & ~(abs(values) < 1e-6)]
    assert_as_xla(each_of("sinh cosh acosh exp2", lambda x: lax.lgamma(abs(x))), moderate, roundings=200, scale=1)
    normal = (each[(abs(pairs(dtype)) >= np.finfo(dtype).tiny).all(0)] for each in pairs(dtype))
    assert_as_xla(each_of("pow atan2 rem"), *normal, roundings=200)


def test_our_own_functions_are_accurate():
    x = np.concatenate([RNG.uniform(-700, 700, 500), RNG.normal(size=500)])
    np.testing.assert_allclose(natively(jnp.exp, x)[0], np.exp(x), 4e-16)
    x = np.concatenate([RNG.uniform(-1, 1, 500), 1 - 2.0 ** -np.arange(1, 54), 10.0 ** -np.arange(1, 200, 9)])
    np.testing.assert_allclose(natively(lax.erf_inv, x)[0], scipy.special.erfinv(x), 5e-14)


@pytest.mark.parametrize("dtype", INTEGERS)
def test_integers(dtype):
    names = "add sub mul div rem max min eq ne lt le gt ge bitwise_and bitwise_or bitwise_xor"
    assert_as_xla(each_of(f"{names} shift_left shift_right_logical shift_right_arithmetic"), *pairs(dtype))
    casts = [lambda x, to=to: x.astype(to) for to in (*FLOATS, *INTEGERS, bool)]
    assert_as_xla(each_of("neg sign bitwise_not population_count", jnp.abs, *casts), edges(dtype), roundings=0)


@pytest.mark.parametrize("rows", [3, 40])
def test_shapes_and_reductions_in_registers_and_in_memory(rows):
    def function(M):
        moved = [M.T, M[::-1, 1::2], M.reshape(2, -1), M.reshape(-1), jnp.tile(M, (1, 5)), jnp.stack([M, -M], 1)]
        moved += [jnp.concatenate([M, M[:0], M[:2]]), *jnp.split(M, [1], 1), *jnp.unstack(M, axis=1), M[:0].sum(0)]
        moved += [lax.pad(M, 7.0, [(2, -1, 1), (-1, 3, 0)]), lax.reshape(M, (rows, 4), (1, 0)), jnp.eye(rows) @ M]
        reduced = [f(M, axis) for f in (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin) for axis in (0, 1)]
        reduced += [(M > 0).any(0), (M > -1).all(1), M[:5].prod(), M.T @ M, jnp.einsum("ij,ij->i", M, M)]
        return moved, reduced, jnp.cumsum(M, 0), lax.cummax(M, 1, reverse=True), jnp.cumprod(M[:5], 0)

    M = RNG.normal(size=(6, rows, 4))
    M[0, 1, 2], M[1, 0, 0], M[2, 2] = np.nan, np.inf, 1.0
    assert_as_xla(function, M, scale=rows)


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint32])
def test_an_index_out_of_range_is_treated_as_xla_treats_it(rows, dtype):
    def function(M, k):
        some = jnp.stack([k, k * 0 + 1, k])
        found = [lax.dynamic_slice_in_dim(M, k, 2), lax.dynamic_update_slice_in_dim(M, -M[:2], k, 0), M[k], M[1, k]]
        for mode in ("clip", "fill"):
            found += [M.at[some].get(mode=mode), M.at[some, some].get(mode=mode), M.at[k].set(7.0, mode=mode)]
            found += [
                M.at[some].add(M[:3], mode=mode),
                M.at[k, 1:].max(0.5, mode=mode),
                M.at[:2, k].min(0.0, mode=mode),
            ]
        return found, jnp.take_along_axis(M, jnp.full((rows, 1), k), 1), jnp.arange(rows)[k]

    k = np.concatenate([edges(dtype), np.array([rows - 2, rows - 1, rows], dtype)])
    assert_as_xla(function, RNG.normal(size=(len(k), rows, 3)), k)


@pytest.mark.parametrize("partitionable", [True, False])
def test_random_numbers(partitionable):
    def function(seed):
        first, second = jax.random.split(jax.random.fold_in(jax.random.key(seed), 7))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(first, jnp.arange(3))
        drawn = jax.random.normal(first, (3,)), jax.random.uniform(second, (30,), jnp.float32)
        return drawn, jax.random.key_data(keys[seed % 3]), jax.random.randint(second, (2,), 0, 10)

    with jax.threefry_partitionable(partitionable):
        assert_as_xla(function, np.array([0, 1, 2**40 + 3, -5, 77]), roundings=1000)


@pytest.mark.parametrize("size", [3, 17])
def test_linear_systems(size):
    def function(A, B):
        L = jnp.linalg.cholesky(A @ A.T + jnp.eye(size))
        ways = itertools.product((False, True), repeat=2) if size < 9 else [(True, False)]
        solved = [jax.scipy.linalg.solve_triangular(L if low else L.T, B, int(t), low) for low, t in ways]
        right = lax.linalg.triangular_solve(L, B.T, lower=True, unit_diagonal=True)
        return jnp.linalg.solve(A, B), jnp.linalg.slogdet(A), L, solved, right, jnp.linalg.cholesky(-L @ L.T)

    assert_as_xla(function, RNG.normal(size=(5, size, size)), RNG.normal(size=(5, size, 2)), roundings=1e5, scale=1)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda M: jnp.linalg.eigvalsh(M), "eigh"),
        (lambda M: jax.pure_callback(np.sin, M, M), "pure_callback"),
        (lambda M: abs(M * 1j), "complex"),
        (lambda M: jax.random.normal(jax.random.key(0, impl="rbg")), "key"),
    ],
)
def test_what_it_cannot_compile_is_named(function, message):
    with pytest.raises(Unsupported, match=message):
        program.translate(traced(function, np.ones((2, 3, 3))), program.host())
