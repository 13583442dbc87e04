"""The gradient of an edge's weight: a long product of what its two ends have kept on a tape."""

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.vector import lane_sum, load


@lean_kernel
def add_products(
    pointers: np.ndarray,
    places: np.ndarray,
    scale: int,
    left: np.ndarray,
    right: np.ndarray,
    length: int,
    count: int,
    out: np.ndarray,
) -> None:
    """Add left[n]·right[scale·place :] to each entry of each node n, over vectors of `count` floats."""
    for node in range(len(pointers) - 1):
        own, last = left[node], int(pointers[node + 1]) - 1
        # Four entries at a time share their loads of `left`. Those to spare repeat the last.
        for entry in range(pointers[node], last + 1, 4):
            a, b = scale * places[entry], scale * places[min(entry + 1, last)]
            c, d = scale * places[min(entry + 2, last)], scale * places[min(entry + 3, last)]
            x = load(own, 0)
            at_a, at_b = x * load(right, a), x * load(right, b)
            at_c, at_d = x * load(right, c), x * load(right, d)
            for i in range(count, length, count):
                x = load(own, i)
                at_a, at_b = at_a + x * load(right, a + i), at_b + x * load(right, b + i)
                at_c, at_d = at_c + x * load(right, c + i), at_d + x * load(right, d + i)
            totals = lane_sum(at_a), lane_sum(at_b), lane_sum(at_c), lane_sum(at_d)
            for j in range(4):
                if entry + j <= last:
                    out[np.uint64(entry + j)] += totals[j]


@lean_kernel
def add_weight_gradients(
    pointers: np.ndarray,
    columns: np.ndarray,
    grad_sums: np.ndarray,
    row: int,
    tables: np.ndarray,
    signal: int,
    floats: int,
    scratch: np.ndarray,
    count: int,
    out: np.ndarray,
) -> None:
    """Add Σ grad_sums[:, row, n]·tables[:, signal, m], over the rounds and a node's floats, to (n, m).

    `scratch` is `(2, N, vectors·count)`. Several rounds go side by side in it, so that one sum
    across the lanes serves them all.
    """
    room = scratch.shape[2]
    for first in range(0, len(grad_sums), room // floats):
        rounds = min(room // floats, len(grad_sums) - first)
        length = -(-rounds * floats // count) * count
        _side_by_side(grad_sums[first : first + rounds], row, floats, length, scratch[0])
        _side_by_side(tables[first : first + rounds], signal, floats, length, scratch[1])
        add_products(pointers, columns, room, scratch[0], scratch[1], length, count, out)


@helper
def _side_by_side(
    rounds: np.ndarray, index: int, floats: int, length: int, target: np.ndarray
) -> None:
    """Copy each node's rounds into a row of its own, and fill that up to a length with zeros."""
    for node in range(len(target)):
        own = target[node]
        for now in range(len(rounds)):
            source = rounds[now, index]
            for j in range(np.uint64(floats)):
                own[np.uint64(now * floats) + j] = source[np.uint64(node * floats) + j]
        for j in range(len(rounds) * floats, length):
            own[j] = 0
