"""The noise of `model.noise`, from the same counters."""

import triton
import triton.language as tl

from torchkura.base.seeds import SPLITMIX_FACTORS, SPLITMIX_STRIDE
from torchkura.gpu.elementary import PI, exact, sincos

_STRIDE, _FIRST, _SECOND = (tl.constexpr(x - 2**64) for x in (SPLITMIX_STRIDE, *SPLITMIX_FACTORS))


@triton.jit
def kicks(counter: tl.tensor, draw: tl.tensor, variance: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Give the increments before and after a step's drift. `draw` is step·N + node."""
    bits = counter + draw * _STRIDE
    bits = (bits ^ _shift(bits, 30)) * _FIRST
    bits = (bits ^ _shift(bits, 27)) * _SECOND
    bits = bits ^ _shift(bits, 31)
    high = _shift(bits, 32).to(tl.float64)
    low = _shift(bits << 32, 32).to(tl.float64)
    square = -2 * tl.log((high + 0.5) * exact(2.0**-32, high))
    radius = tl.sqrt(square.to(variance.dtype) * variance)
    sin, cos = sincos((low * exact(2 * PI * 2.0**-32, low)).to(variance.dtype))
    return radius * cos, radius * sin


@triton.jit
def _shift(bits: tl.tensor, by: tl.constexpr) -> tl.tensor:
    """Shift right as if unsigned."""
    return (bits.to(tl.uint64, bitcast=True) >> by).to(tl.int64, bitcast=True)
