"""Plants whose powers grow by many decades before they fall, on which plain arithmetic loses a gradient."""

import numpy as np

from ..simulation.catalog import random_plant
from ..simulation.plants import LinearPlant

HARD_PLANTS = ("filter", "repeated_poles", "strongly_unstable")
_STATES = 8  # of each, so that they share their compiled code


def hard_plant(name: str) -> tuple[LinearPlant, np.ndarray, np.ndarray]:
    """The plant, Q and R of one of `HARD_PLANTS`."""
    import scipy.signal  # slow to import

    if name == "strongly_unstable":
        return random_plant(_STATES, 1, seed=0, radius=4.0)
    lag_chain = [0.2**_STATES], np.poly([0.8] * _STATES)
    A, B, C, _ = scipy.signal.tf2ss(*(scipy.signal.butter(_STATES, 0.05) if name == "filter" else lag_chain))  # type: ignore
    return LinearPlant(A, B), C.T @ C, np.eye(1)
