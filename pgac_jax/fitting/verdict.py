"""Whether to trust the gain, in a sentence or two, and what else gives reason for doubt."""

from typing import NamedTuple

import numpy as np

from ..linalg.status import FLOAT64_ADVICE
from .linearity import Disagreement
from .result import Fit
from .trust import TRUSTED, Check, Order

_HARDLY_EXCITED = 0.01
_RECORD_AGAIN = "Fit only rows from where the plant is to run, away from any stop, saturation or dead zone."


class Verdict(NamedTuple):
    probability: float
    trusted: bool
    text: str
    notes: tuple[str, ...] = ()


def judge(
    own_probability: float, lags: int | None, check: Check, order: Order, odd: Disagreement | None, predicts: bool
) -> Verdict:
    """`own_probability` takes the model's order for granted, and `check` still takes the plant to be linear.

    `predicts` says whether the model does better on the held-out rows than their mean.
    """
    too_short = order.lags > (lags or 1) and check.probability < min(own_probability, TRUSTED)
    linear = _if_linear(own_probability, lags, check, order)
    if odd is None or too_short:
        return linear
    finding = f"one linear model does not explain the log: {odd.where}"
    reason = f"{finding[0].upper()}{finding[1:]}"
    if odd.fails and (linear.trusted or odd.gross):
        probability = min(linear.probability, odd.probability)
        if odd.radius >= 1:
            failure = f"There the loop is unstable, with a pole of size {odd.radius:.4g}."
            return Verdict(probability, False, f"do not use this gain. {reason}. {failure} {_RECORD_AGAIN}")
        chance = f"There the loop is stable with a probability of {_percent(odd.probability)}."
        return Verdict(
            probability, False, f"the gain may well not stabilise the plant. {reason}. {chance} {_RECORD_AGAIN}"
        )
    if linear.trusted and not predicts:
        failure = "It also predicts the held-out rows worse than their mean does."
        return Verdict(TRUSTED, False, f"the gain is unconfirmed. {reason}. {failure} {_RECORD_AGAIN}")
    return linear._replace(notes=(f"{finding}; the gain passes there too",) * odd.gross)


def _if_linear(own_probability: float, lags: int | None, check: Check, order: Order) -> Verdict:
    probability = min(own_probability, check.probability)
    chance = f"The probability that it stabilises the plant is {_percent(probability)}"
    if probability >= TRUSTED and check.thorough:
        return Verdict(probability, True, f"the gain holds. {chance}, checked on a model with {check.lags} lags.")
    if probability >= TRUSTED:
        text = (
            "the gain is unconfirmed. It stabilises the fitted model, but the log cannot rule out a longer dead time "
            "or further dynamics. Record longer unbroken runs, in which the inputs move often and at random."
        )
        return Verdict(TRUSTED, False, text)  # a higher figure would rest on the order alone
    if order.lags > (lags or 1) and check.probability < own_probability:
        change = "give the states as outputs" if lags is None else "give no lags"
        advice = f"The model is too short: the data call for {order.lags} lags, so {change}, and they are chosen."
    else:
        advice = "Record more, or with larger changes of the inputs, or raise R for a gentler gain."
    if check.radius >= 1:
        failure = f"On a model with {check.lags} lags the loop is unstable, with a pole of size {check.radius:.4g}."
        return Verdict(probability, False, f"do not use this gain. {failure} {chance}. {advice}")
    return Verdict(probability, False, f"the gain may well not stabilise the plant. {chance}. {advice}")


def doubts(fit: Fit) -> list[str]:
    found = [] if fit.trusted else [fit.verdict]
    if fit.A.dtype == np.float32:
        found.append(f"the fit is in float32, which can be too coarse for slow poles and many lags; {FLOAT64_ADVICE}")
    for name, share in zip(fit.inputs, fit.input_excitation, strict=True):
        if share < _HARDLY_EXCITED:
            found.append(f"input {name!r} nearly follows from the other signals, so little is known of its effect")
    for name, error, change in zip(fit.outputs, fit.held_out_error, fit.held_out_change, strict=True):
        if error > 2 * change:
            found.append(f"on held-out rows the model predicts {name!r} far worse than assuming no change")
    return found


def _percent(value: float) -> str:
    """It comes from a finite sample, which cannot show certainty."""
    return "above 99 %" if value > 0.99 else "below 1 %" if value < 0.01 else f"{100 * value:.1f} %"
