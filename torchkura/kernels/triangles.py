"""Sums of X_l·Y_m + X_m·Y_l over the triangles {n, l, m} of each node n.

They are taken for one node at a time. Since the three corners of a triangle are alike, the same
sums also carry gradients back.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import zeros_like
from torchkura.kernels.lanes import Lanes
from torchkura.kernels.vector import alternating, load, store, swapped


class TileTriangles(NamedTuple):
    """Those of a tile, with an entry of `is_complete` and of `pointers` for each sum."""

    is_complete: np.ndarray
    pointers: np.ndarray
    """Where each node's triangles begin among the `others`, and where the last node's end."""
    others: np.ndarray
    """The other two nodes of each triangle at each node."""
    weights: np.ndarray
    scratch: np.ndarray
    """Spare vectors, enough that no two parts of a team share one."""


@helper
def take_sums(
    triangles: TileTriangles,
    lanes: Lanes,
    source: int,
    nodes: tuple[int, int],
    tables: tuple[np.ndarray, np.ndarray],
    sign: int,
    sums: np.ndarray,
) -> None:
    """Fill in the sums of a range of nodes. With a `sign` of −1, Y is conjugated."""
    (first, end), (x, y), row, count = nodes, tables, 2 * lanes.width, lanes.steps.shape[1]
    is_complete, pointers = triangles.is_complete[source], triangles.pointers[source]
    zero = zeros_like(load(sums, 0))
    for start in range(0, row, count):
        all_x, all_y, all_products = zero, zero, (zero, zero)
        for place in range(start, lanes.nodes * row * is_complete, row):
            all_x, all_y = all_x + load(x, place), all_y + load(y, place)
            all_products = _plus_product(all_products, load(x, place), load(y, place))

        for node in range(first, end):
            place, total = start + row * node, (zero, zero)
            if is_complete:  # the sum over all the pairs of other nodes
                total = _plus_product(
                    (zero - all_products[0], zero - all_products[1]), load(x, place), load(y, place)
                )
                total = _plus_product(total, all_x - load(x, place), all_y - load(y, place))
            for entry in range(np.uint64(pointers[node]), np.uint64(pointers[node + 1])):
                one, other = (
                    start + row * triangles.others[entry, 0],
                    start + row * triangles.others[entry, 1],
                )
                total = _plus_product(
                    total, triangles.weights[entry] * load(x, one), load(y, other)
                )
                total = _plus_product(
                    total, triangles.weights[entry] * load(x, other), load(y, one)
                )
            straight, crossed = total
            pairs = alternating(
                crossed + sign * swapped(crossed), straight - sign * swapped(straight)
            )

            # The spare lanes spill onto later nodes, but they must never pass the `end`.
            if place + count <= row * end:
                store(sums, place, pairs)
            else:
                scratch = triangles.scratch[(end - 1) // count]
                store(scratch, 0, pairs)
                for lane in range(row):
                    sums[place + lane] = scratch[lane]


@helper
def _plus_product(total: Any, x: Any, y: Any) -> Any:
    """Add the four real products that make up each X·Y. Imaginary and real parts alternate."""
    return total[0] + x * y, total[1] + x * swapped(y)
