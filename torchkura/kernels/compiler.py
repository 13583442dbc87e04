"""How kernels are compiled, and the random bits that they share."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
import numpy as np

from torchkura.base.seeds import SPLITMIX_FACTORS, SPLITMIX_STRIDE

STRIDE = np.uint64(SPLITMIX_STRIDE)
_FIRST, _SECOND = map(np.uint64, SPLITMIX_FACTORS)


def kernel(function: Callable[..., Any], **options: bool) -> Callable[..., Any]:
    """Compile without the GIL, and keep the result on disk."""
    if numba.config.DISABLE_JIT:  # then integers wrap around in NumPy, which would warn of it
        return np.errstate(over="ignore")(function)
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, error_model="numpy", **options)(
        function
    )
    with suppress(ImportError, AttributeError):  # of a private name, without which nothing is kept
        from torchkura.kernels.cache import KernelCache

        cache, compile_for = KernelCache(function), compiled._compile_for_args

        def compile_in_turn(*arguments: Any) -> Any:
            with cache.claiming(arguments):  # before Numba's own lock, which all kernels share
                return compile_for(*arguments)

        compiled._cache = cache  # where `cache=True` would put Numba's own
        compiled._compile_for_args = compile_in_turn
    return compiled


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that makes no arrays, and so need not count references to them.

    Counting is atomic, and would cost more than a whole stage of a small network.
    """
    return kernel(function, _nrt=False)


def helper(function: Callable[..., Any], forceinline: bool = True) -> Callable[..., Any]:
    """Compile a part of a lean kernel once for each dtype. LLVM merges it into its callers."""
    only_inside: dict[str, Any] = {
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
        "_nrt": False,
    }
    with suppress(ImportError, AttributeError):  # of a private name, without which it takes longer
        from torchkura.kernels.linking import HelperCompiler

        only_inside["pipeline_class"] = HelperCompiler
    compiled = numba.njit(error_model="numpy", forceinline=forceinline, **only_inside)(function)
    with suppress(AttributeError):
        # Numba would compile it again for each whole number that a caller spells out.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: template(
            (*map(numba.types.unliteral, args),), kws
        )
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that is too large to be copied into each place that calls it."""
    return helper(function, forceinline=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into each kernel that calls it."""
    return numba.njit(inline="always", error_model="numpy")(function)


@inline
def random_bits(counter: np.uint64) -> np.uint64:
    """Give SplitMix64's output for a counter that advances by `STRIDE`."""
    x = (counter ^ (counter >> np.uint64(30))) * _FIRST
    x = (x ^ (x >> np.uint64(27))) * _SECOND
    return x ^ (x >> np.uint64(31))
