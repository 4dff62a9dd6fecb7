"""How many lags the data call for, by Akaike's criterion. Nothing here uses JAX.

Row t holds the output measured at t and the input applied from t on, and `linked[t]` says whether rows t and
t + 1 make a transition. N lags predict y_{t+1} from a constant, y_t … y_{t−N+1} and u_t … u_{t−N+1}.
"""

import numpy as np

MOST_LAGS = 30  # enough to filter a noisy sensor, and few enough for a live loop
_ROWS_PER_COEFFICIENT = 3  # with fewer, a model's residuals say little
_MOST_COEFFICIENTS = 480  # per output; the time grows with the square
_PANEL = 32  # columns that LAPACK factors at once
_EXACT = 1e-10  # relative; rounding in the factor of a long log stays below this
_ENTRIES = 1 << 23  # of the rows that take part, which bounds time and memory on a long log


def choose_lags(y: np.ndarray, u: np.ndarray, linked: np.ndarray, most: int = MOST_LAGS) -> int:
    """The lags that minimise Akaike's criterion, corrected for small samples. On noise-free data, the fewest that fit.

    Args:
        y, u: the outputs and the inputs, one row per sample. Rows that are part of no transition may hold NaN.
        linked: one flag fewer than there are rows. A last row of `u` is not needed.
        most: a cap, which is lowered to what the data can support.

    >>> u = np.random.default_rng(0).normal(size=(200, 1))
    >>> choose_lags(np.roll(u, 4), u, np.ones(199, bool))
    4
    """
    (p, m), linked = (y.shape[1], u.shape[1]), np.asarray(linked, bool)
    most = supported_lags(u, linked, p, most)
    if most == 1:
        return 1
    t = sample_transitions(u, linked, p, most)
    # In this order each candidate's regressors are the leading columns, so one factor serves them all.
    past = [signal.take(t - delay, 0) for delay in range(most) for signal in (u, y)]
    R = triangular_factor(np.concatenate([np.ones((len(t), 1)), *past, y[t + 1]], 1, dtype=float))
    # Residuals at the level of rounding count as equal, so that the penalty decides among exact fits.
    precision = max(_EXACT, 4 * float(np.finfo(y.dtype if y.dtype.kind == "f" else float).eps))
    size = np.linalg.norm(R[:, -p:], axis=0)
    targets, floor = R[:, -p:] / np.where(size > 0, size, 1), precision * np.eye(p)

    def criterion(lags: int) -> float:
        coefficients = 1 + lags * (p + m)
        spreads = np.linalg.svd(np.vstack([targets[coefficients:], floor]), compute_uv=False)
        return 2 * np.log(spreads).sum() + p * (2 * coefficients + p + 1) / (len(t) - coefficients - p - 1)

    return min(range(1, most + 1), key=criterion)


def supported_lags(
    u: np.ndarray, linked: np.ndarray, outputs: int, most: int, rows_each: float = _ROWS_PER_COEFFICIENT
) -> int:
    """The most lags, up to `most`, that leave enough transitions, and half of them and of each input's moves."""
    runs, signals = _run_lengths(linked), outputs + u.shape[1]
    moved = (u[1 : len(runs)] != u[: len(runs)][:-1]) & (runs[1:, None] > 1)
    for kept in (runs[runs > 0], *(runs[1:][flags] for flags in moved.T)):
        most = min(most, int(np.quantile(kept, 0.5, method="higher"))) if len(kept) else most
    for lags in range(min(most, _MOST_COEFFICIENTS // signals), 1, -1):
        if (runs >= lags).sum() >= rows_each * (1 + lags * signals):
            return lags
    return 1


def with_full_history(linked: np.ndarray, lags: int) -> np.ndarray:
    """The transitions that end a run of at least `lags` unbroken ones."""
    return _run_lengths(linked) >= lags


def triangular_factor(rows: np.ndarray) -> np.ndarray:
    """The R of a QR decomposition. On a tall matrix, this routine is several times faster than NumPy's."""
    from scipy.linalg.lapack import dgeqrt  # pyright: ignore[reportAttributeAccessIssue]

    return np.triu(dgeqrt(min(_PANEL, *rows.shape), rows)[0][: rows.shape[1]])


def _run_lengths(linked: np.ndarray) -> np.ndarray:
    count = np.arange(1, len(linked) + 1)
    return count - np.maximum.accumulate(np.where(linked, 0, count))


def sample_transitions(u: np.ndarray, linked: np.ndarray, outputs: int, lags: int) -> np.ndarray:
    """Transitions with a full history. From a long log, as many after a move of the input as from its quiet times."""
    t, size = np.flatnonzero(with_full_history(linked, lags)), _ENTRIES // (lags * (outputs + u.shape[1]))
    if len(t) <= size:
        return t
    quiet = with_full_history((u[1:] == u[:-1]).all(1), max(lags - 1, 1))[t - 1]
    rank = np.random.default_rng(0).random(len(t)) * np.where(quiet, quiet.mean(), 1 - quiet.mean())
    return np.sort(t[np.argpartition(rank, size)[:size]])
