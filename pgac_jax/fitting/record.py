"""Several logs as one record, and whether its signals can be fitted at all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimation.compression import Compressed
from ..estimation.history import history_size
from ..estimation.order import with_full_history
from ..logs.log import Log

MOST_REGRESSORS = 500
_KEPT = 50_000  # transitions, from which a controller can be commissioned
_HELD_OUT = 0.2
_UNTIMED = (
    "no time column was found, so the rows are taken as evenly spaced and in order; "
    "if there is one, name it as the time"
)
_SAME_RATE = 0.05  # relative


class Record(NamedTuple):
    """The logs one after another. No transition links two of them."""

    input_names: list[str]
    output_names: list[str]
    u: np.ndarray
    y: np.ndarray
    linked: np.ndarray
    ends: np.ndarray  # the row after each log's last
    sample_time: float | None
    time_unit: str | None
    notes: list[str]
    rows: np.ndarray  # their numbers in their files
    places: list[str]  # of the logs

    def stretch(self, first: int, last: int) -> str:
        """These rows and all between, as a user would look them up."""
        start, end = (self.places[k] for k in np.searchsorted(self.ends, [first, last], "right"))
        if start != end:
            return f"the rows from {self.rows[first]} of {start} to {self.rows[last]} of {end}"
        low, high = sorted(self.rows[[first, last]])
        return f"data rows {low} to {high}" + f" of {start}" * (len(self.places) > 1)

    def compressed(self, lags: int, rows: np.ndarray) -> Compressed:
        return Compressed.empty(self.u.shape[1], self.y.shape[1], lags).with_signals(self.y, self.u, rows)

    def split(self, lags: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that start a transition with a full history: the early ones of each log, and its last fifth."""
        usable = np.flatnonzero(with_full_history(self.linked, lags))
        logs = np.split(usable, np.searchsorted(usable, self.ends[:-1]))
        early, late = zip(*(np.split(rows, [int((1 - _HELD_OUT) * len(rows))]) for rows in logs), strict=True)
        return np.concatenate(early), np.concatenate(late)

    def latest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(y, u, y⁺) of the last transitions. One's y⁺ equals the next one's y only where they are consecutive."""
        t = np.flatnonzero(self.linked)[-_KEPT:]
        y, y_next = self.y[t], self.y[t + 1]
        # A coarse sensor may read the same on both sides of a break.
        same = np.flatnonzero((np.diff(t) > 1) & (y_next[:-1] == y[1:]).all(1))
        y_next[same] = np.nextafter(y_next[same], np.inf)
        return y, self.u[t], y_next


def join_logs(logs: Sequence[Log]) -> Record:
    first, notes = logs[0], [note for log in logs for note in log.notes]
    notes += [f"{log.place}: {_UNTIMED}" for log in logs if log.untimed]
    timed = [(log, log.sample_time, log.clock) for log in logs if log.sample_time and log.clock]
    for log in logs:
        if (log.u.shape[1], log.y.shape[1]) != (first.u.shape[1], first.y.shape[1]):
            raise ValueError(f"{log.place} has another number of inputs or outputs than {first.place}")
    for log, step, clock in timed:
        if not abs(step / timed[0][1] - 1) < _SAME_RATE:
            fault = (
                f"{log.place} is sampled every {step:.4g} and {timed[0][0].place} every {timed[0][1]:.4g}; "
                "one model needs one sample time, so fit them apart"
            )
            if clock.named:
                raise ValueError(fault)
            notes, timed = [*notes, fault], []  # the columns were only guessed, and may differ in their units
            break
    units = ["s" if clock.in_seconds else clock.name for _, _, clock in timed]
    return Record(
        logs[-1].input_names,
        logs[-1].output_names,
        np.concatenate([log.u for log in logs]),
        np.concatenate([log.y for log in logs]),
        np.concatenate([np.append(log.linked, False) for log in logs])[:-1],
        np.cumsum([len(log.y) for log in logs]),
        float(np.mean([step for _, step, _ in timed])) if timed else None,
        units[0] if units else None,
        notes,
        np.concatenate([log.rows for log in logs]),
        [log.place for log in logs],
    )


def check_size(outputs: int, inputs: int, lags: int) -> None:
    size = history_size(outputs, inputs, lags) + inputs
    if size > MOST_REGRESSORS:
        raise ValueError(
            f"the state and the inputs would have {size:,} entries, above the limit of {MOST_REGRESSORS}; "
            "use fewer lags or columns"
        )


def check_signals(data: Compressed, record: Record, kind: str) -> None:
    """Name a signal that carries no information of its own. `kind` is what the outputs are called."""
    m, p, regressors = data.inputs, data.outputs, len(data.R) - data.outputs
    if data.samples <= regressors:
        raise ValueError(
            f"too few rows: the model needs more than {regressors} transitions, and the logs hold {data.samples} "
            f"whole ones; record more{', or use fewer lags' * (data.lags > 1)}"
            + "".join(f". {note}" for note in record.notes[:3])
        )
    names = ["", *(f"input {name!r}" for name in record.input_names)]
    names += [f"{kind} {name!r}" for name in record.output_names]
    for column in range(1, 1 + m + p):
        partners = data.dependence(column, list(range(1, column)))
        if partners == []:
            raise ValueError(f"{names[column]} is constant, so it shows nothing; leave it out, or record it varying")
        if partners:
            relation = "duplicates" if len(partners) == 1 else "is a combination of"
            raise ValueError(
                f"{names[column]} {relation} {' and '.join(names[k] for k in partners)}, so their effects cannot be "
                "told apart; leave one out, or add independent noise to each input"
            )
    for k in dependent_inputs(data):
        raise ValueError(
            f"{names[1 + k]} follows exactly from the other signals, as under feedback without probing or from "
            "a pure tone, so its effect cannot be seen; add independent noise to it"
        )


def dependent_inputs(data: Compressed) -> list[int]:
    columns = range(1, len(data.R) - data.outputs)
    return [k for k in range(data.inputs) if data.dependence(1 + k, [c for c in columns if c != 1 + k]) is not None]
