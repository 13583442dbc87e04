"""The least and the largest move of any node in each step, in one pass over the phases."""

import numpy as np

from torchkura.kernels.compiler import lean_kernel


@lean_kernel
def of_moves(
    theta: np.ndarray, first: np.ndarray, nodes: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Lower and raise `(S, C)` by some nodes' moves from `first`, `(N, C)`, to `(S, N, C)`."""
    for step in range(len(theta)):
        before = theta[step - 1] if step else first
        for node in nodes:
            now, then, own_low, own_high = theta[step, node], before[node], low[step], high[step]
            for run in range(np.uint64(len(now))):
                move = now[run] - then[run]
                own_low[run] = own_low[run] if own_low[run] <= move else move
                own_high[run] = own_high[run] if own_high[run] >= move else move
