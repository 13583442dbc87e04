"""Row sums of a dense matrix, which need no indices and run along vectors of nodes.

A panel is the rows of as many nodes as fill two vectors, stored column by column. Each row is
summed from left to right, as in the sparse loop, so the two give the same numbers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import zeros_like
from torchkura.kernels.slices import Slices, without_entries
from torchkura.kernels.vector import VECTOR_BYTES, WIDE_REGISTERS, address, load, splat, store_two

_PANEL_BYTES = 2 * VECTOR_BYTES
_RUNS_TOGETHER = 4 if WIDE_REGISTERS else 1  # as many as keep all their sums in registers


def arrange(a: np.ndarray, itemsize: int, nodes: tuple[int, ...]) -> Slices:
    """Cut a square matrix into panels for floats of this size, in parts that begin at `nodes`."""
    n, height = len(a), _PANEL_BYTES // itemsize
    count = -(-n // height)
    padded = np.pad(a, ((0, count * height - n), (0, 0)))
    panels = np.ascontiguousarray(padded.reshape(count, height, n).transpose(0, 2, 1))
    return without_entries(nodes, a.dtype)._replace(panels=panels)


@helper
def row_sums(
    panels: np.ndarray, first: int, end: int, table: np.ndarray, sums: np.ndarray, width: int
) -> None:
    """Set sums[n] to Σ_m A[n, m]·table[m] for the nodes from `first` to `end`."""
    height, row = panels.shape[2], 2 * width
    for start in range(first, end, height):
        panel = panels[start // height]
        if not WIDE_REGISTERS and 2 * row == height:
            for node in range(0, min(height, end - start), 4):
                _four_nodes(panel, node, table, sums[(start + node) * row :], row)
        elif width >= _RUNS_TOGETHER:
            for column in range(0, row, 2 * _RUNS_TOGETHER):
                _several_runs(panel, table[column:], sums[start * row + column :], row)
        else:
            for column in range(0, row, 2):
                _one_run(panel, table[column:], sums[start * row + column :], row)


@helper
def _four_nodes(
    panel: np.ndarray, first: int, table: np.ndarray, sums: np.ndarray, row: int
) -> None:
    """Where a node's row fills a vector, it is faster to run along that and skip the padding."""
    a = b = c = d = zeros_like(load(table, 0))
    weights = panel[:, first:]
    for sender in range(len(panel)):
        x, own = load(table, sender * row), weights[np.uint64(sender)]
        a, b, c, d = a + own[0] * x, b + own[1] * x, c + own[2] * x, d + own[3] * x
    store_two(sums, 0, a, b)
    store_two(sums, 2 * row, c, d)


def _panel_product(columns: int) -> Any:
    """Make the product of a panel with the first `columns` of a table whose rows are `row` long."""

    @intrinsic
    def product(typing: Any, panel: Any, table: Any, sums: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            weights, source, target = (
                context.make_array(kind)(context, builder, value)
                for kind, value in zip(signature.args[:3], args, strict=False)
            )
            index, height = args[3].type, 8 * _PANEL_BYTES // panel.dtype.bitwidth
            vector = ir.VectorType(context.get_value_type(panel.dtype), height)
            totals = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(columns)]

            def cell(array: Any, node: Any, column: int) -> Any:
                offset = builder.add(builder.mul(node, args[3]), index(column))
                return builder.gep(array.data, [offset])

            with cgutils.for_range(builder, builder.extract_value(weights.shape, 0)) as loop:
                place = address(
                    builder, weights.data, builder.mul(loop.index, index(height)), vector
                )
                weight = builder.load(place, align=4)
                for column, total in enumerate(totals):
                    value = splat(builder, builder.load(cell(source, loop.index, column)), height)
                    term = builder.fmul(value, weight, flags=["contract"])
                    builder.store(
                        builder.fadd(builder.load(total), term, flags=["contract"]), total
                    )
            for node in range(height):
                for column, total in enumerate(totals):
                    value = builder.extract_element(builder.load(total), index(node))
                    builder.store(value, cell(target, index(node), column))

        return types.void(panel, table, sums, types.intp), emit

    return product


_one_run, _several_runs = _panel_product(2), _panel_product(2 * _RUNS_TOGETHER)
