"""Why a controller cannot start, in words."""

import numpy as np
from jaxtyping import Array

from ..estimation.history import history_size
from ..estimation.transitions import Batch, columns_advice
from ..linalg import inputs
from ..linalg.inputs import AnyArray, Numbers
from ..linalg.status import FLOAT64_ADVICE, Status
from .part import Part


def start_failure(status: Status, dtype: np.dtype) -> str:
    if status == Status.INDEFINITE:
        return status.message
    if status != Status.LOW_EXCITATION:
        return f"the model fitted to the data has no Riccati gain, so pass a gain or more data: {status.message}"
    coarse = f"; float32 may be too coarse for these data, so {FLOAT64_ADVICE}" if dtype == np.float32 else ""
    return (
        "the offline data are not exciting: to working precision, some input or state is zero or a combination "
        "of the others. Add independent noise to every input, and on an unstable plant record in short runs "
        f"or under a stabilising gain{coarse}"
    )


def check_sign(gain: AnyArray, A: AnyArray, B: AnyArray, model: str) -> None:
    if not inputs.is_concrete(gain, A, B):
        return
    feedback = np.asarray(B) @ np.asarray(gain)
    plus, minus = (abs(np.linalg.eigvals(np.asarray(A) + sign * feedback)).max() for sign in (1, -1))
    if minus < 1 <= plus:
        raise ValueError(
            f"gain does not stabilise {model}, but its negative does. The sign here is u = +K x, "
            "where python-control and MATLAB use u = -K x: pass -gain"
        )


def check_rows(part: Part, batch: Batch) -> None:
    """With as many inputs as states, samples in columns have shapes that agree. They show in how they suit the part."""
    rows, columns = batch.x.shape
    if not 0 < rows < columns == batch.u.shape[1]:
        return
    if isinstance(part.learner, Part):  # a wrapper's settings may have been sized by these very data
        part = part.learner

    def checks_passed(size: int, samples: int) -> int:
        try:
            part.check(size, size, size)
        except ValueError:
            return 0
        return 1 + (samples >= part.samples_needed(size, size))

    if checks_passed(rows, columns) > checks_passed(columns, rows):
        raise ValueError(
            f"x and u have shape {batch.x.shape}, which means {rows} samples of {columns} states and {columns} inputs; "
            + columns_advice("x", "u", "x_next")
        )


def checked_gain(part: Part, outputs: int, m: int, samples: int, gain: Numbers | None) -> Array | None:
    """The first gain as a matrix, if there is one. It raises on sizes that the part cannot start from."""
    part.check(outputs, outputs, m)
    if samples < (needed := part.samples_needed(outputs, m)):
        sizes = f"{part.depth} lags" if part.depth > 1 else f"{outputs} states and {m} inputs"
        raise ValueError(
            f"too few offline samples: {sizes} need at least {needed}, but the data hold {samples}; record more "
            f"(offline_steps in a simulation), with time on the first axis{', or lower lags' * (part.depth > 1)}"
        )
    if gain is None:
        return None
    matrix = inputs.gain_matrix("gain", inputs.real_array("gain", gain), history_size(outputs, m, part.depth), m)
    inputs.require_finite("gain", matrix)
    return matrix
