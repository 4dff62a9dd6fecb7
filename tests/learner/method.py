"""The paper's algorithm in NumPy, written from its formulas. It refits all the data at every step."""

import numpy as np
import scipy.linalg

from tests.helpers import scipy_lqr


def gains(rule, step, scale, Q, R, x, u, x_next, offline=20, forgetting=1.0, window=np.inf):
    """The first gain and each later one, under the regularisation `scale` / √(k + 1)."""
    found, m, n = [], len(R), len(Q)
    for k, t in enumerate(range(offline, len(x) + 1)):
        weights = forgetting ** np.minimum(np.arange(t)[::-1], k) * (np.arange(t)[::-1] < window)
        D, strength = np.hstack([u[:t], x[:t]]).T, scale / np.sqrt(k + 1)
        Phi, X1 = D * weights @ D.T / weights.sum(), x_next[:t].T * weights @ D.T / weights.sum()
        B, A = np.split(X1 @ np.linalg.inv(Phi), [m], axis=1)
        W = scipy.linalg.block_diag(R, Q) + strength * np.linalg.inv(Phi)
        W = (W + W.T) / 2
        if k == 0 or rule == "one_shot":
            found.append(scipy_lqr(A, B, W[m:, m:], W[:m, :m], W[m:, :m])[1])
            continue

        K = found[-1]
        F, G = A + B @ K, np.vstack([K, np.eye(n)])
        P = scipy.linalg.solve_discrete_lyapunov(F.T, G.T @ W @ G)
        Sigma = scipy.linalg.solve_discrete_lyapunov(F, np.eye(n))
        E = W[:m] @ G + B.T @ P @ F
        if rule in ("direct", "constant_direct"):
            V, U, X0 = np.linalg.solve(Phi, G), Phi[:m], Phi[m:]
            slope = 2 * (U.T @ R @ U + strength * Phi + X1.T @ P @ X1) @ V @ Sigma
            projection = np.eye(m + n) - np.linalg.pinv(X0) @ X0
            size = np.linalg.norm(U @ projection @ U.T, 2) if rule == "direct" else 1
            found.append(U @ (V - step / size * projection @ slope))
        else:
            newton = np.linalg.solve(W[:m, :m] + B.T @ P @ B, E)
            found.append(K - 2 * step * {"indirect": E @ Sigma, "natural": E, "gauss_newton": newton}[rule])
    return np.array(found)
