"""Problems and references that the tests share. Few shapes are used, because each one compiles anew."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg

import pgac_jax as pg

ROOT = Path(__file__).parent.parent

# Three states, two inputs, dense weights: nothing here hides a transposition.
A = np.array([[0.9, 0.4, 0.0], [-0.1, 1.02, 0.3], [0.2, 0.0, 0.6]])
B = np.array([[0.1, 1.0], [0.8, -0.2], [0.3, 0.5]])
Q = np.array([[2.0, 0.3, 0.0], [0.3, 1.0, -0.2], [0.0, -0.2, 0.5]])
R = np.array([[0.7, 0.2], [0.2, 1.5]])


def reference_path(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip("the reference data are not beside this clone")
    return path


def reference(name):
    return json.loads(reference_path(name).read_text())


def relative(value, expected):
    return np.linalg.norm(np.asarray(value) - expected) / np.linalg.norm(expected)


def radius(F):
    return abs(np.linalg.eigvals(F)).max()


def scipy_lqr(A, B, Q, R, S=None):
    S = np.zeros_like(B) if S is None else S
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=S)
    return P, -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + S.T)


def scipy_cost(K, A=A, B=B, Q=Q, R=R):
    F = A + B @ K
    return np.trace(scipy.linalg.solve_discrete_lyapunov(F.T, Q + K.T @ R @ K)) if radius(F) < 1 else np.inf


P_STAR, K_STAR = scipy_lqr(A, B, Q, R)
K_OTHER = K_STAR + np.array([[0.1, -0.05, 0.1], [0.05, 0.1, -0.1]])


def samples(count=20, seed=0, noise=0.3, A=A, B=B):
    """Independent transitions (x, u, x_next)."""
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(count, len(A))), rng.normal(size=(count, B.shape[1]))
    return x, u, x @ A.T + u @ B.T + noise * rng.normal(size=x.shape)


def paper_controller(rule, regularization=0.0, **settings):
    return pg.AdaptiveLQR(Q, R, rule, regularization, **{"probing": 1.0, "safeguard": False, **settings})


def command(*arguments):
    return [sys.executable, "-m", "pgac_jax", *map(str, arguments)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def environment(cache):
    return {**os.environ, "PGAC_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)}


def run_python(code, **variables):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, cwd=ROOT, env={**os.environ, **variables}
    )
    assert result.returncode == 0, result.stderr
    return result


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
