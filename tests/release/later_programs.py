"""Programs written against release d713b8e. They use what it added to those of `programs.py`."""

import jax
import jax.numpy as jnp
import numpy as np

import pgac_jax as pg
from tests.release.programs import OFFLINE, PLANT, STEPS, A, B, HeavyBall, Q, R, fields, lived, simulated

FALLBACK = np.array([[0.0, -0.5], [-0.4, -0.2]])
PROTOCOL = pg.Protocol(amplitude=2.0, gain=FALLBACK, start=[1.0, -1.0], reset=True)
RIG = pg.LinearPlant(0.8 * A, B, 0.1, sensor_std=0.02, delay=1, load=0.1)
TRACKING = pg.Tracking(pg.AdaptiveLQR(Q, R, probing=pg.AsNeeded()), [0.5, None], limits=(-4, 4), rate_limit=3.0)


class Averaged(pg.Controller):
    Q: jax.Array
    R: jax.Array

    def init(self, data, gain=None):
        return {"gain": jnp.asarray(FALLBACK), "mean": data.x.mean(0)}

    def act(self, state, x, key):
        return state["gain"] @ (x - 0.1 * state["mean"]) + 0.1 * jax.random.normal(key, (2,))

    def update(self, state, x, u, x_next):
        return state | {"mean": 0.9 * state["mean"] + 0.1 * x_next}, None


OWNERS = {
    "as_needed": pg.AdaptiveLQR(Q, R, probing=pg.AsNeeded(), prior=pg.Prior(0.9 * A, B)),
    "episodic": pg.AdaptiveLQR(Q, R, pg.Episodic()),
    "thompson": pg.AdaptiveLQR(Q, R, pg.Thompson()),
    "tracking": TRACKING,
    "supervised": pg.Supervised(pg.AdaptiveLQR(Q, R), FALLBACK),
    "commissioned": pg.Supervised(pg.OutputFeedback(TRACKING, 2)),
    "own_inside": pg.Supervised(Averaged(jnp.asarray(Q), jnp.asarray(R))),
}
CONTROLLERS = OWNERS | {
    "optimistic": pg.AdaptiveLQR(Q, R, pg.Optimistic()),
    "reward_biased": pg.AdaptiveLQR(Q, R, pg.RewardBiased()),
    "own": Averaged(jnp.asarray(Q), jnp.asarray(R)),
}


def studied(controller, plant=PLANT, **options):
    study = pg.monte_carlo(plant, controller, 4, STEPS, OFFLINE, 5, record_every=6, progress=False, **options)
    return fields(study, " ".join(name for name, value in vars(study).items() if value is not None))


def solved():
    problems = {"continuous": {"continuous": True}, "discounted": {"discount": 0.9}}
    found = {name: pg.solve_riccati(A, B, Q, R, **options).K for name, options in problems.items()}
    return found | {"L": pg.solve_kalman(A, B.T, Q, R).L, "sampled": jnp.hstack(pg.discretize(A, B, 0.1))}


FAMILY = pg.PlantFamily(lambda key: pg.LinearPlant(A + 0.05 * jax.random.normal(key, (2, 2)), B))
CASES = {
    "solvers": solved,
    "simulate/thompson": lambda: simulated(CONTROLLERS["thompson"]),
    "live/commissioned": lambda: lived(CONTROLLERS["commissioned"]),
    "monte_carlo/protocol": lambda: studied(pg.AdaptiveLQR(Q, R), protocol=PROTOCOL),
    "monte_carlo/family": lambda: studied(pg.AdaptiveLQR(Q, R), FAMILY),
    "monte_carlo/rig": lambda: studied(pg.OutputFeedback(TRACKING, 2), RIG),
    **{f"monte_carlo/{name}": lambda each=each: studied(each) for name, each in CONTROLLERS.items()},
}
RULES = {"mine": HeavyBall(0.05)}
STUDY = f"""trials = 8
steps = 30
record_every = 10
plant = {{ A = {A.tolist()}, B = {B.tolist()} }}
cost = {{ Q = {Q.tolist()}, R = {R.tolist()} }}
protocol = {{ gain = {FALLBACK.tolist()} }}
controller = [{{ rule = "thompson" }}]
"""
