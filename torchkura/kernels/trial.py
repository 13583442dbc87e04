"""The smallest kernel that needs all that the others assume of Numba."""

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.vector import DOUBLES, load, store


def run() -> None:
    """Compile it, or load it, and raise if it does not work."""
    x = np.ones(DOUBLES)
    _add_to_itself(x)
    if not (x == 2).all():
        raise ArithmeticError("a trial gave a wrong sum")


@helper
def _double(x: np.ndarray) -> None:
    store(x, 0, load(x, 0) + load(x, 0))


@lean_kernel
def _add_to_itself(x: np.ndarray) -> None:
    _double(x)
