"""The indirect rule as a capable user would write it: once in plain JAX, once in NumPy and SciPy.

Both do the engine's work: noise, plant, recursive least squares, two Lyapunov equations, the gradient
step, and a check that every gain stabilises the true plant.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax


def plain_jax(Q: Any, R: Any, step: float, steps: int, offline_steps: int) -> Any:
    """`jit(vmap(scan))` of (keys, A, B, gain), giving each trial's last gain and whether all its gains stabilised.

    The first gain must stabilise the plant. Without one, the unstable trials hold all the others in their loops, and
    this takes half as long again.
    """
    n, m = len(Q), len(R)

    def square_until(F: Any, size: float, sums: tuple, add: Callable[..., tuple]) -> tuple[Any, tuple]:
        def double(carry: tuple) -> tuple:
            F, sums, count = carry
            return F @ F, add(F, *sums), count + 1

        F, sums, _ = lax.while_loop(lambda c: (jnp.sum(c[0] ** 2) >= size) & (c[2] < 30), double, (F, sums, 0))
        return jnp.sum(F**2) < size, sums

    def trial(key: Any, A: Any, B: Any, gain: Any) -> tuple[Any, Any]:
        def move(x: Any, K: Any, key: Any) -> tuple[Any, tuple[Any, Any]]:
            noise = jax.random.normal(key, (m + n,), A.dtype)
            u = K @ x + noise[:m]
            x_next = A @ x + B @ u + noise[m:]
            return x_next, (jnp.concatenate([u, x]), x_next)

        def adapt(carry: tuple, key: Any) -> tuple[tuple, None]:
            x, K, theta, covariance, stable = carry
            x, (d, _) = move(x, K, key)
            direction = covariance @ d
            correction = direction / (1 + d @ direction)
            theta += jnp.outer(x - theta @ d, correction)
            covariance -= jnp.outer(correction, direction)
            F, start = theta[:, m:] + theta[:, :m] @ K, (Q + K.T @ R @ K, jnp.eye(n, dtype=A.dtype))
            ok, (P, Sigma) = square_until(F, small, start, lambda F, P, S: (P + F.T @ P @ F, S + F @ S @ F.T))
            K = jnp.where(ok, K - 2 * step * (R @ K + theta[:, :m].T @ P @ F) @ Sigma, K)
            return (x, K, theta, covariance, stable & square_until(A + B @ K, 1, (), lambda F: ())[0]), None

        keys, small = jax.random.split(key, offline_steps + steps), float(jnp.finfo(A.dtype).eps)
        x, (D, X1) = lax.scan(lambda x, key: move(x, gain, key), jnp.zeros(n, A.dtype), keys[:offline_steps])
        covariance = jnp.linalg.inv(D.T @ D)
        first = x, gain, X1.T @ D @ covariance, covariance, True
        _, K, _, _, stable = lax.scan(adapt, first, keys[offline_steps:])[0]
        return K, stable

    return jax.jit(jax.vmap(trial, (0, None, None, None)))


class NumPyController:
    """Recursive least squares and one step of the indirect rule."""

    def __init__(self, x: Any, u: Any, x_next: Any, Q: Any, R: Any, step: float) -> None:
        D = np.hstack([u, x])
        self.Q, self.R, self.step, self.m = Q, R, step, u.shape[1]
        self.covariance = np.linalg.inv(D.T @ D)
        self.theta = x_next.T @ D @ self.covariance
        B, A = self.theta[:, : self.m], self.theta[:, self.m :]
        P = scipy.linalg.solve_discrete_are(A, B, Q, R)
        self.K = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)

    def identify(self, x: Any, u: Any, x_next: Any) -> None:
        d = np.concatenate([u, x])
        direction = self.covariance @ d
        gain = direction / (1 + d @ direction)
        self.theta += np.outer(x_next - self.theta @ d, gain)
        self.covariance -= np.outer(gain, direction)

    def update(self, x: Any, u: Any, x_next: Any) -> None:
        self.identify(x, u, x_next)
        K, R, B = self.K, self.R, self.theta[:, : self.m]
        F = self.theta[:, self.m :] + B @ K
        if spectral_radius(F) < 1:
            P = scipy.linalg.solve_discrete_lyapunov(F.T, self.Q + K.T @ R @ K)
            self.K = K - 2 * self.step * (R @ K + B.T @ P @ F) @ scipy.linalg.solve_discrete_lyapunov(F, np.eye(len(F)))


class GuardedNumPyController(NumPyController):
    """The default's step: regularised Gauss-Newton with the safeguard. Only its λ is simpler, a constant over t."""

    def update(self, x: Any, u: Any, x_next: Any) -> None:
        if not np.isfinite(x.sum() + u.sum() + x_next.sum()):
            return
        self.identify(x, u, x_next)
        m, (B, A) = self.m, np.hsplit(self.theta, [self.m])
        W = self.covariance + self.covariance.T
        W[:m, :m] += self.R
        W[m:, m:] += self.Q

        def cost_to_go(K: Any) -> Any:
            F, G = A + B @ K, np.vstack([K, np.eye(len(A))])
            return scipy.linalg.solve_discrete_lyapunov(F.T, G.T @ W @ G) if spectral_radius(F) < 1 else None

        P, stable = cost_to_go(self.K), True
        if P is None:
            P, stable = scipy.linalg.solve_discrete_are(A, B, W[m:, m:], W[:m, :m], s=W[m:, :m]), False
        greedy = -np.linalg.solve(W[:m, :m] + B.T @ P @ B, W[:m, m:] + B.T @ P @ A)
        change = (2 * self.step if stable else 1) * (greedy - self.K)
        while stable and ((new := cost_to_go(self.K + change)) is None or new.trace() > P.trace() * (1 + 1e-12)):
            change /= 2
        self.K = self.K + change


def spectral_radius(F: Any) -> float:
    return abs(np.linalg.eigvals(F)).max()


def numpy_trial(A: Any, B: Any, Q: Any, R: Any, step: float, steps: int, offline_steps: int, seed: int) -> tuple:
    """One trial's last gain, mean cost and stability."""
    n, m = B.shape
    noise = np.random.default_rng(seed).normal(size=(offline_steps + steps, m + n))
    states = np.zeros((offline_steps + 1, n))
    for t in range(offline_steps):
        states[t + 1] = A @ states[t] + B @ noise[t, :m] + noise[t, m:]
    controller = NumPyController(states[:-1], noise[:offline_steps, :m], states[1:], Q, R, step)
    x, cost, stable = states[-1], 0.0, spectral_radius(A + B @ controller.K) < 1
    for row in noise[offline_steps:]:
        u = controller.K @ x + row[:m]
        x_next = A @ x + B @ u + row[m:]
        controller.update(x, u, x_next)
        cost += x @ Q @ x + u @ R @ u
        x, stable = x_next, stable and spectral_radius(A + B @ controller.K) < 1
    return controller.K, cost / steps, stable
