"""What a rule sees."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from ..linalg.equation import Equation
from ..lqr.evaluation import Evaluation, evaluate
from .keys import STEPPING, Words, as_key, derived


class Evidence(NamedTuple):
    """What is known beside the model."""

    Phi_inverse: Float[Array, "d d *lanes"]
    noise_covariance: Float[Array, "n n *lanes"]
    samples: Array
    caution: Array
    Q: Float[Array, "n n *lanes"]
    R: Float[Array, "m m *lanes"]
    words: Words


class Estimate(Evaluation):
    """The estimated model, evaluated at the current gain. What a rule does not read is not computed.

    Attributes:
        A, B: the least-squares model.
        Q, R, S: the regularised weights. `plain_Q` and `plain_R` are the controller's own.
        P, Sigma, E, curvature, cost, gradient: those of the current gain on that model, with those weights.
        Phi_inverse: Φ⁻¹, on [u; x]. The regressors' Gram matrix is V = `samples` · Φ.
        noise_covariance: that of the residuals.
        samples, count: the samples so far, offline ones included and forgetting applied; and the updates so far.
        key: a random key that is fresh in each trial and step.
    """

    evidence: Evidence
    count: Array
    thorough: bool = eqx.field(static=True)

    A = property(lambda self: self.model.A)
    B = property(lambda self: self.model.B)
    Q = property(lambda self: self.model.Q)
    R = property(lambda self: self.model.R)
    S = property(lambda self: self.model.S)
    plain_Q = property(lambda self: self.evidence.Q)
    plain_R = property(lambda self: self.evidence.R)
    Phi_inverse = property(lambda self: self.evidence.Phi_inverse)
    noise_covariance = property(lambda self: self.evidence.noise_covariance)
    samples = property(lambda self: self.evidence.samples)

    @property
    def key(self) -> PRNGKeyArray:
        return as_key(derived(self.evidence.words, STEPPING, self.count))


def estimate_at(
    model: Equation, gain: Array, evidence: Evidence, count: Array, thorough: bool, wanted: Array | bool = True
) -> Estimate:
    at = evaluate(model, gain, thorough, wanted=wanted)
    return Estimate(model, gain, at.P, at.status, at.local, at.local_Sigma, evidence, count, thorough)
