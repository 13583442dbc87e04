"""What one tile of the CPU kernel adds to the gradients of weights and of delays."""

from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused_delays import LineLoader
from torchkura.dynamics.backends.fused_rows import RowLoader, triangles_of_block
from torchkura.kernels import edge_gradients as kernel
from torchkura.kernels import lanes
from torchkura.kernels.delayed import EARLIEST, Line
from torchkura.kernels.rows import NEIGHBOURS, SIGNAL, SWITCHED, TRIANGLES
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.interpolation import STENCIL_SIZE
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.model.row_values import Pair, triangle_sums
from torchkura.model.rows import Triangles

# The gradients of the sums, and the row among them; the tables, and the signal among them.
_Tape: TypeAlias = tuple[np.ndarray, int, np.ndarray, int]

_SCRATCH_BYTES = 2**19  # of the stages that lie side by side for the weights' gradient
_FEWEST_VECTORS, _MOST_VECTORS = 4, 16  # for each node, among those


class EdgeGradients:
    """It reads the tape of a backward pass: the signals, and the gradients of the sums."""

    def __init__(self, rows: RowLoader, tile: Tile) -> None:
        self.rows, self.tile, self.n, self.dtype = rows, tile, rows.n, rows.dtype
        self.floats, self.count = 2 * tile.width, VECTOR_BYTES // rows.dtype.itemsize
        fitting = _SCRATCH_BYTES // (self.n * VECTOR_BYTES)
        vectors = min(max(fitting - fitting % 2, _FEWEST_VECTORS), _MOST_VECTORS)
        self.scratch = lanes.aligned((2, self.n, (vectors + 1) * self.count), self.dtype)
        self.found: dict[Tensor, tuple[Any, np.ndarray]] = {}
        """For each tensor, the entries that the tile has a share in, and that share."""

    def add(self, grad_sums: np.ndarray, tables: np.ndarray, held: np.ndarray) -> None:
        """Add some stages, for the rows that are not delayed. `held` has the network of each."""
        for row, (kind, source, *signals) in enumerate(self.rows.kinds.tolist()):
            if kind == NEIGHBOURS:
                self._add_matrix(self.rows.matrices[source], (grad_sums, row, tables, signals[0]))
            elif kind == SWITCHED:
                firsts = np.flatnonzero(np.diff(held, prepend=-1)).tolist()
                for first, end in pairwise([*firsts, len(held)]):
                    tape = grad_sums[first:end], row, tables[first:end], signals[0]
                    self._add_matrix(self.rows.matrices[held[first]], tape)
            elif kind == TRIANGLES:
                tapes = [grad_sums[:, row], *(tables[:, signal] for signal in signals)]
                self._add_triangles(self.rows.triangles[source], tapes)

    def _add_matrix(self, matrix: Matrix, tape: _Tape) -> None:
        if not matrix.values.requires_grad:
            return
        assert isinstance(matrix, SparseMatrix)
        block = self.tile.block % matrix.blocks
        pattern = matrix.pattern.block(block)
        if matrix.values not in self.found:
            entries = slice(*matrix.pattern.offsets[block : block + 2])
            self.found[matrix.values] = entries, np.zeros(len(pattern.columns), self.dtype)
        edges = pattern.pointers.numpy(), pattern.columns.numpy()
        self._add_edges(edges, tape, self.found[matrix.values][1])

    def _add_edges(self, edges: tuple[np.ndarray, ...], tape: _Tape, out: np.ndarray) -> None:
        kernel.add_weight_gradients(*edges, *tape, self.floats, self.scratch, self.count, out)

    def _add_triangles(self, triangles: Triangles, tapes: list[np.ndarray]) -> None:
        """Their weights are rarely learned, so autograd finds that gradient."""
        if triangles.weight is None or not triangles.weight.requires_grad:
            return
        corners, weight, is_own = triangles_of_block(triangles, self.tile.block, self.n)
        if triangles.weight not in self.found:
            self.found[triangles.weight] = is_own.numpy(), np.zeros(weight.shape, self.dtype)
        total = self.found[triangles.weight][1]
        own = replace(triangles, corners=corners, weight=weight.requires_grad_())
        together = max(_SCRATCH_BYTES // (corners.numel() * self.tile.width + 1), 1)
        for first in range(0, len(tapes[0]), together):
            grad_sums, x, y = (self._pairs(tape[first : first + together]) for tape in tapes)
            with torch.enable_grad():
                total += torch.autograd.grad(triangle_sums(own, x, y), weight, grad_sums)[0].numpy()

    def _pairs(self, tape: np.ndarray) -> Pair:
        by_run = torch.from_numpy(tape[:, : self.n * self.floats]).unflatten(1, (1, self.n, -1, 2))
        return Pair(*by_run.unbind(-1))

    def add_delayed(
        self, lines: LineLoader, both: tuple[Line, Line], grad_sums: np.ndarray, tables: np.ndarray
    ) -> None:
        """Add all the stages for the delayed rows, from the lines of the way forward and back.

        The kernel finds the gradient of each point of each stencil. Autograd takes it from there.
        """
        given = [lines.delay.given, *(matrix.values for matrix in lines.matrices)]
        leaves = {x: x.detach().requires_grad_() for x in given if x.requires_grad}
        if not leaves:
            return
        clock = lines.clock_of(self.tile.block, self.tile.runs[0])
        with torch.enable_grad():
            stencils, weights = lines.stencils(clock, leaves)
            factors = weights[..., None] * stencils.shares

        pattern, first = lines.pattern.block(self.tile.block), stencils.first.numpy()
        pointers, columns = pattern.pointers.numpy(), pattern.columns.numpy()
        near = (first == 0).nonzero()[0]  # the entries whose first point is the stage's own table
        near_edges = np.searchsorted(near, pointers).astype(pointers.dtype), columns[near]
        found = np.zeros((2, *factors.shape), self.dtype)
        for row in range(len(factors)):
            signal = self.rows.kinds[row, SIGNAL]
            grad_past = self._grad_past_sums(both[1], row, len(tables) // len(lines.shares))
            # The real part of G·conj(X) is a plain sum of products, and so is that of −i·G·conj(X).
            for turns, out in enumerate(found[:, row]):
                self._add_points(
                    both[0], row, (pointers, columns, first), _turned(grad_past, turns), out
                )
                if len(near):
                    of_present = np.zeros(len(near), self.dtype)
                    tape = _turned(grad_sums[:, row, None], turns), 0, tables, signal
                    self._add_edges(near_edges, tape, of_present)
                    out[near, 0] = of_present
        grad = torch.complex(*torch.from_numpy(found).double())
        grads = torch.autograd.grad(factors, [*leaves.values()], grad)
        self.found |= {x: (..., own.numpy()) for x, own in zip(leaves, grads, strict=True)}

    def _grad_past_sums(self, reverse: Line, row: int, steps: int) -> np.ndarray:
        """Give each node's gradients of its sums over the past by rising time, in whole vectors."""
        times, start = steps - EARLIEST, reverse.depth + EARLIEST
        history = reverse.history[row].reshape(self.n, reverse.slots, self.floats)
        in_order = history[:, start : start + times][:, ::-1].reshape(self.n, -1)
        return np.pad(in_order, ((0, 0), (0, -in_order.shape[1] % self.count)))

    def _add_points(
        self, line: Line, row: int, edges: tuple[np.ndarray, ...], grad: np.ndarray, out: np.ndarray
    ) -> None:
        """Multiply such gradients with the history as each point of each stencil has read it."""
        pointers, columns, first = (x.astype(np.int64) for x in edges)
        slots = line.depth + EARLIEST + 1 - first[:, None] - np.arange(STENCIL_SIZE)
        points = STENCIL_SIZE * pointers, (columns[:, None] * line.slots + slots).ravel()
        tapes = grad, line.history[row, None], grad.shape[1]
        kernel.add_products(*points, self.floats, *tapes, self.count, out.ravel())


def _turned(pairs: np.ndarray, turns: int) -> np.ndarray:
    """Multiply by 1 or by −i. Imaginary and real parts alternate along the last axis."""
    if not turns:
        return np.ascontiguousarray(pairs)
    turned = np.empty(pairs.shape, pairs.dtype)
    turned[..., 0::2], turned[..., 1::2] = -pairs[..., 1::2], pairs[..., 0::2]
    return turned
