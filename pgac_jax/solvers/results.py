"""What the public solvers return, and the words for their failures."""

from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..linalg.status import FLOAT64_ADVICE, Outcome, Status

_ROUNDING = 1e-13  # of an eigenvalue routine in float64
_CONTINUOUS = {
    "on or outside the unit circle": "on or to the right of the imaginary axis",
    "the unit circle": "the imaginary axis",
    "R + BᵀPB": "R",
}
_AS_FILTER = {
    "B reaches": "C sees",
    "B cannot reach": "C cannot see",
    "the cost is bounded below": "W and V are covariances",
    "optimal loop": "filter",
    "weight in Q, or use a discount": "noise in W",
    ", or use a discount": "",
    "R + BᵀPB": "V + CPCᵀ",
    "R is": "V is",
    "input some weight in R": "output some noise in V",
}


class _Solution(Outcome):
    iterations: Array
    residual: Array
    error: Array  # an estimate of the relative error; infinite unless `ok`
    _continuous: bool = eqx.field(static=True)

    def _explain(self, status: Status) -> str:
        message = self._cause(status)
        if status in (Status.UNSTABLE, Status.MARGINAL, Status.NO_SOLUTION) and self.error.dtype == np.float32:
            message += f". Rounding to float32 can cause this too; if so, {FLOAT64_ADVICE}"
        if status == Status.INACCURATE and self.error.dtype == np.float64:
            message = message.partition("; if it is float32")[0]
        return _reworded(message, _CONTINUOUS if self._continuous else {})

    def _cause(self, status: Status) -> str:
        return status.message


class LyapunovSolution(_Solution):
    """The solution `value` (NaN unless `ok`), its relative `error`, and the `residual` relative to ‖X‖."""

    value: Float[Array, "n n"]


class _StabilisingSolution(_Solution):
    P: Float[Array, "n n"]
    _missed_mode: Float[Array, "2"]  # the real and imaginary part of a mode that no gain moves, if one is known

    def _cause(self, status: Status) -> str:
        mode = np.asarray(self._missed_mode)
        if status != Status.NO_SOLUTION or mode.ndim > 1 or np.isnan(mode).any():
            return status.message
        place = f"{mode[0]:.6g}" + (f" ± {abs(mode[1]):.6g}j" if mode[1] else "")
        return (
            f"no stabilising solution: B cannot reach the mode of A at {place}, which is not stable; "
            "remove that mode or let it decay a little, or use a discount"
        )


class RiccatiSolution(_StabilisingSolution):
    """`P` and the gain `K` of u = K x (NaN unless `ok`), their relative `error`, and the `residual` relative to ‖P‖."""

    K: Float[Array, "m n"]


class KalmanSolution(_StabilisingSolution):
    """The error's covariance `P` before a reading and the gain `L` (NaN unless `ok`), with `error` and `residual`."""

    L: Float[Array, "n p"]

    def _explain(self, status: Status) -> str:
        return _reworded(super()._explain(status), _AS_FILTER)


def missed_mode(A: np.ndarray, B: np.ndarray, continuous: bool) -> complex | None:
    """A mode that is not stable and that B cannot reach (Hautus's test). It only words a failure that is known."""
    import scipy.linalg  # slow to import

    eps = np.finfo(A.dtype).eps
    A, (unit, _) = scipy.linalg.matrix_balance(A.astype(float), permute=False, separate=True)
    B, size = B / unit[:, None], np.linalg.norm(A, 2) or 1
    B = size * B / np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
    modes, left, right = cast(tuple, scipy.linalg.eig(A, left=True))
    # Each mode and row is judged by its own rounding, or a slow mode beside a fast one would pass for an integrator.
    moved = eps * (abs(left) * (abs(A) @ abs(right))).sum(0) + np.finfo(float).eps * size
    overlap = abs((left.conj() * right).sum(0)) + np.finfo(float).eps
    slack = np.minimum(len(A) * moved / overlap, eps**0.5 * size) if continuous else np.full(len(A), eps**0.5)
    rows = np.maximum(abs(A).sum(1, keepdims=True), size * min(1, _ROUNDING / eps)) if continuous else size
    outside = modes.real if continuous else abs(modes) - 1
    for k in np.argsort(-outside):
        pencil = np.hstack([A - modes[k] * np.eye(len(A)), B]) / np.minimum(rows, size)
        if outside[k] > -slack[k] and np.linalg.svd(pencil, compute_uv=False)[-1] < max(eps, _ROUNDING):
            return complex(*(part if abs(part) > slack[k] else 0 for part in (modes[k].real, modes[k].imag)))
    return None


def _reworded(message: str, words: dict[str, str]) -> str:
    for old, new in words.items():
        message = message.replace(old, new)
    return message
