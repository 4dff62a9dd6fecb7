import numpy as np

import pgac_jax as pg
from tests.helpers import scipy_cost, scipy_lqr


def test_a_fall_back_keeps_the_early_gains_stable():
    plant, Q, R = pg.named_plant("uav")
    A, B = np.asarray(plant.A), np.asarray(plant.B)
    known, best = (scipy_lqr(A, B, scale * Q, R)[1] for scale in (0.01, 1))
    study = pg.monte_carlo(plant, pg.Supervised(pg.AdaptiveLQR(Q, R), known), 256, 200)
    assert study.always_stable.mean() >= 0.95
    assert np.median(study.gap) < (scipy_cost(known, A, B, Q, R) / scipy_cost(best, A, B, Q, R) - 1) / 2
