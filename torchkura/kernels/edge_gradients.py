"""The gradient of an edge's weight: a long product of what its two ends have kept on a tape."""

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import zeros_like
from torchkura.kernels.vector import lane_sum, load, store


@helper
def _add_products(
    pointers: np.ndarray,
    places: np.ndarray,
    scale: int,
    left: np.ndarray,
    right: np.ndarray,
    length: int,
    count: int,
    out: np.ndarray,
) -> None:
    """Add left[n]·right[scale·place :] to each entry of each node n. A vector has `count` lanes."""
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


add_products = lean_kernel(getattr(_add_products, "py_func", _add_products))
"""The same, for a call from Python."""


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
    """Add Σ grad_sums[n]·tables[m], over the rounds and a node's floats, to the entry (n, m).

    `scratch` is `(2, N, vectors·count)`, with one vector to spare. Several rounds go side by side
    in it, so that one sum across the lanes serves them all.
    """
    together = (scratch.shape[2] - count) // floats
    for first in range(0, len(grad_sums), together):
        rounds = slice(first, min(first + together, len(grad_sums)))
        _side_by_side(grad_sums[rounds], row, floats, count, scratch[0])
        _side_by_side(tables[rounds], signal, floats, count, scratch[1])
        length = (rounds.stop - first) * floats
        _add_products(
            pointers, columns, scratch.shape[2], scratch[0], scratch[1], length, count, out
        )


@helper
def _side_by_side(
    rounds: np.ndarray, index: int, floats: int, count: int, target: np.ndarray
) -> None:
    """Copy each node's rounds into a row of its own, and fill its last vector up with zeros.

    Whole vectors are copied. What goes too far lands where the next round will be written.
    """
    for now in range(len(rounds)):
        source = rounds[now, index]
        for node in range(len(target)):
            for i in range(0, floats, count):
                store(
                    target,
                    node * target.shape[1] + now * floats + i,
                    load(source, node * floats + i),
                )
    for node in range(len(target)):
        store(target, node * target.shape[1] + len(rounds) * floats, zeros_like(load(target, 0)))
