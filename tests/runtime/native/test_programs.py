"""Loops and branches that differ from lane to lane, seeded random programs, and other processors."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pgac_jax as pg
from pgac_jax.engine.batches import whole_trial
from pgac_jax.runtime import target
from pgac_jax.runtime.native import program
from pgac_jax.simulation.closed_loop import check_trial
from tests.helpers import A, B, Q, R
from tests.runtime.native.against_xla import assert_as_xla, traced


def random_program(rng, depth):
    """A function from a small matrix, a long one and an integer to three others like them."""

    def plain():
        c, steps = (
            rng.normal(),
            [
                lambda S, L, k: (jnp.tanh(S @ S.T + c), L, k + 1),
                lambda S, L, k: (S + L[k][None] / 2, L.at[k].set(S[0]), k * 3 % 23 - 2),
                lambda S, L, k: (jnp.where(c < S, S.T, 0.5), jnp.roll(L, 1, 0) * 0.9, k),
                lambda S, L, k: (L.T @ L / 20, jnp.sin(L @ S), k + S.argmax()),
                lambda S, L, k: (S, lax.dynamic_update_slice(L, S, (k, 0)), k // 2),
                lambda S, L, k: (jnp.full_like(S, c), L, k * 0 + 4),
            ],
        )
        return steps[rng.integers(len(steps))]

    if not depth:
        return plain()
    first, second, last = random_program(rng, depth - 1), random_program(rng, depth - 1), plain()
    length, backward = int(rng.choice([0, 2, 19])), bool(rng.integers(2))

    def counted(*state):
        def step(now):
            return now[0] + 1, first(*now[1])

        count, (S, L, k) = lax.while_loop(lambda now: now[0] != state[2] % 4, step, (0, state))
        return S, L, k + count

    def scanned(*state):
        def step(now, row):
            S, L, k = first(now[0] + row, *now[1:])
            return (S, L, k), S[1]

        (S, L, k), rows = lax.scan(step, state, state[1][:length], reverse=backward)
        return S, L.at[:length].add(rows), k

    def branched(*state):
        return lax.cond(state[0][0, 0] > 0, first, lambda *same: same, *state)

    def switched(*state):
        return lax.switch(state[2] % 5 - 1, [first, second, last], *state)

    outer = (counted, scanned, branched, switched)[rng.integers(4)]
    return lambda *state: last(*outer(*state))


@pytest.mark.parametrize("seed", [*range(10), *(pytest.param(k, marks=pytest.mark.slow) for k in range(10, 60))])
def test_a_random_program_gives_what_xla_gives(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(11, 3, 3)), rng.normal(size=(11, 20, 3)), rng.integers(-3, 25, 11)
    assert_as_xla(random_program(rng, 2 + seed % 2), *rows, roundings=1e7, scale=1)


def test_a_large_function_is_compiled_once_and_keeps_each_callers_mask():
    @jax.jit
    def large(x, count):
        for k in range(200):
            x = jnp.sqrt(x * x + k)
        return lax.while_loop(lambda now: now[1] != 0, lambda now: (now[0] + 1, now[1] - 1), (x, count))[0]

    def function(x, count):  # a negative count would never end
        return large(x, abs(count)), lax.cond(count >= 0, large, lambda x, _: x, -2 * x, count)

    rows = np.arange(6.0), np.array([3, -1, 0, 7, -2, 1])
    assert program.translate(traced(function, *rows), program.host())[0].count("define") == 3
    assert_as_xla(function, *rows, roundings=100)


def test_another_thread_can_stop_an_endless_loop():
    text, interface = program.translate(
        traced(lambda x: lax.while_loop(lambda x: x > 0, abs, x), np.ones(1)), program.host()
    )
    executable, stop = program.Executable(program.assemble(text, program.host()), interface), np.zeros(1, np.uint8)
    thread = threading.Thread(target=executable, args=(0, 1, executable.pack([np.ones(1)]), stop), daemon=True)
    thread.start()
    thread.join(0.05)
    assert thread.is_alive()
    stop[0] = 1
    thread.join(60)
    assert not thread.is_alive()


def study(offline_steps):
    setup = check_trial(pg.LinearPlant(A, B), pg.AdaptiveLQR(Q, R, pg.Natural(0.05)), 10, offline_steps)
    with target.tracing_for("native"), jax.numpy_rank_promotion("allow"):
        trace = jax.make_jaxpr(
            lambda number, setup: whole_trial(number, setup, 0, jnp.asarray(10), [], offline_steps, None)
        )
        return trace(np.uint32(0), setup)


def test_the_code_does_not_grow_with_the_offline_steps():
    short, long = (program.translate(study(steps), program.host())[0].count("\n") for steps in (30, 3000))
    assert long == pytest.approx(short, rel=0.01)


@pytest.mark.parametrize(
    "processor, vector, machine",
    [
        (program.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f"), "<8 x double>", 62),
        (program.Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"), "<4 x double>", 183),
    ],
)
def test_a_study_compiles_for_other_processors(processor, vector, machine):
    text, _ = program.translate(study(30), processor)
    compiled = program.assemble(text, processor)
    assert vector in text and compiled[:4] == b"\x7fELF" and compiled[18] == machine
