"""Each rule's cost per step in the engine, beside one-shot design's."""

from functools import partial

from harness import chain, header, race, row, rules, significant

import pgac_jax as pg

# states: trials, steps
SIZES = {3: (512, 500), 10: (128, 300)}

if __name__ == "__main__":
    header("n", *rules())
    for n, (trials, steps) in SIZES.items():
        A, B, Q, R = chain(n)
        studies = {
            name: partial(
                pg.monte_carlo,
                pg.LinearPlant(A, B),
                pg.AdaptiveLQR(Q, R, rule, 0.0, 1.0, safeguard=False),
                trials,
                offline_steps=20 * n,
                progress=False,
            )
            for name, rule in rules().items()
        }
        # The difference between a long and a short study leaves out the offline steps.
        seconds = race(
            {(name, k): partial(study, steps=k) for name, study in studies.items() for k in (1, steps + 1)}, 5
        )
        each = ((seconds[name, steps + 1] - seconds[name, 1]) / trials / steps for name in studies)
        row(n, *(f"{significant(1e6 * time, 3)} µs" for time in each))
