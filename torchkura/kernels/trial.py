"""The smallest kernel that needs all that the others assume of Numba."""

from typing import NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.reference import by_reference
from torchkura.kernels.vector import DOUBLES, load, store


class _Arrays(NamedTuple):
    rows: tuple[np.ndarray, ...]
    missing: np.ndarray


def run() -> None:
    """Compile it, or load it, and raise if it does not work."""
    x = np.ones(DOUBLES)
    _add_to_itself(_Arrays((x,), None))  # type: ignore[arg-type]
    if not (x == 2).all():
        raise ArithmeticError("a trial gave a wrong sum")


@helper
def _double(arrays: _Arrays) -> None:
    x = arrays.missing if len(arrays.missing) else arrays.rows[0]
    store(x, 0, load(x, 0) + load(x, 0))


@lean_kernel
def _add_to_itself(arrays: _Arrays) -> None:
    _double(by_reference(arrays))
