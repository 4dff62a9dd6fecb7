"""The mathematical functions. Those that a study calls in every step are vector code, and the rest are libm's."""

import functools
import math
from statistics import NormalDist

import numpy as np

from .arrays import Stored
from .scalars import Scalar, bitcast, convert, emit, flushed, from_lanes, intrinsic, lane_of, maximum, minimum, select

_DOUBLE = np.dtype(np.float64)
_TERMS = 44
_LOG_2 = 0.693147180369123816490, 1.90821492927058770002e-10  # a head whose multiples are exact, and the rest


def from_library(name: str, *arguments: Scalar) -> Scalar:
    """Lane by lane, and in double precision. The function's address comes from a table, so nothing needs linking."""
    code, wide = arguments[0].code, any(each.wide for each in arguments)
    if name not in code.library:
        code.library[name] = Stored(code, (), np.dtype(np.uint64), False, "tables")
    address, doubles = (
        code.library[name].at(()),
        [convert(select(x.equals(0), x * 0, x), _DOUBLE) for x in arguments],
    )  # with subnormals flushed
    pointer = emit(f"inttoptr {address} to double ({', '.join(['double'] * len(doubles))})*", _DOUBLE, False, address)
    lanes = [[lane_of(each, lane) for each in doubles] for lane in range(code.width if wide else 1)]
    found = [emit(f"call double {pointer.name}({', '.join(map(str, x))})", _DOUBLE, False, pointer, *x) for x in lanes]
    return convert(from_lanes(found) if wide else found[0], arguments[0].dtype)


def sqrt(x: Scalar) -> Scalar:
    return intrinsic("sqrt", lambda number: np.sqrt(flushed(number)), x)


def sign(x: Scalar) -> Scalar:
    return select(x > 0, x.like(1), x if x.dtype.kind == "u" else select(x < 0, x.like(-1), x * 0))


def integer_power(x: Scalar, power: int) -> Scalar:
    if power < 2:
        return x if power == 1 else x.like(1) if power == 0 else 1 / integer_power(x, -power)
    half = integer_power(x, power // 2)
    return half * half * x if power % 2 else half * half


def exp(given: Scalar) -> Scalar:
    """2ᵏ eʳ with |r| ≤ ½ log 2. The power of two comes as two factors, so that it may overflow or vanish."""
    x = minimum(maximum(convert(given, _DOUBLE), -750.0), 750.0)
    k = intrinsic("rint", np.rint, x * (1 / math.log(2)))
    r, found = x - k * _LOG_2[0] - k * _LOG_2[1], x.like(1 / math.factorial(13))
    for order in reversed(range(13)):
        found = found * r + 1 / math.factorial(order)
    half = intrinsic("floor", np.floor, k / 2)
    for part in (half, k - half):  # adding 2⁵² leaves a whole number in the lowest bits
        found *= bitcast(bitcast(part + (2.0**52 + 1023), "u") << 52, "f")
    return convert(found, given.dtype)


def erf_inv(given: Scalar) -> Scalar:
    x = convert(given, _DOUBLE)
    series = _inverse_error_series()
    shift, scale = series.mapparms()
    r = shift + scale * sqrt(2 - from_library("log", (1 - x) * (1 + x)))
    later = latest = x.like(0)
    for coefficient in series.coef[:0:-1]:  # Clenshaw's recursion
        later, latest = latest, (r + r) * latest + (coefficient - later)
    ratio = select(abs(x).equals(1), x.like(np.inf), r * latest + (series.coef[0] - later))
    return convert(x * ratio, given.dtype)


@functools.cache
def _inverse_error_series() -> np.polynomial.Chebyshev:
    """erf⁻¹(x) / x is smooth in r = √(2 − log(1 − x²)), up to the last float below 1."""

    def ratio(r: np.ndarray) -> np.ndarray:
        x = np.sqrt(-np.expm1(2 - r**2))
        return -np.vectorize(NormalDist().inv_cdf)(np.exp(2 - r**2) / (1 + x) / 2) / (x * 2**0.5)

    # NumPy's own interpolation loses a digit, in its recursion for these cosines.
    (low, high), odd = (2**0.5, 38.1**0.5), 2 * np.arange(_TERMS) + 1
    cosines = np.cos(np.outer(np.arange(_TERMS), odd) % (4 * _TERMS) * (np.pi / 2 / _TERMS))
    coefficients = cosines @ ratio((high + low + (high - low) * cosines[1]) / 2) * (2 / _TERMS)
    return np.polynomial.Chebyshev([coefficients[0] / 2, *coefficients[1:]], [low, high])
