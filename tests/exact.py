"""Lyapunov and Riccati equations in 150 digits, and families of hard ones."""

import decimal

import numpy as np
import scipy.signal

decimal.setcontext(decimal.Context(prec=150, Emax=10**6, Emin=-(10**6)))
TINY = decimal.Decimal(10) ** -90
SHIFT = decimal.Decimal("1.2345")  # of the Cayley transform; with so many digits, any will do that is no pole


def exact(M):
    return np.vectorize(lambda x: decimal.Decimal(float(x)), [object])(np.atleast_2d(M))


def solve(A, B):
    M, n = np.hstack([A, B]), len(A)
    for k in range(n):
        pivot = k + int(np.argmax(abs(M[k:, k])))
        M[[k, pivot]] = M[[pivot, k]]
        row = M[k] / M[k, k]
        M = M - np.outer(M[:, k], row)
        M[k] = row
    return M[:, n:]


def lyapunov(A, Q):
    """X = A X Aᵀ + Q, or None unless A is stable."""
    for _ in range(70):
        A, Q = A @ A, Q + A @ Q @ A.T
        if abs(A).max() < TINY:
            return Q
        if abs(A).max() > 1 / TINY:
            break
    return None


def riccati(A, B, Q, R):
    """P and K, or None. Doubling from a small terminal cost."""
    eye = exact(np.eye(len(A)))
    end = eye * (abs(Q).max() or 1) / 10**30
    K = -solve(R + B.T @ end @ B, B.T @ end @ A)
    F, G = A + B @ K, B @ solve(R + B.T @ end @ B, B.T)
    H = Q + K.T @ R @ K + F.T @ end @ F - end
    for _ in range(70):
        WF, WG = np.hsplit(solve(eye + G @ H, np.hstack([F, G])), 2)
        F, G, H = F @ WF, G + F @ WG @ F.T, H + F.T @ H @ WF
        if abs(F).max() < TINY:
            P = H + end
            return P, -solve(R + B.T @ P @ B, B.T @ P @ A)
        if abs(F).max() > 1 / TINY:
            break
    return None


def policy(K, A, B, Q, R):
    """P, and the gradients of tr P in K, A, B, Q and R; or None."""
    F = A + B @ K
    P, Sigma = lyapunov(F.T, Q + K.T @ R @ K), lyapunov(F, exact(np.eye(len(A))))
    if P is None or Sigma is None:
        return None
    in_A = 2 * P @ F @ Sigma
    return P, (2 * R @ K @ Sigma + B.T @ in_A, in_A, in_A @ K.T, Sigma, K @ Sigma @ K.T)


def continuous_lyapunov(A, Q):
    """A X + X Aᵀ + Q = 0, or None unless A is stable."""
    eye = exact(np.eye(len(A)))
    N = solve(SHIFT * eye - A, eye)
    return lyapunov(2 * SHIFT * N - eye, 2 * SHIFT * N @ Q @ N.T)


def continuous_riccati(A, B, Q, R):
    """P, K and the gradients of tr P in A, B, Q and R; or None."""
    eye = exact(np.eye(len(A)))
    N = solve(SHIFT * eye - A, eye)
    M, NB = (2 * SHIFT).sqrt() * N, N @ B
    G, S, H = (2 * SHIFT).sqrt() * NB, M.T @ Q @ NB, R + NB.T @ Q @ NB
    found = riccati(2 * SHIFT * N - eye - G @ solve(H, S.T), G, M.T @ Q @ M - S @ solve(H, S.T), H)
    if found is None:
        return None
    P, K = found[0], -solve(R, B.T @ found[0])
    Sigma = continuous_lyapunov(A + B @ K, eye)
    return P, K, (2 * P @ Sigma, 2 * P @ Sigma @ K.T, Sigma, K @ Sigma @ K.T)


def lyapunov_solver(F, continuous):
    """The map from W to the X of FᵀX + XF + W = 0, or of X = W + FᵀXF."""
    n, eye = len(F), exact(np.eye(len(F)))
    operator = -np.kron(F.T, eye) - np.kron(eye, F.T) if continuous else np.kron(eye, eye) - np.kron(F.T, F.T)
    inverse = solve(operator, np.kron(eye, eye))
    return lambda W: (inverse @ W.ravel()).reshape(n, n)


