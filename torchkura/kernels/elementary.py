"""Elementary functions of vectors, each to the precision of its dtype."""

import math
from typing import Any

from numpy.polynomial import Chebyshev, Polynomial

from torchkura.kernels.compiler import helper
from torchkura.kernels.vector import if_above, magnitude, nearest, negated_if_odd, power_series

TINY = 1e-30
"""Added to a denominator that may be 0. It is a normal number in float32."""

_TAN_EIGHTH = math.tan(math.pi / 8)


def _series(taylor: list[float], reach: float, single: int) -> Any:
    """Make a function of y² for |y| ≤ `reach`. float32 keeps `single` of its Chebyshev terms."""
    chebyshev = Polynomial(taylor).convert(domain=[0, reach**2], kind=Chebyshev)
    shortened = chebyshev.truncate(single).convert(kind=Polynomial)
    return power_series(taylor, [float(x) for x in shortened.coef.real])


def _of_half_turns(order: int) -> float:
    """Give the coefficient of y^order in sin(πy) if the order is odd, and else in cos(πy)."""
    return (-1) ** (order // 2) * math.pi**order / math.factorial(order)


# sin(πy)/y and cos(πy) within a quarter turn, and atan(y)/y within a sixteenth.
_sinc = _series([_of_half_turns(order) for order in range(1, 22, 2)], 0.5, single=5)
_cos = _series([_of_half_turns(order) for order in range(0, 22, 2)], 0.5, single=6)
_atanc = _series([(-1) ** j / (2 * j + 1) for j in range(20)], _TAN_EIGHTH, single=5)


@helper
def zeros_like(x: Any) -> Any:
    """Give a vector of zeros, whatever x holds."""
    return if_above(x, x, 0.0, 0.0)


@helper
def sincos(x: Any) -> tuple[Any, Any]:
    """Give sin x and cos x."""
    half_turns = x * (1 / math.pi)
    whole = nearest(half_turns)
    y = half_turns - whole
    return negated_if_odd(y, whole) * _sinc(y * y), negated_if_odd(_cos(y * y), whole)


@helper
def argument(real: Any, imaginary: Any) -> Any:
    """Give the angle of a complex number, in [−π, π]; 0 for 0."""
    across, up = magnitude(real), magnitude(imaginary)
    low, high = if_above(up, across, across, up), if_above(up, across, up, across)

    # In the upper half of the first octant, measure from the diagonal.
    border = _TAN_EIGHTH * high
    rise = if_above(low, border, low - high, low)
    run = if_above(low, border, low + high, high + TINY)
    slope = rise / run
    angle = slope * _atanc(slope * slope) + if_above(low, border, math.pi / 4, 0.0)

    angle = if_above(up, across, math.pi / 2 - angle, angle)
    angle = if_above(across, real, math.pi - angle, angle)
    return if_above(up, imaginary, 0.0 - angle, angle)


@helper
def whole_turns(x: Any) -> Any:
    """Give the whole number of turns that is nearest to an angle."""
    return nearest(x * (0.5 / math.pi))


@helper
def wrapped(x: Any) -> Any:
    """Give the same angle in [−π, π]."""
    return x - (2 * math.pi) * whole_turns(x)


@helper
def times(a_sin: Any, a_cos: Any, b_sin: Any, b_cos: Any) -> tuple[Any, Any]:
    """Give the imaginary and the real part of a product, from those of its factors."""
    return a_sin * b_cos + a_cos * b_sin, a_cos * b_cos - a_sin * b_sin


@helper
def power(sin: Any, cos: Any, order: int) -> tuple[Any, Any]:
    """Give z^order by repeated squaring, for z = cos + i·sin. z^(−1) stands for conj(z)."""
    if order == 1:
        return sin, cos
    if order < 0:
        return 0.0 - sin, cos
    total_sin, total_cos = zeros_like(sin), zeros_like(sin) + 1.0
    while order:
        if order & 1:
            total_sin, total_cos = times(total_sin, total_cos, sin, cos)
        sin, cos = times(sin, cos, sin, cos)
        order >>= 1
    return total_sin, total_cos
