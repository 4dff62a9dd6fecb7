"""What a wrong gradient looks like, where it is one of the usual slips."""

from collections.abc import Iterator

import numpy as np

from .leaves import Problem
from .references import OUT_OF_DOMAIN, is_symmetric, norm

_USUAL_FACTORS = (-1, 2, -2, 0.5, -0.5)  # one number is always some multiple of another, so only these count there
_CLEARLY_BETTER = 10  # times: a slip must explain nearly all of the error


def resemblance(problem: Problem, index: int, true: np.ndarray, allowed: float) -> str | None:
    """For leaf number `index`, words that follow "it". `allowed` is the distance at which two gradients agree."""
    claimed = problem.claimed[index].astype(float)
    allowed = min(allowed, np.nan_to_num(norm(claimed - true), nan=np.inf) / _CLEARLY_BETTER)
    if not claimed.any():
        return "is zero"
    for words, mended in _mendings(problem, index, claimed):
        factor = _factor(mended, true, allowed)
        if factor is not None and (found := [each for each in (words, _factor_in_words(factor)) if each]):
            return ", and ".join(found)
    if is_symmetric(problem.at[index], problem.eps) and norm(claimed + claimed.T - true - true.T) <= 2 * allowed:
        return "has the right symmetric part, which is all that counts if the matrix stays symmetric"
    return None if np.isfinite(claimed).all() else "holds NaN or infinity"


def _mendings(problem: Problem, index: int, claimed: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each slip, and the gradient with that slip undone. The simplest comes first."""
    yield "", claimed
    if claimed.ndim > 1 and claimed.shape[-1] == claimed.shape[-2]:
        yield "is the transpose of the right one", claimed.mT
    # For u = −K x the cost is C(−K), and its gradient in K is −∇C(−K).
    matrices = [k for k, leaf in enumerate(problem.at) if k != index and leaf.ndim == 2]
    for k in (index, *matrices):
        try:
            mirrored = problem.gradient([-leaf if k == each else leaf for each, leaf in enumerate(problem.at)])[index]
        except OUT_OF_DOMAIN:
            continue
        name = problem.names[k]
        yield f"is written for -{name} in place of {name}, as for u = -K x", -mirrored if k == index else mirrored


def _factor(claimed: np.ndarray, true: np.ndarray, allowed: float) -> float | None:
    """The c of claimed = c · true, if there is one."""
    factors = [1, *_USUAL_FACTORS]
    if np.count_nonzero(abs(true) > allowed) > 1:
        factors.append(np.vdot(claimed, true / norm(true)) / norm(true))
    return next((float(c) for c in factors if norm(claimed / c - true) <= allowed), None)


def _factor_in_words(factor: float) -> str:
    if abs(factor) == 1:
        return "has the opposite sign" if factor < 0 else ""
    return f"is off by a constant factor of {factor:.6g}"
