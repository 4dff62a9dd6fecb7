"""The paper's Algorithms 1 and 2, written out in plain JAX. docs/method.md defines the symbols."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

import pgac_jax as pg

jax.config.update("jax_enable_x64", True)
plant, Q, R = pg.named_plant("laplacian")
A, B, (n, m) = plant.A, plant.B, plant.B.shape  # only the simulation and the final score see A and B


class Learner(NamedTuple):
    Phi: Array  # the mean of d dᵀ over the samples, where d = [u; x]
    X1: Array  # the mean of x⁺ dᵀ
    t: int  # the number of samples
    K: Array


def gradient_in_K(K: Array, A: Array, B: Array) -> Array:
    F = A + B @ K
    P, Sigma = pg.solve_lyapunov(F.T, Q + K.T @ R @ K).value, pg.solve_lyapunov(F, jnp.eye(n)).value
    return 2 * (B.T @ P @ F + R @ K) @ Sigma


def gradient_in_V(V: Array, U: Array, X1: Array) -> Array:
    F, K = X1 @ V, U @ V
    P, Sigma = pg.solve_lyapunov(F.T, Q + K.T @ R @ K).value, pg.solve_lyapunov(F, jnp.eye(n)).value
    return 2 * (U.T @ R @ U + X1.T @ P @ X1) @ V @ Sigma


def indirect(s: Learner) -> Array:
    model = jnp.linalg.solve(s.Phi, s.X1.T).T  # [B̂ Â], by least squares
    return s.K - 0.02 * gradient_in_K(s.K, model[:, m:], model[:, :m])


def direct(s: Learner) -> Array:
    U, V = s.Phi[:m], jnp.linalg.solve(s.Phi, jnp.vstack([s.K, jnp.eye(n)]))
    Pi = pg.covariance_projection(s.Phi, n)  # keeps the step on the constraint X̄₀ V = I
    return U @ (V - 0.2 / jnp.linalg.eigvalsh(U @ Pi @ U.T).max() * Pi @ gradient_in_V(V, U, s.X1))


def trial(rule: Callable[[Learner], Array], K: Array, key: Array, offline: int = 50, steps: int = 450) -> tuple:
    """From a stabilising K: each sample's x, u and x⁺, and the gain after each adaptive step."""

    def record(now: tuple[Learner, Array], noise: Array) -> tuple:
        s, x = now
        u = s.K @ x + noise[:m]
        x_next, d, t = A @ x + B @ u + noise[m:], jnp.concatenate([u, x]), s.t + 1
        s = Learner(s.Phi + (jnp.outer(d, d) - s.Phi) / t, s.X1 + (jnp.outer(x_next, d) - s.X1) / t, t, s.K)
        return (s, x_next), (x, u, x_next)

    def adapt(now: tuple[Learner, Array], noise: Array) -> tuple:
        (s, x), sample = record(now, noise)
        K = rule(s)
        K = jnp.where(jnp.isnan(K).any(), s.K, K)  # a gain that does not stabilise the model has no gradient
        return (s._replace(K=K), x), (sample, K)

    noise = jax.random.normal(key, (offline + steps, m + n))
    empty = Learner(jnp.zeros((m + n, m + n)), jnp.zeros((n, m + n)), 0, K)
    now, first = jax.lax.scan(record, (empty, jnp.zeros(n)), noise[:offline])
    later, gains = jax.lax.scan(adapt, now, noise[offline:])[1]
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), first, later), gains


if __name__ == "__main__":
    K, Phi = -0.5 * jnp.eye(m, n), jnp.eye(m + n) + 0.1  # any covariance will do for a check
    V, X1 = jnp.linalg.solve(Phi, jnp.vstack([K, jnp.eye(n)])), jnp.hstack([B, A]) @ Phi
    assert jnp.allclose(gradient_in_K(K, A, B), jax.grad(pg.lqr_cost)(K, A, B, Q, R))
    assert jnp.allclose(gradient_in_V(V, Phi[:m], X1), jax.grad(pg.covariance_cost)(V, Phi, X1, Q, R))
    print("both gradients agree with jax.grad")

    keys, least = jax.random.split(jax.random.key(0), 200), pg.solve_riccati(A, B, Q, R).P.trace()
    for rule in (indirect, direct):
        gains = jax.jit(jax.vmap(trial, (None, None, 0)), static_argnums=0)(rule, K, keys)[1]
        gaps = jnp.array([pg.lqr_cost(last, A, B, Q, R) for last in gains[:, -1]]) / least - 1
        print(f"{rule.__name__}: median gap {jnp.median(gaps):.4f}; {jnp.isfinite(gaps).sum()} of 200 end stable")