def linearised(kind, continuous, *matrices):
    """The results of `solve_lyapunov`, `solve_riccati`, `solve_kalman` or `lqr_cost`, and a function from the
    arguments' changes to theirs. None if there is no solution."""
    if kind == "lyapunov":
        A, Q = matrices
        X, solved = (continuous_lyapunov if continuous else lyapunov)(A, Q), lyapunov_solver(A.T, continuous)
        if X is None:
            return None
        left, right = (X, X) if continuous else (A @ X, X @ A.T)
        return (X,), lambda dA, dQ: (solved(dQ + dA @ right + left @ dA.T),)
    if kind == "cost":
        K, *model = matrices
        found = policy(K, *model)
        return found and (
            (found[0].trace() + exact(0),),
            lambda *changes: (exact(0) + sum((G * d).sum() for G, d in zip(found[1], changes, strict=True)),),
        )
    dual = (lambda M: M.T) if kind == "kalman" else (lambda M: M)
    A, B, Q, R = map(dual, matrices)
    found = continuous_riccati(A, B, Q, R) if continuous else riccati(A, B, Q, R)
    if found is None:
        return None
    (P, K), filtering = found[:2], kind == "kalman" and not continuous
    F, H = A + B @ K, R if continuous else R + B.T @ P @ B
    solved, inverse = lyapunov_solver(F, continuous), solve(H, exact(np.eye(len(R))))
    gain = -inverse @ B.T @ P if filtering else K

    def result(P, K):
        return (P, -K.T) if kind == "kalman" else (P, K)

    def change(*changes):
        dA, dB, dQ, dR = map(dual, changes)
        dQ, dR, half = (dQ + dQ.T) / 2, (dR + dR.T) / 2, (P if continuous else F.T @ P) @ (dA + dB @ K)
        dP = solved(dQ + K.T @ dR @ K + half + half.T)
        coupling = dB.T @ P + B.T @ dP
        dH = dR if continuous else dR + coupling @ B + B.T @ P @ dB
        coupling = coupling if continuous or filtering else coupling @ A + B.T @ P @ dA
        return result(dP, -inverse @ (coupling + dH @ gain))

    return result(P, gain), change


def error(value, right):
    size = (right * right).sum().sqrt()
    return float(((exact(value) - right) ** 2).sum().sqrt() / (size or 1)) if np.isfinite(value).all() else np.inf


def companion(poles):
    A = np.eye(len(poles), k=-1)
    A[0] = -np.poly(poles)[1:].real
    return A


def hard_plant(family, n, rng):
    """A, B with one input, and C. Draws range from mild to near the limit of float64."""
    reach = 10 ** (-rng.uniform(2, 11) / n)
    B, C = np.eye(n, 1), np.eye(1, n, n - 1)
    if family in ("low-pass", "high-pass"):
        kind, cutoff = family.replace("-", ""), max(reach / 2, 1e-5)
        design = scipy.signal.butter(n, cutoff, kind) if rng.integers(2) else scipy.signal.cheby1(n, 1, cutoff, kind)
        A = companion(np.zeros(n))
        A[0] = -design[1][1:]
        return A, B, (design[0][1:] - design[0][0] * design[1][1:])[None]
    if family == "repeated poles":
        return companion(np.full(n, rng.choice([-1, 1]) * (1 - reach))), B, C
    if family == "seasonal":
        roots = (1 - reach**3) * np.exp(2j * np.pi * np.arange(3) / 3)
        return companion([*np.tile(roots, n // 3), *np.zeros(n % 3)]), B, C
    if family == "unit root":
        return companion([1, *rng.uniform(0, 0.99, n - 1)]), B, C
    A = rng.normal(size=(n, n))
    if family == "strongly unstable":
        return A * rng.uniform(1.5, 9) / abs(np.linalg.eigvals(A)).max(), rng.normal(size=(n, 1)), np.eye(n)
    unit = 10 ** rng.uniform(-4, 4, n)
    A *= (1 - 10 ** -rng.uniform(0.3, 6)) / abs(np.linalg.eigvals(A)).max()
    return unit[:, None] * A / unit, unit[:, None] * rng.normal(size=(n, 1)), rng.normal(size=(2, n)) / unit


def hard_continuous_plant(family, n, rng):
    """A, B with one input, and C, with time in anything from microseconds to hours."""
    rate, B, C = 10 ** rng.uniform(-4, 6), np.eye(n, 1), np.eye(1, n, n - 1)
    if "filter" in family:
        A, B, C, _ = scipy.signal.tf2ss(*scipy.signal.butter(n, max(rate, 0.01), analog=True))
        return (A, rng.normal(size=(n, 1)), np.eye(n)) if family == "filter, dense input" else (A, B, C)
    if family == "integrators":
        return rate * np.eye(n, k=-1), rate * B, C
    if family == "undamped":
        frequencies = 10 ** rng.uniform(-1, 1, n // 2)
        return rate * companion([*(1j * frequencies), *(-1j * frequencies), *np.zeros(n % 2)]), rate * B, C
    V, poles = rng.normal(size=(n, n)), -np.geomspace(1, 10 ** rng.uniform(2, 9), n)
    poles *= rng.choice([-1, 1], n) if family == "stiff, unstable" else 1
    return rate * V * poles @ np.linalg.inv(V), rate * rng.normal(size=(n, 1)), np.eye(n)
