"""Benchmark plants by name, each with its weights."""

from typing import Any

import numpy as np

from ..linalg.inputs import Numbers
from .plants import LinearPlant

_LAPLACIAN = [[1.01, 0.01, 0], [0.01, 1.01, 0.01], [0, 0.01, 1.01]]

# A, B, and the diagonals of Q and R. `laplacian` is the paper's; the others are as collected in
# riiswa/linquax, but for the last, which only changes the weights.
_PLANTS: dict[str, tuple[Any, Any, list[float], list[float]]] = {
    "laplacian": (_LAPLACIAN, np.eye(3), [1] * 3, [0.001] * 3),
    "boeing747": (
        [[0.99, 0.03, -0.02, -0.32], [0.01, 0.47, 4.7, 0], [0.02, -0.06, 0.4, 0], [0.01, -0.04, 0.72, 0.99]],
        [[0.01, 0.99], [-3.44, 1.66], [-0.83, 0.44], [-0.47, 0.25]],
        [1] * 4,
        [1] * 2,
    ),
    "uav": (np.kron(np.eye(2), [[1, 0.5], [0, 1]]), np.kron(np.eye(2), [[0.125], [0.5]]), [1, 0.1, 2, 0.2], [1] * 2),
    "large_transient": (np.eye(3) + 1.1 * np.eye(3, k=-1), np.eye(3), [1] * 3, [1] * 3),
    "chained_integrator": ([[1, 0.1], [0, 1]], np.eye(2), [1] * 2, [1] * 2),
    "not_controllable": ([[-2, 0, 1.1], [1.5, 0.9, 1.3], [0, 0, 0.5]], np.eye(3, 2), [1] * 3, [1] * 2),
    "laplacian_costly_input": (_LAPLACIAN, np.eye(3), [0.001] * 3, [1] * 3),
}

PLANT_NAMES = tuple(_PLANTS)


def named_plant(name: str, noise_std: Numbers = 1.0) -> tuple[LinearPlant, np.ndarray, np.ndarray]:
    """The plant, Q and R of a benchmark.

    Args:
        name: one of `PLANT_NAMES`.
        noise_std: of the noise on the states: a number, or one per state.

    >>> plant, Q, R = pg.named_plant("boeing747")
    >>> plant.B.shape
    (4, 2)
    """
    if name not in _PLANTS:
        raise ValueError(f"there is no plant named {name!r}; choose from {', '.join(PLANT_NAMES)}")
    A, B, Q, R = _PLANTS[name]
    return LinearPlant(A, B, noise_std), np.diag(np.array(Q, float)), np.diag(np.array(R, float))


def random_plant(
    states: int, inputs: int, seed: int, radius: float = 1.1
) -> tuple[LinearPlant, np.ndarray, np.ndarray]:
    """A Gaussian plant, and dense weights Q and R.

    Args:
        states, inputs: their numbers.
        seed: the same seed gives the same plant.
        radius: the spectral radius of A.

    >>> plant, Q, R = pg.random_plant(states=4, inputs=2, seed=0)
    >>> R.shape
    (2, 2)
    """
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(states, states)), rng.normal(size=(states, inputs))
    Q, R = ((root @ root.T / len(root) + np.eye(len(root))) / 2 for root in (rng.normal(size=(k, k)) for k in B.shape))
    return LinearPlant(A * radius / abs(np.linalg.eigvals(A)).max(), B), Q, R
