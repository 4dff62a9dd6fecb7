"""Values that no plant produced: an instrument's codes for a fault, and lone values far from their neighbours.

A real event leaves a trace in another signal, so an excursion that the inputs explain, or that the outputs
answer, is kept.
"""

import numpy as np

_OVERLOAD = 9e36  # SCPI's 9.9E+37, netCDF's fill value and the largest float32 lie above this
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999)
_CODES = (-127, -196.6, -273.15, -999.25, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)
_CODES += (*(-code for code in _NINES), *_NINES[3:])
_FAR = 10  # usual changes: about 11 standard deviations of them, if they are Gaussian
_ALONE = 4  # times the changes around it
_WIDEST = 3  # different values in one excursion
_FAR_INPUT, _FAR_CODE = 5, 1.5  # times the range of the input's other values
_RARE = 0.2  # of the rows
_LONGEST_DELAY = 30  # rows between a cause and its effect
_CHANCE = 0.25  # of a coincidence between moves of the inputs and excursions, above which it shows nothing
_FEWEST = 10  # changes, to tell what is usual


def wild_values(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Flags for the columns of [u, y]. What is not finite is not flagged."""
    values = np.hstack([u, y])
    wild = np.isfinite(values) & (abs(values) > _OVERLOAD)
    values[wild | ~np.isfinite(values)] = np.nan
    m, moves = u.shape[1], [_moves(column) for column in values.T[: u.shape[1]]]
    for k in range(m, values.shape[1]):
        wild[:, k] |= _wild_output(values[:, k], moves)
    for k in range(m):
        wild[:, k] |= _wild_input(values[:, k], np.where(wild[:, m:], np.nan, values[:, m:]))
    return wild


def _is_code(values: np.ndarray) -> np.ndarray:
    return np.isin(values.astype(np.float32), np.array(_CODES, np.float32))


def _moves(u: np.ndarray) -> np.ndarray:
    changes = np.nan_to_num(abs(np.diff(u, prepend=u[:1])))
    return changes > _ALONE * np.median(changes)


def _wild_output(y: np.ndarray, moves: list[np.ndarray]) -> np.ndarray:
    wild, rows = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(y))
    # A failed sensor repeats its code, so equal values running count as one.
    starts = np.diff(y[rows], prepend=np.nan) != 0
    levels, level_of = y[rows[starts]], np.cumsum(starts) - 1
    coded = _is_code(levels)
    plain = np.flatnonzero(~coded)
    changes = abs(np.diff(levels[plain]))
    if (changes > 0).sum() < _FEWEST:
        return wild
    far = _FAR * np.quantile(changes[changes > 0], 0.75)

    codes, flagged = np.flatnonzero(coded), np.zeros(len(levels), bool)
    beside = levels[plain[np.clip(np.searchsorted(plain, codes) + [[-1], [0]], 0, len(plain) - 1)]]
    outside = (levels[codes] < levels[plain].min()) | (levels[codes] > levels[plain].max())
    flagged[codes] = abs(beside - levels[codes]).min(0) > np.where(outside, far / _ALONE, far)

    rest = np.flatnonzero(~flagged)
    lone = _excursions(levels[rest], far)
    # A long rest at either end, with a step from it, is an experiment.
    lone[[0, -1]] &= np.bincount(level_of)[rest[[0, -1]]] <= _WIDEST
    onsets = rows[starts][rest[lone & ~np.roll(lone, 1)]]
    if not any(_follow(onsets, flags) for flags in moves):
        flagged[rest[lone]] = True
    wild[rows] = flagged[level_of]
    return wild


def _excursions(levels: np.ndarray, far: float) -> np.ndarray:
    """Where the signal jumps away and back, although it is calm on at least one side."""
    lone = np.zeros(len(levels), bool)
    for width in range(1, _WIDEST + 1):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(levels, 1, "reflect"), width + 4)
        at = np.flatnonzero(abs(windows[:, 2] - windows[:, 1]) > far)
        earlier, before, *inside, after, later = windows[at].T
        distance = np.minimum(abs(inside - before), abs(inside - after)).min(0)
        around = np.maximum(abs(after - before), np.minimum(abs(before - earlier), abs(later - after)))
        for k in range(width):
            lone[at[distance > np.maximum(far, _ALONE * around)] + 1 + k] = True
    for end, ends in ((0, levels[:4]), (-1, levels[:-5:-1])):
        jump, *changes = abs(np.diff(ends))
        lone[end] = jump > max(far, _FAR * max(changes)) and not lone[1 if end == 0 else -2]
    return lone


def _follow(onsets: np.ndarray, moves: np.ndarray) -> bool:
    """Whether nearly all excursions come the same time after a move, more often than chance would have it."""
    for delay in range(1, _LONGEST_DELAY + 1):
        hits = moves[onsets[onsets >= delay] - delay].sum()
        if hits >= 0.9 * len(onsets) and _LONGEST_DELAY * moves.mean() ** hits < _CHANCE:
            return True
    return False


def _wild_input(u: np.ndarray, y: np.ndarray) -> np.ndarray:
    coded = _is_code(u)
    plain = u[~np.isnan(u) & ~coded]
    if len(plain) < _FEWEST:
        return np.zeros(len(u), bool)
    low, high = np.quantile(plain, 0.03, method="higher"), np.quantile(plain, 0.97, method="lower")
    lone = np.maximum(low - u, u - high) > _FAR_INPUT * (high - low)
    lone &= ~np.roll(lone, 1) & ~np.roll(lone, -1)
    low, high = (bound(u[~np.isnan(u) & ~coded & ~lone]) for bound in (np.min, np.max))
    distance = np.maximum(low - u, u - high)
    coded &= ((distance > _FAR_CODE * (high - low)) | ((u < 0) & (low >= 0) & (-u != high))) & (coded.mean() < _RARE)
    wild = (coded | (lone & (distance > _FAR_INPUT * (high - low)))) & (high > low)
    if wild.any():
        changes = np.nan_to_num(abs(np.diff(y, axis=0)))
        after = np.convolve(wild, np.ones(_LONGEST_DELAY))[: len(changes)] > 0
        if after.any() and not after.all() and (changes[after].max(0) > _ALONE / 2 * changes[~after].max(0)).any():
            return np.zeros(len(u), bool)
    return wild
