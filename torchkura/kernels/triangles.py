"""Sums of X_l·Y_m + X_m·Y_l over the triangles {n, l, m} of each node n.

They are taken for one node at a time, in the first `width` lanes of a vector. Since the three
corners of a triangle are alike, the same sums also carry gradients back.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import times, zeros_like
from torchkura.kernels.lanes import Lanes
from torchkura.kernels.vector import load, load_pairs, store_pairs


class Triangles(NamedTuple):
    """Those of a tile, with an entry of `is_complete` and of `pointers` for each sum."""

    is_complete: np.ndarray
    pointers: np.ndarray
    """Where each node's triangles begin among the `others`, and where the last node's end."""
    others: np.ndarray
    """The other two nodes of each triangle at each node."""
    weights: np.ndarray
    scratch: np.ndarray
    """Spare pairs of vectors, enough that no two parts of a team share one."""


@helper
def take_sums(
    triangles: Triangles,
    lanes: Lanes,
    source: int,
    nodes: tuple[int, int],
    tables: tuple[np.ndarray, np.ndarray],
    sign: int,
    sums: np.ndarray,
) -> None:
    """Fill in the sums of a range of nodes. With a `sign` of −1, Y is conjugated."""
    (first, end), row, count = nodes, 2 * lanes.width, lanes.steps.shape[1]
    is_complete, pointers = triangles.is_complete[source], triangles.pointers[source]
    is_square = sign > 0 and tables[0].ctypes.data == tables[1].ctypes.data
    zero = zeros_like(load(sums, 0))
    totals = zero, zero, zero, zero, zero, zero
    for node in range(lanes.nodes * is_complete):
        totals = _plus(totals, 1, _own_terms(tables, sign, row * node))

    for node in range(first, end):
        imaginary, real = zero, zero
        if is_complete:  # the sum over all the pairs of other nodes
            others = _plus(totals, -1, _own_terms(tables, sign, row * node))
            imaginary, real = times(others[0], others[1], others[2], others[3])
            imaginary, real = imaginary - others[4], real - others[5]
        for entry in range(np.uint64(pointers[node]), np.uint64(pointers[node + 1])):
            one, other = row * triangles.others[entry, 0], row * triangles.others[entry, 1]
            if is_square:  # the two products are the same, and the sum is doubled below
                sin, cos = _product(tables, 1, one, other)
            else:
                sin, cos = _product(tables, sign, one, other)
                mirror_sin, mirror_cos = _product(tables, sign, other, one)
                sin, cos = sin + mirror_sin, cos + mirror_cos
            weight = triangles.weights[entry]
            imaginary, real = imaginary + weight * sin, real + weight * cos
        if is_square and not is_complete:
            imaginary, real = imaginary + imaginary, real + real

        # The spare lanes spill onto later nodes, but they must never pass the `end`.
        if (end - node) * lanes.width >= count:
            store_pairs(sums, row * node, imaginary, real)
        else:
            scratch = triangles.scratch[(end - 1) // count]
            store_pairs(scratch, 0, imaginary, real)
            for lane in range(row):
                sums[row * node + lane] = scratch[lane]


@helper
def _product(tables: Any, sign: int, one: int, other: int) -> tuple[Any, Any]:
    (x_sin, x_cos), (y_sin, y_cos) = load_pairs(tables[0], one), load_pairs(tables[1], other)
    return times(x_sin, x_cos, sign * y_sin, y_cos)


@helper
def _own_terms(tables: Any, sign: int, place: int) -> Any:
    """Give one node's X, Y and X·Y."""
    (x_sin, x_cos), (y_sin, y_cos) = load_pairs(tables[0], place), load_pairs(tables[1], place)
    both_sin, both_cos = times(x_sin, x_cos, sign * y_sin, y_cos)
    return x_sin, x_cos, sign * y_sin, y_cos, both_sin, both_cos


@helper
def _plus(a: Any, sign: int, b: Any) -> Any:
    return (
        a[0] + sign * b[0],
        a[1] + sign * b[1],
        a[2] + sign * b[2],
        a[3] + sign * b[3],
        a[4] + sign * b[4],
        a[5] + sign * b[5],
    )
