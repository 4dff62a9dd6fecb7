"""What a column of times says of its rows: their order, the sample time, and the gaps."""

from typing import NamedTuple

import numpy as np

from .stamps import DAY

_SHORTEST, _LONGEST = 1 / 3, 1.5  # of the usual step; beyond them the sequence breaks
_EVEN = 0.25  # of the usual step: no more than jitter
_REPEATS = 0.1  # with a larger share of equal stamps, the clock is coarser than the sampling
_MOSTLY = 0.9
_WRAPS = (3600.0, DAY / 2, DAY, 2.0**32)  # minutes and seconds, clocks of 12 and 24 hours, and a 32-bit counter


class Pace(NamedTuple):
    sample_time: float
    regular: np.ndarray  # for each step
    coarse: bool  # whether several rows share each stamp


def steps_of(time: np.ndarray) -> np.ndarray:
    """From each known time to the next."""
    return np.diff(time[np.isfinite(time)])


def direction(time: np.ndarray) -> int:
    """1 if the time mostly rises, -1 if it mostly falls, and otherwise 0."""
    signs = np.sign(steps_of(time))
    rising, falling = (signs > 0).sum(), (signs < 0).sum()
    return int(rising > 3 * falling) - int(falling > 3 * rising)


def evenness(time: np.ndarray) -> float:
    """The share of the steps that are of the usual length."""
    steps = steps_of(time)
    usual = np.median(steps) if len(steps) else 0
    return float((abs(steps - usual) < _EVEN * abs(usual)).mean()) if usual else 0.0


def unwrapped(time: np.ndarray) -> np.ndarray:
    """A rising time, continued where its clock went back to zero within one step."""
    known = np.flatnonzero(np.isfinite(time))
    steps, before = np.diff(time[known]), time[known[:-1]]
    if not (steps < 0).any() or not (steps > 0).any():
        return time
    longest, jumps = _LONGEST * np.quantile(steps[steps > 0], _MOSTLY), np.zeros(len(steps))
    for period in _WRAPS:
        # A clock of 12 hours runs up to 12:59.
        wraps = (steps < -period / 2) & (before < period + 3600 * (period == DAY / 2))
        jumps[wraps & (steps + period > 0) & (steps + period <= longest)] = period
    time = time.copy()
    time[known[1:]] += np.cumsum(jumps)
    return time


def is_coarse(time: np.ndarray) -> bool:
    steps = steps_of(time)
    return bool((steps == 0).sum() > max(2, _REPEATS * len(steps)))


def pace(time: np.ndarray, linked: np.ndarray) -> Pace | None:
    """Judged on the linked steps; None if the time does not rise over them."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(time)
    if is_coarse(time) and direction(time) > 0 and (ticks := linked & (steps > 0)).any():
        regular = (steps >= 0) & (steps <= _LONGEST * np.quantile(steps[ticks], _MOSTLY, method="lower"))
        # Rows before the first tick of a stretch, and after its last, fill only part of one.
        at = np.flatnonzero(ticks & regular)
        whole = np.diff(np.cumsum(~(linked & regular))[at]) == 0
        if not whole.any():
            return Pace(float(steps[linked & regular].mean()), regular, True)
        return Pace(float(steps[at[1:]][whole].sum() / np.diff(at)[whole].sum()), regular, True)
    usual = np.quantile(steps[linked], 0.5, method="lower")
    if not usual > 0:
        return None
    regular = (steps > _SHORTEST * usual) & (steps <= _LONGEST * usual)
    return Pace(float(steps[linked & regular].mean()), regular, False)
