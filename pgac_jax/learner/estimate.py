"""What a rule sees.

An `Estimate` is the `Evaluation` of the present gain on the fitted model, together with the `Evidence` of how well
that model is known. A gradient rule reads the first. A baseline such as Thompson sampling reads the second, draws a
`plausible` model, and has `solve` design a gain for it.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..control.keys import STEPPING, Words, as_key, derived
from ..linalg.accuracy import tolerances
from ..linalg.factor import cholesky
from ..linalg.kernels import epsilon, mm
from ..linalg.status import Status
from ..lqr.evaluation import Evaluation, evaluate
from ..solvers.equation import Equation
from ..solvers.riccati import riccati

_JITTER = 100  # roundings added to a covariance's diagonal, so that a singular one has a root


class Design(NamedTuple):
    """The optimal control of a model. Unless it is `ok`, K and P are NaN and the cost is infinite."""

    K: Array
    P: Array
    cost: Array  # tr(P Ŵ), with the estimated noise Ŵ scaled to a mean variance of 1
    ok: Array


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
        Phi_inverse: Φ⁻¹, on [u; x]. The regressors' Gram matrix is tΦ, where t is `samples`.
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

    def plausible(self, deviation: Float[Array, "n d"]) -> tuple[Array, Array]:
        """A and B of the model [B̂ Â] + Ŵ^½ `deviation` (tΦ)^−½, where Ŵ is the `noise_covariance`.

        Args:
            deviation: n × (m + n), in standard errors. A standard normal one gives a draw from the posterior.

        >>> class Drawn(pg.Episodic):
        ...     def design(self, estimate):
        ...         n, m = estimate.B.shape
        ...         return estimate.solve(*estimate.plausible(jax.random.normal(estimate.key, (n, m + n)))).K
        """
        change = mm(mm(_root(self.noise_covariance), jnp.asarray(deviation)), _root(self.Phi_inverse / self.samples).T)
        m = self.B.shape[1]
        return self.A + change[:, m:], self.B + change[:, :m]

    def solve(
        self, A: Array | None = None, B: Array | None = None, Q: Array | None = None, R: Array | None = None
    ) -> Design:
        """The Riccati solution, by plain doubling: quick to compile, differentiable, and not `ok` on a hard problem.

        Args:
            A, B: the model; by default the estimate.
            Q, R: symmetric matrices; by default `plain_Q` and `plain_R`.

        Returns:
            `K`, `P`, `ok`, and the mean `cost` per unit of noise variance, which is tr P for isotropic noise.

        >>> class Certain(pg.Episodic):
        ...     def design(self, estimate):
        ...         return estimate.solve().K
        """
        pairs = zip((A, B, Q, R), (self.A, self.B, self.plain_Q, self.plain_R), strict=True)
        matrices = [own if given is None else jnp.asarray(given, own.dtype).reshape(own.shape) for given, own in pairs]
        model = Equation._make([*matrices, jnp.zeros_like(self.B)])
        found = riccati(model, tolerance=tolerances(self.A).step, thorough=False)
        ok, noise = found.status == Status.OK, _definite(self.noise_covariance)
        cost = jnp.sum(found.P * (noise / jnp.diagonal(noise).mean()))
        return Design(
            jnp.where(ok, found.K, jnp.nan), jnp.where(ok, found.P, jnp.nan), jnp.where(ok, cost, jnp.inf), ok
        )


def _definite(covariance: Array) -> Array:
    floor = jnp.finfo(covariance.dtype).tiny ** 0.5
    return covariance + jnp.diag(_JITTER * epsilon(covariance) * jnp.diagonal(covariance) + floor)


def _root(covariance: Array) -> Array:
    return cholesky(_definite(covariance))[0]


def estimate_at(
    model: Equation, gain: Array, evidence: Evidence, count: Array, thorough: bool, wanted: Array | bool = True
) -> Estimate:
    at = evaluate(model, gain, thorough, wanted=wanted)
    return Estimate(model, gain, at.P, at.status, at.local, at.local_Sigma, evidence, count, thorough)
