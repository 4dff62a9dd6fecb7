"""Means over trials, with their confidence intervals."""

from typing import Any, NamedTuple

import numpy as np


class Interval(NamedTuple):
    """A mean and its 95 % interval: numbers, or arrays with one entry per column of a curve."""

    mean: Any
    low: Any
    high: Any

    def __str__(self) -> str:
        if np.ndim(self.mean):
            return repr(self)
        if not np.isfinite(self.mean):
            return "unknown" if np.isnan(self.mean) else amount(self.mean)
        return "{} ({} to {})".format(*map(amount, self))


def amount(value: float) -> str:
    """A regret in three digits or so, with an exponent only where it is shorter."""
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:.3g}"


def mean_with_interval(values: np.ndarray) -> Interval:
    """Student's interval, over the first axis. An infinite mean is its own interval; what is unknown is unbounded."""
    from scipy.special import stdtrit

    count = len(values)
    with np.errstate(invalid="ignore", over="ignore"):
        mean = values.mean(0, dtype=float)
        radius = stdtrit(count - 1, 0.975) * values.std(0, float, ddof=1) / count**0.5 if count > 1 else np.inf
        radius = np.where(np.isinf(mean), 0, radius)
        low, high = (np.where(np.isnan(mean), sign * np.inf, mean + sign * radius) for sign in (-1, 1))
    return Interval(*(part if part.ndim else float(part) for part in (mean, low, high)))
