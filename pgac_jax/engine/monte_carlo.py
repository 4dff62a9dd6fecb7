"""Many trials of one controller, as fast as the machine allows."""

from ..control.protocol import Controller
from ..display.progress import progress_bar
from ..linalg.inputs import Numbers
from ..simulation.family import PlantFamily
from ..simulation.plants import Plant
from ..simulation.protocol import Protocol
from .experiment import Experiment
from .study import Study


def monte_carlo(
    plant: Plant | PlantFamily,
    controller: Controller,
    trials: int = 2000,
    steps: int = 980,
    offline_steps: int = 20,
    seed: int = 0,
    gain: Numbers | None = None,
    *,
    protocol: Protocol | None = None,
    record_every: int | None = None,
    progress: bool = True,
    engine: str | None = None,
) -> Study:
    """Run independent trials on every core or device. Trial i is `simulate` with `fold_in(key(seed), i)`.

    Args:
        plant, controller, steps, offline_steps, gain, protocol: as in `simulate`.
        trials, seed: how many trials, and the seed of their noise.
        record_every: adds curves of the gap, the running cost and the regret, at every k-th step and the last.
        progress: whether a run of more than two seconds shows its progress on standard error.
        engine: "native", "tiles" or "vmap". The default is PGAC_ENGINE, or else the fastest that can run the study.

    Returns:
        A `Study`: NumPy arrays with one row per trial.

    >>> study = pg.monte_carlo(pg.LinearPlant(A=1.1, B=1.0), pg.AdaptiveLQR(Q=1, R=1), trials=100, steps=30)
    >>> print(study.ends_stable.mean())
    1.0
    """
    experiment = Experiment(plant, controller, trials, steps, offline_steps, seed, gain, record_every, protocol, engine)
    experiment.workers  # noqa: B018 - compile before the bar starts its clock
    with progress_bar("monte_carlo", experiment.trials, progress) as advance:
        return experiment.study(experiment.run(0, experiment.trials, advance))
