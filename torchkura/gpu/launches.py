"""Launch one kernel many times over, at little cost on the host."""

from collections.abc import Callable, Sequence
from typing import Any

import triton
from torch import Tensor

# Triton 3.2 hands a compiled kernel other arguments than its function has.
_TAKES_ALL_ARGUMENTS = not triton.__version__.startswith("3.2.")


class Repeated:
    """A kernel whose first arguments stay, and whose others never call for another binary.

    At each launch, Triton inspects every argument to find the binary. On a small network that
    takes longer than the kernel runs, so only the first launch goes that way.
    """

    def __init__(
        self, kernel: Any, programs: int, fixed: Sequence[Any], options: dict[str, int]
    ) -> None:
        self.kernel, self.grid, self.fixed, self.options = kernel, (programs, 1, 1), fixed, options
        self.addresses = _addresses(fixed)
        self.binary: Callable[..., None] | None = None

    def __call__(self, *others: Any) -> None:
        if self.binary is not None:
            self.binary(*self.addresses, *_addresses(others))
            return
        compiled = self.kernel[self.grid](*self.fixed, *others, **self.options)
        if _TAKES_ALL_ARGUMENTS and self.fixed[0].is_cuda:
            self.binary = compiled[self.grid]


def _addresses(arguments: Sequence[Any]) -> list[Any]:
    return [x.data_ptr() if isinstance(x, Tensor) else x for x in arguments]
