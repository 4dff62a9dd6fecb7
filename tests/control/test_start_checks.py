import numpy as np
import pytest

import pgac_jax as pg
from tests.helpers import Q, R, samples

SQUARE = samples(30, B=np.eye(3))


@pytest.mark.parametrize(
    "start",
    [
        pg.AdaptiveLQR(Q, np.eye(3)).init,
        pg.AdaptiveLQR(1, 1).init,
        pg.AdaptiveLQR(1, 1, prior=pg.Prior(np.eye(3), np.eye(3))).init,
        pg.OutputFeedback(pg.Tracking(pg.AdaptiveLQR(Q, 1), [0, 0, 1]), 2).init,
        lambda data: pg.commission(data, Q=Q, R=1, setpoint=0),
    ],
)
def test_samples_in_columns_are_named_where_their_shapes_agree(start):
    with pytest.raises(ValueError, match="3 samples of 30 states.*seem to be columns.*pass x.T, u.T, x_next.T$"):
        start(pg.Transitions(*(signal.T for signal in SQUARE)))


def test_samples_in_columns_are_named_where_their_shapes_differ():
    x, u, x_next = samples()
    with pytest.raises(ValueError, match="seem to be columns.*pass x.T, u.T, x_next.T$"):
        pg.Transitions(x.T, u.T, x_next.T)
    with pytest.raises(ValueError, match="seem to be columns.*pass x.T, x_next.T$"):
        pg.Transitions(x.T, u[:, 0], x_next.T)
    with pytest.raises(ValueError, match="seem to be columns.*pass u.T$"):
        pg.Transitions(x, u.T, x_next)


@pytest.mark.parametrize(("weight", "message"), [(Q, "too few offline"), (1, "too few offline"), (np.eye(4), "Q must")])
def test_a_few_samples_in_rows_keep_their_own_message(weight, message):
    with pytest.raises(ValueError, match=message):
        pg.AdaptiveLQR(weight, 1).init(pg.Transitions(*(signal[:2] for signal in SQUARE)))
    with pytest.raises(ValueError, match="R must"):
        pg.AdaptiveLQR(Q, R).init(pg.Transitions(*SQUARE))
