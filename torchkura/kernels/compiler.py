"""How kernels are compiled, and the random bits that they share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from torchkura.base.seeds import SPLITMIX_FACTORS, SPLITMIX_STRIDE

STRIDE = np.uint64(SPLITMIX_STRIDE)
_FIRST, _SECOND = map(np.uint64, SPLITMIX_FACTORS)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, and cache on disk wherever a folder is writable."""
    compile_with = {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **compile_with)(function)
    except RuntimeError:
        return numba.njit(**compile_with)(function)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it."""
    return numba.njit(inline="always", error_model="numpy")(function)


@inline
def random_bits(counter: np.uint64) -> np.uint64:
    """Give SplitMix64's output for a counter that advances by `STRIDE`."""
    x = (counter ^ (counter >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return x ^ (x >> np.uint64(31))
