"""Carry gradients back through the stages of `runge_kutta`, as `backends.tensor_backward` does.

`stepping.advance` first takes the steps again, and leaves each round's table and sums on a tape.
"""

from typing import NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.lanes import K_COS, K_SIN, Lanes
from torchkura.kernels.slices import Slices
from torchkura.kernels.stepping import multiply
from torchkura.kernels.vector import lane_sum, load, load_pairs, store, store_pairs

# The rows of `Gradients.work`: those of the results, and then those of a step's offsets.
GRAD_THETA, GRAD_OMEGA, GRAD_K_COS, GRAD_K_SIN, _OF_OFFSET, _OF_EARLIER, _OF_FIRST_MOVE = range(7)
ROWS = 7


class Gradients(NamedTuple):
    """The gradients of a tile, in the layout of its `Lanes`."""

    work: np.ndarray
    drive: np.ndarray
    """Like `Lanes.drive`; empty if it is not wanted."""
    outputs: np.ndarray
    """The gradients of the phases that were kept, a row for each."""


@lean_kernel
def backward(
    transposed: Slices,
    lanes: Lanes,
    slots: np.ndarray,
    tables: np.ndarray,
    sums: np.ndarray,
    grads: Gradients,
) -> None:
    """Undo all the steps. `slots` has each step's row of `grads.outputs`, or −1.

    Each round's `sums` are replaced by their gradients.
    """
    grad_theta, stages = grads.work[GRAD_THETA], len(lanes.stages)
    vectors = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1])
    for step in range(len(lanes.steps) - 1, -1, -1):
        for i in vectors:
            total = load(grad_theta, i)
            if slots[step] >= 0:
                total = total + load(grads.outputs[slots[step]], i)
            store(grad_theta, i, total)
            store(grads.work[_OF_OFFSET], i, total)
            store(grads.work[_OF_EARLIER], i, 0.0 * total)
            store(grads.work[_OF_FIRST_MOVE], i, 0.0 * total)
        for stage in range(stages - 1, -1, -1):
            now = step * stages + stage
            _undo_stage(lanes, grads, step, stage, vectors, tables[now], sums[now])
            multiply(transposed, 0, sums[now], lanes.sums, lanes.width)
            _undo_product(lanes, grads, vectors, tables[now])


@helper
def _undo_stage(
    lanes: Lanes,
    grads: Gradients,
    step: int,
    stage: int,
    vectors: range,
    table: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Go from the gradient of a stage's offset to those of its sums and of its own phases."""
    work, row, dt = grads.work, lanes.stages[stage], load(lanes.steps[step], 0)
    k_cos, k_sin = load(lanes.constants[K_COS], 0), load(lanes.constants[K_SIN], 0)
    for i in vectors:
        grad_offset, grad_first_move = load(work[_OF_OFFSET], i), load(work[_OF_FIRST_MOVE], i)
        grad_move = load(row[2], 0) * grad_offset
        if stage == 0:
            grad_move = grad_move + grad_first_move
        store(work[_OF_FIRST_MOVE], i, grad_first_move + load(row[3], 0) * grad_offset)
        grad_rate = dt * grad_move

        sin, cos = load_pairs(table, 2 * i)
        sum_sin, sum_cos = load_pairs(sums, 2 * i)
        along, across = sum_cos * cos + sum_sin * sin, sum_sin * cos - sum_cos * sin
        grad_across, grad_along = k_cos * grad_rate, 0.0 - k_sin * grad_rate
        store_pairs(
            sums, 2 * i, grad_across * cos + grad_along * sin, grad_along * cos - grad_across * sin
        )

        own = grad_along * across - grad_across * along
        _add(work[GRAD_THETA], i, own)
        store(work[_OF_OFFSET], i, load(row[0], 0) * grad_offset + load(work[_OF_EARLIER], i) + own)
        store(work[_OF_EARLIER], i, load(row[1], 0) * grad_offset)

        _add(work[GRAD_OMEGA], i, grad_rate)
        _add(work[GRAD_K_COS], i, grad_rate * across)
        _add(work[GRAD_K_SIN], i, 0.0 - grad_rate * along)
        if len(grads.drive):
            _add(grads.drive[lanes.drive_rows[step, stage]], i, grad_rate)


@helper
def _undo_product(lanes: Lanes, grads: Gradients, vectors: range, table: np.ndarray) -> None:
    """Add what each phase did to its neighbours, and clear the sums."""
    for i in vectors:
        sin, cos = load_pairs(table, 2 * i)
        grad_sin, grad_cos = load_pairs(lanes.sums, 2 * i)
        store_pairs(lanes.sums, 2 * i, 0.0 * sin, 0.0 * sin)
        through_neighbours = grad_sin * cos - grad_cos * sin
        _add(grads.work[GRAD_THETA], i, through_neighbours)
        _add(grads.work[_OF_OFFSET], i, through_neighbours)


@helper
def _add(row: np.ndarray, i: int, value: object) -> None:
    store(row, i, load(row, i) + value)


@lean_kernel
def add_weight_gradients(
    pointers: np.ndarray,
    columns: np.ndarray,
    grad_sums: np.ndarray,
    tables: np.ndarray,
    row: int,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add Σ grad_sums[n]·tables[m], over the rounds and a node's floats, to entry (n, m).

    `scratch` is `(2, N, vectors, lanes)`. Several rounds go side by side in it, so that one sum
    across the lanes serves them all.
    """
    vectors, count = scratch.shape[2:]
    together = vectors * count // row
    for first in range(0, len(grad_sums), together):
        length = _side_by_side(grad_sums[first : first + together], row, scratch[0])
        _side_by_side(tables[first : first + together], row, scratch[1])
        for node in range(len(pointers) - 1):
            left, last = scratch[0, node], int(pointers[node + 1]) - 1
            # Four entries at a time share their loads of `left`. Those to spare repeat the last.
            for entry in range(pointers[node], last + 1, 4):
                a = scratch[1, np.uint64(columns[entry])]
                b = scratch[1, np.uint64(columns[min(entry + 1, last)])]
                c = scratch[1, np.uint64(columns[min(entry + 2, last)])]
                d = scratch[1, np.uint64(columns[min(entry + 3, last)])]
                x = load(left, 0)
                at_a, at_b, at_c, at_d = (
                    x * load(a, 0),
                    x * load(b, 0),
                    x * load(c, 0),
                    x * load(d, 0),
                )
                for i in range(count, length, count):
                    x = load(left, i)
                    at_a, at_b = at_a + x * load(a, i), at_b + x * load(b, i)
                    at_c, at_d = at_c + x * load(c, i), at_d + x * load(d, i)
                totals = lane_sum(at_a), lane_sum(at_b), lane_sum(at_c), lane_sum(at_d)
                for j in range(4):
                    if entry + j <= last:
                        out[np.uint64(entry + j)] += totals[j]


@helper
def _side_by_side(rounds: np.ndarray, row: int, target: np.ndarray) -> int:
    """Copy each node's rounds into whole vectors, and give the number of floats in those."""
    nodes, _, count = target.shape
    length = -(-len(rounds) * row // count) * count
    for node in range(nodes):
        own = target[node].flat
        for now in range(len(rounds)):
            for j in range(np.uint64(row)):
                own[np.uint64(now * row) + j] = rounds[now, np.uint64(node * row) + j]
        for j in range(len(rounds) * row, length):
            own[j] = 0
    return length
