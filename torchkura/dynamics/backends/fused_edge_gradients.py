"""What one tile of the CPU kernel adds to the gradients of weights and of delays."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused_delays import LineLoader
from torchkura.dynamics.backends.fused_rows import RowLoader, triangles_of_block
from torchkura.kernels import edge_gradients as kernel
from torchkura.kernels import lanes
from torchkura.kernels.delayed import EARLIEST, Line
from torchkura.kernels.rows import NEIGHBOURS, SIGNAL
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.interpolation import STENCIL_SIZE
from torchkura.model.row_values import Pair, triangle_sums
from torchkura.model.rows import Triangles

_SCRATCH_BYTES = 2**19  # of the stages that lie side by side for the weights' gradient
_FEWEST_VECTORS, _MOST_VECTORS = 4, 16  # for each node, among those


class EdgeGradients:
    """It reads the tape of a backward pass: the signals, and the gradients of the sums."""

    def __init__(self, rows: RowLoader, tile: Tile) -> None:
        self.rows, self.tile, self.n, self.dtype = rows, tile, rows.n, rows.dtype
        self.floats, self.count = 2 * tile.width, VECTOR_BYTES // rows.dtype.itemsize
        fitting = min(
            max(_SCRATCH_BYTES // (self.n * VECTOR_BYTES), _FEWEST_VECTORS), _MOST_VECTORS
        )
        self.scratch = lanes.aligned((2, self.n, (2 * (fitting // 2) + 1) * self.count), self.dtype)
        self.found: dict[Tensor, tuple[slice | np.ndarray, np.ndarray]] = {}
        """For each tensor, the entries that belong to the tile's network, and their gradients."""

    def hand_over(self, total_of: Callable[[Tensor], np.ndarray]) -> None:
        """Add what it has found to the gradients of the call."""
        for x, (entries, grad) in self.found.items():
            total_of(x)[entries] += grad

    def add(self, grad_sums: np.ndarray, tables: np.ndarray) -> None:
        """Add some stages, for the rows that are not delayed."""
        for row, (kind, source, *signals) in enumerate(self.rows.kinds.tolist()):
            if kind == NEIGHBOURS and (matrix := self.rows.matrices[source]).values.requires_grad:
                block = self.tile.block % matrix.blocks
                pattern, entries = (
                    matrix.pattern.block(block),
                    slice(*matrix.pattern.offsets[block : block + 2]),
                )
                if matrix.values not in self.found:
                    self.found[matrix.values] = entries, np.zeros(len(pattern.columns), self.dtype)
                ends = pattern.pointers.numpy(), pattern.columns.numpy()
                self._add_weights(
                    *ends, grad_sums, row, tables, signals[0], self.found[matrix.values][1]
                )
            elif isinstance(triangles := self.rows.rows[row].sum, Triangles):
                self._add_triangles(triangles, grad_sums[:, row], [tables[:, x] for x in signals])

    def _add_weights(self, *arguments: np.ndarray | int) -> None:
        *tape, out = arguments
        kernel.add_weight_gradients(*tape, self.floats, self.scratch, self.count, out)

    def _add_triangles(
        self, triangles: Triangles, grad: np.ndarray, signals: list[np.ndarray]
    ) -> None:
        """Their weights are rarely learned, so autograd finds that gradient."""
        if triangles.weight is None or not triangles.weight.requires_grad:
            return
        corners, weight, is_own = triangles_of_block(triangles, self.tile.block, self.n)
        own = replace(triangles, corners=corners, weight=weight.requires_grad_())
        total = self.found.setdefault(
            triangles.weight, (is_own.numpy(), 0 * weight.detach().numpy())
        )[1]
        together = max(_SCRATCH_BYTES // (corners.numel() * self.tile.width + 1), 1)
        for first in range(0, len(grad), together):
            grad_sums, x, y = (
                self._pairs(tape[first : first + together]) for tape in (grad, *signals)
            )
            with torch.enable_grad():
                total += torch.autograd.grad(triangle_sums(own, x, y), weight, grad_sums)[0].numpy()

    def _pairs(self, tape: np.ndarray) -> Pair:
        by_run = torch.from_numpy(tape[:, : self.n * self.floats]).unflatten(1, (1, self.n, -1, 2))
        return Pair(*by_run.unbind(-1))

    def add_delayed(
        self,
        lines: LineLoader,
        line: Line,
        reverse: Line,
        grad_sums: np.ndarray,
        tables: np.ndarray,
    ) -> None:
        """Find the gradient of each point of each stencil, and let autograd take it from there."""
        wanted = [
            x for x in {lines.delay.given, *(x.values for x in lines.matrices)} if x.requires_grad
        ]
        if not wanted:
            return
        clock = lines.clock_of(self.tile.block, self.tile.runs[0])
        with torch.enable_grad():
            leaves = {x: x.detach().requires_grad_() for x in wanted}
            stencils, weights = lines.stencils(clock, leaves)
            factors = weights[..., None] * stencils.shares

        pattern, first = lines.pattern.block(clock.block), stencils.first.numpy()
        pointers, columns = pattern.pointers.numpy(), pattern.columns.numpy()
        slots = line.depth + EARLIEST + 1 - first[:, None] - np.arange(STENCIL_SIZE)
        places = (columns[:, None].astype(np.int64) * line.slots + slots).ravel()
        near = (first == 0).nonzero()[0]
        near_ends = np.searchsorted(near, pointers).astype(pointers.dtype), columns[near]

        found = np.zeros((2, *factors.shape), self.dtype)  # the real parts, and the imaginary ones
        steps = len(tables) // len(line.sum_shares)
        for row, history in enumerate(line.history):
            left, present = self._grad_past_sums(reverse, row, steps), grad_sums[:, row : row + 1]
            for is_imaginary, out in enumerate(found[:, row]):
                own = _times_minus_i(left) if is_imaginary else left
                sizes = own.shape[1], self.count
                kernel.add_products(
                    STENCIL_SIZE * pointers.astype(np.int64),
                    places,
                    self.floats,
                    own,
                    history[None],
                    *sizes,
                    out.ravel(),
                )
                if len(near):  # whose first point is the stage's own table
                    own, of_present = (
                        _times_minus_i(present) if is_imaginary else present.copy(),
                        0 * out[near, 0],
                    )
                    self._add_weights(
                        *near_ends, own, 0, tables, self.rows.kinds[row, SIGNAL], of_present
                    )
                    out[near, 0] = of_present
        grad = torch.complex(*torch.from_numpy(found).double())
        for x, own_grad in zip(
            leaves, torch.autograd.grad(factors, [*leaves.values()], grad), strict=True
        ):
            self.found[x] = (..., own_grad.numpy())  # type: ignore[assignment]

    def _grad_past_sums(self, reverse: Line, row: int, steps: int) -> np.ndarray:
        """Give each node's gradients of its sums over the past in the order of time, in whole vectors."""
        times, start = steps - EARLIEST, reverse.depth + EARLIEST
        history = reverse.history[row].reshape(self.n, reverse.slots, self.floats)
        out = lanes.aligned(
            (self.n, -(-times * self.floats // self.count) * self.count), self.dtype
        )
        out[:, : times * self.floats] = history[:, start : start + times][:, ::-1].reshape(
            self.n, -1
        )
        return out


def _times_minus_i(pairs: np.ndarray) -> np.ndarray:
    """Multiply numbers whose imaginary and real parts alternate along the last axis."""
    turned = lanes.aligned(pairs.shape, pairs.dtype)
    turned[..., 0::2], turned[..., 1::2] = -pairs[..., 1::2], pairs[..., 0::2]
    return turned
