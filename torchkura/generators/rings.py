"""Networks in which the coupling depends only on the distance around a circle."""

from collections.abc import Callable
from typing import Any

import torch

from torchkura.base.arguments import CPU, as_integer, as_real
from torchkura.base.memory import require_memory
from torchkura.linalg.circulant import CirculantMatrix
from torchkura.network import Network, wrap

_SPARSE_DEGREE = 128  # up to here listing the edges beats the FFT


def ring(n: int, f: Callable[[Any], Any]) -> Network:
    """Place n nodes on a circle, and give each pair the weight A[n, m] = f(distance).

    A ring with long-range weights is held as one row, and is multiplied by FFT.

    Args:
        n: The number of nodes.
        f: A function of the distances 1…n/2. It gets them as one float64 tensor or, if it cannot
            take that, as one integer at a time.

    Returns:
        A `Network`.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.ring(5, lambda x: 1 / x).degree[0]
        tensor(3., dtype=torch.float64)
    """
    n = as_integer("n", n, 2)
    if not callable(f):
        raise TypeError(f"f must be a function of the distance, got {type(f).__name__}")
    require_memory(f"a ring of {n:,} nodes", 64 * n)
    distance = torch.arange(1, n // 2 + 1, dtype=torch.float64, device=CPU)
    try:
        values = f(distance)
    except (TypeError, ValueError, RuntimeError, LookupError):
        values = [f(x) for x in range(1, n // 2 + 1)]
    half = as_real("f(distance)", values).double()
    if half.shape not in ((), distance.shape):
        raise ValueError(f"f must give one weight per distance, got shape {tuple(half.shape)}")
    half = half.expand(len(distance))
    matrix = CirculantMatrix(torch.cat([half.new_zeros(1), half, half[: (n - 1) // 2].flip(0)]))
    return wrap(matrix.sparse() if matrix.nnz <= _SPARSE_DEGREE * n else matrix)


def complete(n: int) -> Network:
    """Give the all-to-all network. Its memory and its products are O(N).

    Args:
        n: The number of nodes.

    Returns:
        A `Network` in which every weight is 1.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.complete(100_000).degree[0].round()
        tensor(99999., dtype=torch.float64)
    """
    return ring(n, torch.ones_like)
