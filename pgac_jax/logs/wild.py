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
_ROWS_PER_LAG, _MOST_ROWS = 10, 5000  # for the model that may explain an excursion
_EXPLAINED = 0.5  # of the excursion, that the model may miss
_ONLY_WITNESS = 0.99  # a leverage
_FEWEST = 10  # changes, to tell what is usual


def wild_values(u: np.ndarray, y: np.ndarray, consecutive: bool = True) -> np.ndarray:
    """Flags for the columns of [u, y]. What is not finite is not flagged."""
    values = np.hstack([u, y])
    wild = np.isfinite(values) & (abs(values) > _OVERLOAD)
    if not consecutive:
        return wild
    values[wild | ~np.isfinite(values)] = np.nan
    m = u.shape[1]
    for k in range(m, values.shape[1]):
        wild[:, k] |= _wild_output(values[:, k], values[:, :m])
    for k in range(m):
        wild[:, k] |= _wild_input(values[:, k], np.where(wild[:, m:], np.nan, values[:, m:]))
    return wild


def _is_code(values: np.ndarray) -> np.ndarray:
    return np.isin(values.astype(np.float32), np.array(_CODES, np.float32))


def _wild_output(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    wild, rows = np.zeros(len(y), bool), np.flatnonzero(~np.isnan(y))
    # A failed sensor repeats its code, so equal values running count as one.
    starts = np.diff(y[rows], prepend=np.nan) != 0
    levels, level_of = y[rows[starts]], np.cumsum(starts) - 1
    coded = _is_code(levels)
    plain = np.flatnonzero(~coded)
    changes = abs(np.diff(levels[plain]))
    if (changes > 0).sum() < _FEWEST:
        return wild
    far = _FAR * float(np.quantile(changes[changes > 0], 0.75))

    codes, flagged = np.flatnonzero(coded), np.zeros(len(levels), bool)
    beside = levels[plain[np.clip(np.searchsorted(plain, codes) + [[-1], [0]], 0, len(plain) - 1)]]
    outside = (levels[codes] < levels[plain].min()) | (levels[codes] > levels[plain].max())
    flagged[codes] = abs(beside - levels[codes]).min(0) > np.where(outside, far / _ALONE, far)

    rest = np.flatnonzero(~flagged)
    lengths = np.bincount(level_of)[rest]
    lone = _excursions(levels[rest], lengths, far)
    wild[rows] = flagged[level_of]
    if lone.any():
        flagged[rest[lone]], first = True, np.diff(lone.astype(int), prepend=0) > 0
        suspect = np.isnan(y)
        suspect[rows] = flagged[level_of]
        unexplained = ~_follow_from_inputs(y, u, suspect, rows[starts][rest[first]], far)
        flagged[rest[lone]] = unexplained[np.cumsum(first)[lone] - 1]
        wild[rows] = flagged[level_of]
    return wild


def _excursions(levels: np.ndarray, lengths: np.ndarray, far: float) -> np.ndarray:
    """Where the signal jumps away and back, although it is calm on at least one side."""
    lone = np.zeros(len(levels), bool)
    for width in range(1, _WIDEST + 1):
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(levels, 1, "reflect"), width + 4)
        at = np.flatnonzero(abs(windows[:, 2] - windows[:, 1]) > far)
        earlier, before, *inside, after, later = windows[at].T
        distance = np.minimum(abs(inside - before), abs(inside - after)).min(0)
        around = np.maximum(
            abs(after - before) / np.sqrt(lengths[at + 1]), np.minimum(abs(before - earlier), abs(later - after))
        )
        for k in range(width):
            lone[at[distance > np.maximum(far, _ALONE * around)] + 1 + k] = True
    # At either end there is only one side to judge by. A long rest there, with a step from it, is an experiment.
    inner = levels[1:-1][~lone[1:-1]]
    for end, ends in ((0, levels[:4]), (-1, levels[:-5:-1])):
        jump, *changes = abs(np.diff(ends))
        outside = max(inner.min(initial=np.inf) - ends[0], ends[0] - inner.max(initial=-np.inf)) > far / _ALONE
        lone[end] = outside and jump > max(far, _FAR * max(changes)) and lengths[end] <= _WIDEST
    return lone


def _follow_from_inputs(
    y: np.ndarray, u: np.ndarray, suspect: np.ndarray, onsets: np.ndarray, far: float
) -> np.ndarray:
    """For each excursion, whether a linear model predicts its first value from the inputs and the sound outputs."""
    rows, sound = np.arange(len(y)), np.flatnonzero(~suspect)
    calm = y[np.maximum.accumulate(np.where(suspect, sound[0], rows))]
    lags = min(_LONGEST_DELAY, max(2, len(y) // (_ROWS_PER_LAG * u.shape[1])))
    t = np.concatenate([onsets, np.random.default_rng(0).permutation(sound)[:_MOST_ROWS]])
    u = np.nan_to_num(u - np.nanmedian(u, 0)) if not np.isnan(u).all(0).any() else u[:, :0]
    past = np.maximum(t[:, None] - np.arange(1, lags + 1), 0)
    X = np.hstack([np.ones((len(t), 1)), calm[past[:, :2]] - np.median(calm), u[past].reshape(len(t), -1)])
    basis, sizes, _ = np.linalg.svd(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300), full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    at = basis[: len(onsets)]
    errors, leverage = y[onsets] - at @ (basis.T @ y[t]), (at**2).sum(1)
    # A model fits anything after an event that comes only once. Believe it only if the output shows nothing else.
    unproven = (leverage > _ONLY_WITNESS) & (np.ptp(calm) > far)
    return (abs(errors) < _EXPLAINED * (1 - leverage * (leverage <= _ONLY_WITNESS)) * abs(y - calm)[onsets]) & ~unproven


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
