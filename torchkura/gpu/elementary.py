"""Elementary functions of tiles, by their Taylor series.

CUDA's own keep a slow path on the stack, and the interpreter lacks them.
"""

import math

import triton
import triton.language as tl

PI = tl.constexpr(math.pi)
TINY = tl.constexpr(1e-30)
_TAN_EIGHTH = tl.constexpr(math.tan(math.pi / 8))


@triton.jit
def exact(value: tl.constexpr, like: tl.tensor) -> tl.tensor:
    """Give a number in a tile's dtype. A plain literal may be rounded to float32 on its way."""
    return tl.full((1, 1), value, like.dtype)


@triton.jit
def whole_turns(x: tl.tensor) -> tl.tensor:
    """Give the whole number of turns that is nearest to an angle."""
    return tl.floor(x * exact(0.5 / PI, x) + 0.5)


@triton.jit
def sincos(x: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Give sin x and cos x, from Taylor's series within a quarter turn."""
    half_turns = x * exact(1 / PI, x)
    whole = tl.floor(half_turns + 0.5)
    sign = 1 - 2 * (whole - 2 * tl.floor(0.5 * whole))
    y = (half_turns - whole) * exact(PI, x)
    square = y * y
    sinc = tl.full(x.shape, 1, x.dtype)
    cos = sinc
    for j in tl.static_range(10 if x.dtype.is_fp64() else 6, 0, -1):
        sinc = 1 - sinc * square * tl.full((1, 1), 1 / (2 * j * (2 * j + 1)), x.dtype)
        cos = 1 - cos * square * tl.full((1, 1), 1 / (2 * j * (2 * j - 1)), x.dtype)
    return sign * y * sinc, sign * cos


@triton.jit
def argument(real: tl.tensor, imaginary: tl.tensor) -> tl.tensor:
    """Give the angle of a complex number, in [−π, π]; 0 for 0."""
    across = tl.abs(real)
    up = tl.abs(imaginary)
    low = tl.minimum(across, up)
    high = tl.maximum(across, up)

    # In the upper half of the first octant, measure from the diagonal.
    is_steep = low > high * exact(_TAN_EIGHTH, real)
    slope = tl.where(is_steep, low - high, low) / tl.where(is_steep, low + high, high + TINY)
    series = tl.full(real.shape, 0, real.dtype)
    for j in tl.static_range(19 if real.dtype.is_fp64() else 7, -1, -1):
        series = tl.full((1, 1), 1 / (2 * j + 1), real.dtype) - series * slope * slope
    angle = tl.where(is_steep, slope * series + exact(PI / 4, real), slope * series)

    angle = tl.where(up > across, exact(PI / 2, real) - angle, angle)
    angle = tl.where(real < 0, exact(PI, real) - angle, angle)
    return tl.where(imaginary < 0, -angle, angle)
