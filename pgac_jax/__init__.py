"""Policy gradient adaptive control for the LQR, in JAX. The sign of every gain is u = +K x."""

from .control.protocol import Controller
from .control.schedules import inverse_sqrt
from .engine.compare import compare
from .engine.monte_carlo import monte_carlo
from .engine.study import Study
from .engine.tuning import tune
from .estimation.transitions import Transitions
from .fitting.commission import commission
from .fitting.fit import fit
from .fitting.plot import plot_fit
from .fitting.result import Fit
from .learner.adaptive import AdaptiveLQR
from .learner.baselines.episodic import Episodic
from .learner.baselines.optimistic import Optimistic
from .learner.baselines.reward_biased import RewardBiased
from .learner.baselines.thompson import Thompson
from .learner.estimate import Estimate
from .learner.known_model import optimize_gain
from .learner.prior import Prior
from .learner.probing import AsNeeded
from .learner.rules import Direct, GaussNewton, Hewer, Indirect, Natural, OneShot, Rule
from .linalg.status import Status
from .lqr.cost import lqr_cost, lqr_gradient, regularized_cost, regularized_gradient
from .lqr.covariance import covariance_cost, covariance_gradient, covariance_projection
from .rigs.output_feedback import OutputFeedback
from .rigs.supervised import Supervised
from .rigs.tracking import Tracking
from .runtime.cache import use_compilation_cache
from .simulation.catalog import PLANT_NAMES, named_plant, random_plant
from .simulation.certificate_plot import plot_certificates
from .simulation.certify import certify
from .simulation.family import PlantFamily
from .simulation.plants import CustomPlant, LinearPlant
from .simulation.protocol import Protocol
from .simulation.simulate import simulate
from .solvers.discretize import discretize
from .solvers.interface import solve_kalman, solve_lyapunov, solve_riccati
from .storage.states import load_state, save_state
from .studies.league import run_league
from .studies.runner import run_study
from .verification.gradient_check import check_gradient
from .verification.lqr_check import gradcheck
from .version import __version__ as __version__

__all__ = [
    "AdaptiveLQR",
    "AsNeeded",
    "Controller",
    "CustomPlant",
    "Direct",
    "Episodic",
    "Estimate",
    "Fit",
    "GaussNewton",
    "Hewer",
    "Indirect",
    "LinearPlant",
    "Natural",
    "OneShot",
    "Optimistic",
    "OutputFeedback",
    "PLANT_NAMES",
    "PlantFamily",
    "Prior",
    "Protocol",
    "RewardBiased",
    "Rule",
    "Status",
    "Study",
    "Supervised",
    "Thompson",
    "Tracking",
    "Transitions",
    "certify",
    "check_gradient",
    "commission",
    "compare",
    "covariance_cost",
    "covariance_gradient",
    "covariance_projection",
    "discretize",
    "fit",
    "gradcheck",
    "inverse_sqrt",
    "load_state",
    "lqr_cost",
    "lqr_gradient",
    "monte_carlo",
    "named_plant",
    "optimize_gain",
    "plot_certificates",
    "plot_fit",
    "random_plant",
    "regularized_cost",
    "regularized_gradient",
    "run_league",
    "run_study",
    "save_state",
    "simulate",
    "solve_kalman",
    "solve_lyapunov",
    "solve_riccati",
    "tune",
    "use_compilation_cache",
]
