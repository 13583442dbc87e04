"""Roots of scalar equations, one for each element of a tensor."""

from collections.abc import Callable

import torch
from torch import Tensor


def falling_root(f: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Bisect f between `low` and `high`. Give the root, and where f falls through 0 there.

    The bisection is in asinh(x), so that roots of any size get the same relative accuracy.
    """
    bracketed = (f(low) >= 0) & (f(high) <= 0)
    low, high = low.asinh(), high.asinh()
    for _ in range(62):
        middle = (low + high) / 2
        above = f(middle.sinh()) > 0
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return ((low + high) / 2).sinh(), bracketed
