"""The solvers beside SciPy, slycot and contrax. Needs the `benchmark` extra."""

from collections.abc import Callable
from functools import partial
from typing import Any

import contrax
import jax
import numpy as np
import scipy.linalg
import scipy.signal
import slycot
from harness import header, race, row

import pgac_jax as pg

BATCH = 256
# Each case is a size, and whether it runs as a batch. Most of the script's time goes to compiling them.
ALL = ((3, False), (10, False), (50, False), (200, False), (3, True), (10, True))
FEW = ((10, False),)
GRADIENT_AT = 200  # where the time of an eager call is no longer Python's
Solvers = dict[str, Callable[..., Any]]


def slycot_riccati(A: Any, B: Any, Q: Any, R: Any, time: str = "D") -> Any:
    """The routine behind python-control's `dare`, without its checks."""
    return slycot.sg02ad(time, "B", "N", "U", "Z", "N", "S", "R", *B.shape, 0, A, np.eye(len(A)), B, Q, R, 0 * B)[1]


def slycot_lyapunov(A: Any, Q: Any, time: str = "D") -> Any:
    return slycot.sb03md57(A, C=-Q, dico=time, trana="T")[2]


RICCATI: Solvers = {
    "pgac_jax": lambda *problem: pg.solve_riccati(*problem).P,
    "SciPy": scipy.linalg.solve_discrete_are,
    "slycot": slycot_riccati,
    "contrax": jax.jit(lambda *problem: contrax.dare(*problem).S),
}
LYAPUNOV: Solvers = {
    "pgac_jax": lambda *problem: pg.solve_lyapunov(*problem).value,
    "SciPy": scipy.linalg.solve_discrete_lyapunov,
    "slycot": slycot_lyapunov,
    "contrax": jax.jit(contrax.dlyap),
}
CONTINUOUS_RICCATI: Solvers = {
    "pgac_jax": lambda *problem: pg.solve_riccati(*problem, continuous=True).P,
    "SciPy": scipy.linalg.solve_continuous_are,
    "slycot": partial(slycot_riccati, time="C"),
}
CONTINUOUS_LYAPUNOV: Solvers = {
    "pgac_jax": lambda *problem: pg.solve_lyapunov(*problem, continuous=True).value,
    "SciPy": lambda A, Q: scipy.linalg.solve_continuous_lyapunov(A, -Q),
    "slycot": partial(slycot_lyapunov, time="C"),
}
KALMAN: Solvers = {
    "pgac_jax": lambda *problem: pg.solve_kalman(*problem).P,
    "SciPy": lambda A, C, W, V: scipy.linalg.solve_discrete_are(A.T, C.T, W, V),
    "slycot": lambda A, C, W, V: slycot_riccati(A.T, C.T, W, V),
}
HOLD: Solvers = {
    "pgac_jax": lambda A, B: pg.discretize(A, B, 0.1)[1],
    "SciPy": lambda A, B: scipy.signal.cont2discrete((A, B, A, B), 0.1)[1],
}


def riccati_problem(n: int, seed: int) -> tuple:
    plant, Q, R = pg.random_plant(n, (n + 1) // 2, seed, radius=1.1)
    return np.asarray(plant.A), np.asarray(plant.B), Q, R


def lyapunov_problem(n: int, seed: int) -> tuple:
    plant, Q, _ = pg.random_plant(n, 1, seed, radius=0.9)
    return np.asarray(plant.A), Q


def continuous_lyapunov_problem(n: int, seed: int) -> tuple:
    A, Q = lyapunov_problem(n, seed)
    return A - np.eye(n), Q


def kalman_problem(n: int, seed: int) -> tuple:
    A, B, W, V = riccati_problem(n, seed)
    return A, B.T.copy(), W, V


def duration(seconds: float) -> str:
    return f"{1e6 * seconds:.3g} µs" if seconds < 9.99e-4 else f"{1e3 * seconds:,.{1 if seconds < 0.1 else 0}f} ms"


def compare(title: str, solvers: Solvers, make: Callable[[int, int], tuple], cases: tuple = FEW) -> None:
    """Each cell is the time per problem and, in brackets, the relative distance from SciPy's result."""
    header(title, *solvers, "gradient / solve")
    ours = solvers["pgac_jax"]
    for n, batched in cases:
        problems = [make(n, seed) for seed in range(BATCH if batched else 1)]
        stacked = [np.stack(parts) for parts in zip(*problems, strict=True)]
        # contrax's Lyapunov solver is O(n⁶), and takes seconds from n = 50.
        entrants = {name: solve for name, solve in solvers.items() if not (solve is LYAPUNOV["contrax"] and n > 10)}
        calls = {}
        for name, solve in entrants.items():
            if not batched:
                calls[name] = partial(solve, *problems[0])
            elif name in ("SciPy", "slycot"):
                calls[name] = lambda solve=solve, problems=problems: [solve(*problem) for problem in problems]
            else:
                calls[name] = partial(jax.jit(jax.vmap(solve)), *stacked)
        if cases is ALL and n == GRADIENT_AT:
            gradient = jax.grad(lambda *M: (ours(*M) ** 2).sum(), range(len(stacked)))
            calls["gradient"] = partial(gradient, *problems[0])
        seconds, cells = race(calls, 3), dict.fromkeys(solvers, "not run")
        found = {name: np.asarray(calls[name]()).reshape(len(problems), -1) for name in entrants}
        for name in entrants:
            apart = np.linalg.norm(found[name] - found["SciPy"], axis=1) / np.linalg.norm(found["SciPy"], axis=1)
            cells[name] = duration(seconds[name] / len(problems)) + f" ({apart.max():.0e})" * (name != "SciPy")
        ratio = f"{seconds['gradient'] / seconds['pgac_jax']:.1f}" if "gradient" in seconds else ""
        row(f"n = {n}" + f", batch of {BATCH}" * batched, *cells.values(), ratio)


if __name__ == "__main__":
    compare("Riccati", RICCATI, riccati_problem, ALL)
    compare("Lyapunov", LYAPUNOV, lyapunov_problem, ALL)
    compare("Continuous Riccati", CONTINUOUS_RICCATI, riccati_problem)
    compare("Continuous Lyapunov", CONTINUOUS_LYAPUNOV, continuous_lyapunov_problem)
    compare("Kalman", KALMAN, kalman_problem)
    compare("Zero-order hold", HOLD, lambda n, seed: riccati_problem(n, seed)[:2])
