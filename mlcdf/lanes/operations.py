"""Operations on lanes, and elementary functions that need no branch and no library call."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from mlcdf.lanes import LANES
from mlcdf.lanes.marks import Lanes, Rows, traced
from mlcdf.lanes.values import (
    INT,
    REAL,
    Value,
    alike,
    builders,
    intrinsic,
    libm,
    lift,
    shaped,
)

ONE_BITS = 0x3FF << 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA = (1 << 52) - 1


@traced
def rows(array: Rows) -> Rows:
    """Return an array that is laid out by lane, as rows that hold all the lanes."""
    return array.in_lanes(LANES)


@traced
def spread(value: float) -> Lanes:
    """Return one number in every lane."""
    return alike(value, lane_numbers())[0]


@traced
def lane_numbers() -> Lanes:
    """Return 0, 1, 2, ... across the lanes."""
    return Value(ir.Constant(shaped(INT, LANES), list(range(LANES))))


@traced
def where(mask: Lanes, then: Lanes, otherwise: Lanes) -> Lanes:
    """Choose lane by lane, as `numpy.where` does."""
    a, b, _ = alike(then, otherwise, mask)
    return Value(builders[-1].select(lift(mask).ir, a.ir, b.ir))


@traced
def bitset(mask: Lanes) -> Lanes:
    """Return an integer whose bit i is the truth value in lane i."""
    packed = builders[-1].bitcast(mask.ir, ir.IntType(mask.lanes or 1))
    return Value(builders[-1].zext(packed, INT))


@traced
def anywhere(mask: Lanes) -> bool:
    """Say whether any lane is true."""
    return bitset(mask) != 0


@traced
def count(mask: Lanes) -> Lanes:
    """Return how many lanes are true."""
    return Value(builders[-1].ctpop(bitset(mask).ir))


@traced
def lowest(bits: Lanes) -> Lanes:
    """Return the place of the lowest bit that is set."""
    return Value(builders[-1].cttz(bits.ir, lift(False).ir))


@traced
def pick(values: Lanes, lane: int) -> Lanes:
    """Return the number in one lane."""
    return Value(builders[-1].extract_element(values.ir, lift(lane).ir))


@traced
def smaller(a: Lanes, b: Lanes) -> Lanes:
    """Return the smaller number, or `b` if either is NaN."""
    return where(lift(a) < b, a, b)


@traced
def larger(a: Lanes, b: Lanes) -> Lanes:
    """Return the larger number, or `b` if either is NaN."""
    return where(lift(a) > b, a, b)


@traced
def floor(x: Lanes) -> Lanes:
    """Round down."""
    return intrinsic("floor", x)


@traced
def sqrt(x: Lanes) -> Lanes:
    """Return the square root."""
    return intrinsic("sqrt", x)


@traced
def log_gamma(x: float) -> Lanes:
    """Return log Γ(x), from the C library."""
    return libm("lgamma", x)


@traced
def erfc(x: float) -> Lanes:
    """Return the complementary error function, from the C library."""
    return libm("erfc", x)


@traced
def halted(flag: Rows) -> bool:
    """Say whether another thread has set a flag, to ask the kernel to return."""
    return Value(builders[-1].load_atomic(flag.at(0), "monotonic", 8)) != 0


def fit(function: Callable[[float], float], low: float, high: float, degree: int) -> list[float]:
    """Return the coefficients, lowest first, of the Chebyshev interpolant on an interval."""
    series = Chebyshev.interpolate(np.vectorize(function), degree, [low, high])
    return [float(c) for c in series.convert(kind=Polynomial).coef.real]


def polynomial(x: Lanes, coefficients: Sequence[float]) -> Lanes:
    """Evaluate by Horner's rule, with even and odd terms apart where that halves a long wait."""
    if len(coefficients) > 5:
        even, odd = (polynomial(x * x, coefficients[i::2]) for i in (0, 1))
        return intrinsic("fmuladd", odd, x, even)
    result: Lanes = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = intrinsic("fmuladd", result, x, coefficient)
    return result


def _atanh_ratio(square: float) -> float:
    return 2 * math.atanh(math.sqrt(square)) / math.sqrt(square)


def log_series(x: Lanes, degree: int) -> Lanes:
    """Return log x for a normal float x > 0: to 3e-10, 2e-12 or rounding with degree 3, 4 or 7.

    With x = 2^e m and m between 1/√2 and √2, log x = e log 2 + 2 atanh((m - 1) / (m + 1)).
    """
    bits = x.reinterpret(INT) + (ONE_BITS - _ROOT_HALF_BITS)
    e = ((bits >> 52) | (0x433 << 52)).reinterpret(REAL) - (2.0**52 + 1023)
    m = ((bits & _MANTISSA) + _ROOT_HALF_BITS).reinterpret(REAL)
    s = (m - 1.0) / (m + 1.0)
    series = polynomial(s * s, fit(_atanh_ratio, 0, (3 - math.sqrt(8)) ** 2, degree))
    return intrinsic("fmuladd", s, series, e * math.log(2))


@traced
def log(x: Lanes) -> Lanes:
    """Return log x for a normal float x > 0."""
    return log_series(x, 7)


@traced
def exp(x: Lanes) -> Lanes:
    """Return exp x for |x| < 708, as 2^n exp(r) with |r| < 0.35."""
    magic = 1.5 * 2.0**52 + 1023  # adding it leaves the biased exponent in the lowest bits
    shifted = intrinsic("fmuladd", x, 1 / math.log(2), magic)
    r = intrinsic("fmuladd", shifted - magic, -math.log(2), x)
    scale = (shifted.reinterpret(INT) << 52).reinterpret(REAL)
    return polynomial(r, [1 / math.factorial(k) for k in range(13)]) * scale
