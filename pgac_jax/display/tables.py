"""Plain text tables, and the statistics in them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .text import printable

_Z = 1.959964  # for 95 %


def table(header: Sequence[str], rows: Sequence[Sequence[str]], labels: int = 1) -> str:
    """Aligned columns: the first `labels` to the left, the rest to the right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = [
        [cell.ljust(widths[k]) if k < labels else cell.rjust(widths[k]) for k, cell in enumerate(row)] for row in cells
    ]
    return "\n".join("  ".join(line).rstrip() for line in lines)


def share_with_interval(flags: np.ndarray) -> tuple[float, float, float]:
    """The share that is true, and Wilson's 95 % interval, which stays sensible near 0 and 1."""
    count, share = len(flags), float(flags.mean())
    centre = share + _Z**2 / (2 * count)
    radius = _Z * (share * (1 - share) / count + (_Z / (2 * count)) ** 2) ** 0.5
    low, high = ((centre + sign * radius) / (1 + _Z**2 / count) for sign in (-1, 1))
    return share, max(0.0, min(low, share)), min(1.0, max(high, share))


def percentage(share: float) -> str:
    """With one decimal, or as many as it takes to tell a few trials from none, and nearly all from all."""
    nearest = min(share, 1 - share)
    decimals = max(1, math.ceil(-math.log10(200 * nearest) + 1e-9)) if nearest > 0 else 1
    return f"{100 * share:.{decimals}f} %"


def percent(share: float, low: float, high: float) -> str:
    return f"{percentage(share)} ({100 * low:.1f} to {100 * high:.1f})"


def quantile(values: np.ndarray, levels: Any) -> Any:
    """Over the trials. Each quantile is one of the values, so infinite ones count and spoil nothing."""
    return np.quantile(values, levels, axis=0, method="inverted_cdf")
