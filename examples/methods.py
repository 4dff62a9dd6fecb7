"""Methods of one's own. Run this file to compare them, or add one to any study:

pgac league --rule stabl=examples/methods.py:stabl
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp

import pgac_jax as pg


def fading_noise(Q: Any, R: Any) -> pg.Controller:
    """Certainty equivalence, with a variance that falls as 1 / √t (Mania, Tu and Recht, arXiv 1902.07826)."""
    return pg.AdaptiveLQR(Q, R, pg.Episodic(), probing=lambda k: 0.5 * (k + 1.0) ** -0.25)


def early_noise(k: jax.Array) -> jax.Array:
    return jnp.where(k < 35, 2.0, 0.0)


def stabl(Q: Any, R: Any) -> pg.Controller:
    """Optimism with forced early exploration (Lale et al., arXiv 2007.12291)."""
    return pg.AdaptiveLQR(Q, R, pg.Optimistic(), probing=early_noise)


def tsac(Q: Any, R: Any) -> pg.Controller:
    """Thompson sampling with the same (Kargin et al., arXiv 2206.08520)."""
    return pg.AdaptiveLQR(Q, R, pg.Thompson(), probing=early_noise)


class Averaged(pg.Episodic):
    """The mean of the optimal gains of a few draws from the posterior."""

    explores: ClassVar[bool] = True

    def design(self, estimate: pg.Estimate) -> jax.Array:
        n, m = estimate.B.shape
        deviations = jax.random.normal(estimate.key, (4, n, m + n))
        return jnp.nanmean(jax.lax.map(lambda each: estimate.solve(*estimate.plausible(each)).K, deviations), 0)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    plant, Q, R = pg.named_plant("chained_integrator")
    controllers = {method.__name__: method(Q, R) for method in (fading_noise, stabl, tsac)}
    controllers["averaged"] = pg.AdaptiveLQR(Q, R, Averaged())
    found = pg.compare(plant, controllers, trials=200, steps=300)
    print(found)
    found.plot().savefig("methods.png")
    print("\nWrote methods.png")
