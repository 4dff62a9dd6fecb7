"""A log as signals, with the places where its sequence breaks."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..storage.atomic import PathLike
from .array_table import SUFFIXES, read_array_table
from .columns import Column
from .stamps import DAY
from .text import blamed
from .text_table import read_text_table

MOST_BYTES = 2 * 10**9
_GAP = 1.5  # usual time steps
_ABSURD = 1e100


class Log(NamedTuple):
    """Row t holds the output measured at t and the input applied from t on."""

    input_names: list[str]
    output_names: list[str]
    u: np.ndarray
    y: np.ndarray
    linked: np.ndarray  # whether rows t and t + 1 make a transition
    sample_time: float | None
    notes: list[str]


def read_log(
    path: PathLike, inputs: Sequence[Column], outputs: Sequence[Column], time: Column | None = None, skip: int = 0
) -> Log:
    """A fault in the file raises `ValueError`. Rows in the notes count from the first row of data, as `skip` does."""
    file = Path(path)
    with blamed(f"{file}:"):
        if file.stat().st_size > MOST_BYTES:
            raise ValueError(
                f"the file is larger than the limit of {MOST_BYTES / 1e9:g} GB; split it into several logs"
            )
        if file.suffix.lower() in SUFFIXES:
            names, values, m = read_array_table(file, (inputs, outputs), time, MOST_BYTES)
        else:
            names, values, m = read_text_table(file, (inputs, outputs), time)
        if skip and len(values) - skip < 2:
            raise ValueError(f"skipping {skip:,} of its {len(values):,} rows leaves no transition")
        values = values[skip:]
        present = abs(values) < _ABSURD
        for name, column in zip(names, present.T, strict=True):
            if not column.any():
                raise ValueError(
                    f"column {name!r} holds no {'time' if time is not None and name is names[-1] else 'number'}"
                )
        whole = np.asarray(present.all(1))
        # What stands below the last whole row, such as a footer, breaks nothing.
        end = len(whole) - int(whole[::-1].argmax())
        values, present, whole = values[:end], present[:end], whole[:end]
        linked, notes, sample_time = whole[:-1] & whole[1:], [], None
        if not whole.all():
            where = ", ".join(repr(name) for name, column in zip(names, present.T, strict=True) if not column.all())
            notes.append(f"{_rows(~whole, skip)} without a value for {where}")
        if time is not None and linked.any():
            sample_time, regular = _time_steps(values[:, -1], linked, names[-1])
            if (gaps := linked & ~regular).any():
                notes.append(f"{_rows(gaps, skip)} followed by a gap in {names[-1]!r}")
            linked &= regular
    p = len(names) - m - (time is not None)
    notes = [f"{file}: {note}; no transition spans such a place" for note in notes]
    return Log(names[:m], names[m : m + p], values[:, :m], values[:, m : m + p], linked, sample_time, notes)


def _time_steps(time: np.ndarray, linked: np.ndarray, name: str) -> tuple[float, np.ndarray]:
    """The sample time, and which steps are near enough to it."""
    with np.errstate(invalid="ignore"):
        steps = np.diff(time)
    usual = np.median(steps[linked])
    if not usual > 0:
        raise ValueError(f"the time in {name!r} does not rise from row to row; sort the rows, or give no time column")
    steps = np.where(abs(steps + DAY - usual) < usual / 2, steps + DAY, steps)  # a clock that passes midnight
    regular = (steps > usual / 3) & (steps <= _GAP * usual)
    return float(steps[linked & regular].mean()), regular


def _rows(flags: np.ndarray, skip: int) -> str:
    rows = np.flatnonzero(flags) + skip + 1
    listed = ", ".join(map(str, rows[:5])) + " …" * (len(rows) > 5)
    return f"data row {listed} is" if len(rows) == 1 else f"{len(rows):,} data rows ({listed}) are"
