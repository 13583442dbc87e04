"""The iteration of `stability.settling`, for one coupling."""

import numpy as np

from torchkura.kernels.compiler import kernel

_STRIP = 1024  # edges, whose arithmetic is done in vectors between a gather and a scatter


@kernel
def settle(
    a: np.ndarray,
    b: np.ndarray,
    strength: np.ndarray,
    beat: np.ndarray,
    loss: np.ndarray,
    move: np.ndarray,
    miss: np.ndarray,
    nodes: int,
    count: int,
    rule: tuple[float, float, float],
) -> None:
    """Take `count` iterations in place, and leave the last one's residuals in `miss`."""
    relaxation, momentum, most_fall = rule
    total, next_total, ends = np.zeros(nodes), np.zeros(nodes), np.empty(_STRIP)
    _add_to_ends(a, b, loss, total)
    for _ in range(count):
        for first in range(0, len(loss), _STRIP):
            part = slice(first, first + _STRIP)
            own_a, own_b, own_loss, own_move = a[part], b[part], loss[part], move[part]
            own_strength, own_beat, own_miss = strength[part], beat[part], miss[part]
            for i in range(len(own_loss)):
                ends[i] = total[own_a[i]] + total[own_b[i]]
            for i in range(len(own_loss)):
                x = ends[i] + 2 * own_loss[i]
                own_miss[i] = own_strength[i] * x / (own_beat[i] + x * x) - own_loss[i]
                wanted = relaxation * own_miss[i] + momentum * own_move[i]
                own_move[i] = max(wanted, -most_fall * own_loss[i])
                own_loss[i] += own_move[i]
            _add_to_ends(own_a, own_b, own_loss, next_total)
        total, next_total = next_total, total
        next_total[:] = 0


@kernel
def _add_to_ends(a: np.ndarray, b: np.ndarray, values: np.ndarray, total: np.ndarray) -> None:
    """Edges come sorted by `a`, whose sum so stays in a register."""
    node, running = a[0], 0.0
    for i in range(len(values)):
        if a[i] != node:
            total[node] += running
            node, running = a[i], 0.0
        running += values[i]
        total[b[i]] += values[i]
    total[node] += running
