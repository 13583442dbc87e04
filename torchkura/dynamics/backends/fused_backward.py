"""The backward pass of a Runge–Kutta scheme in the CPU kernel, a tile of runs on each thread."""

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused import Tiling
from torchkura.dynamics.backends.fused_measurements import Collector
from torchkura.dynamics.backends.interface import Checkpoints, Steps
from torchkura.kernels import backward as kernel
from torchkura.kernels import lanes, stepping, team
from torchkura.kernels.compiler import STRIDE
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.layout import layout
from torchkura.model.system import System

_TAPE_BYTES = 2**20  # checkpoints are skipped for as long as a tile's tape stays in the cache
_SCRATCH_BYTES = 2**19  # of the stages that lie side by side for the weights' gradient
_FEWEST_VECTORS, _MOST_VECTORS = 4, 16  # for each node, among those


def backward(
    system: System,
    steps: Steps,
    checkpoints: Checkpoints,
    grad_phases: Tensor,
    grad_end: Tensor,
    wanted: set[str],
) -> dict[str, Tensor]:
    """Give the gradients of all but the noise, on all the threads that torch may use."""
    call = _Backward(system, steps, checkpoints, (grad_phases, grad_end), wanted)
    tiles, _ = call.plan(teams=False)
    # In a fixed order, so that sums repeat to the last bit.
    for tile, outcome in zip(tiles, call.each(call.undo, tiles), strict=True):
        call.add(tile, *outcome)
    return call.totals()


class _Backward(Tiling):
    """The gradients of one call."""

    def __init__(
        self,
        system: System,
        steps: Steps,
        checkpoints: Checkpoints,
        grads: tuple[Tensor, Tensor],
        wanted: set[str],
    ) -> None:
        super().__init__(system, checkpoints.counters, steps)
        self.nothing_kept = Collector(None, system.omega, steps._replace(kept=()))
        self.interval, self.slots = checkpoints.interval, steps.slots()
        self.checkpoints, self.grad_phases, self.grad_end = (
            x.detach().numpy() for x in (checkpoints.phases, *grads)
        )
        self.per_node = np.zeros((kernel.GRAD_K_SIN + 1, *system.omega.shape), self.dtype)
        self.grad_values = np.zeros(self.matrix.nnz * ("weights" in wanted), self.dtype)
        self.grad_drive = np.zeros(self.drive.shape if "drive.table" in wanted else 0, self.dtype)

    def undo(self, tile: Tile) -> tuple[kernel.Gradients, np.ndarray]:
        """Give a tile's gradients, and its part of those of its network's weights."""
        n, own, grads = self.matrix.n, self.load(tile), self._start(tile)
        matrix, transposed = (
            layout(self.matrix, tile.block, tile.width, self.dtype, 1, flip)
            for flip in (False, True)
        )
        kept, interval = self.nothing_kept.prepare(tile, own, 1), self.interval
        segment_bytes = 2 * interval * len(own.stages) * own.sums.nbytes
        length = min(interval * max(_TAPE_BYTES // segment_bytes, 1), len(own.steps))
        tables, sums = (
            lanes.workspace(length * len(own.stages), n, 2 * tile.width, self.dtype)
            for _ in range(2)
        )
        weights = _WeightGradients(self, tile)
        for first in reversed(range(0, len(own.steps), length)):
            part, segment = _segment_of(own, first, length), slice(first, first + length)
            start = self.checkpoints[first // interval, tile.block]
            lanes.gather(start, tile.filled(tile.width), own.work[lanes.THETA])
            board = team.scoreboard(1)
            stepping.advance(matrix, part, None, kept, False, tables, sums, board, self.stop, 0)
            if self.stop[0]:
                break
            kernel.backward(transposed, part, self.slots[segment], tables, sums, grads)
            stages = len(part.steps) * len(part.stages)
            weights.add(sums[:stages], tables[:stages])
        return grads, weights.total

    def _start(self, tile: Tile) -> kernel.Gradients:
        """Load the gradients that come in. Lanes that are to spare get none."""
        n, block, count = self.matrix.n, tile.block, len(tile.runs)
        work = lanes.workspace(kernel.ROWS, n, tile.width, self.dtype)
        outputs = lanes.workspace(len(self.grad_phases), n, tile.width, self.dtype)
        drive = lanes.workspace(len(self.grad_drive), n, tile.width, self.dtype)
        by_run = lanes.by_run(work, n, tile.width)
        by_run[kernel.GRAD_THETA, :, :count] = self.grad_end[block][:, tile.runs]
        lanes.by_run(outputs, n, tile.width)[..., :count] = self.grad_phases[:, block][
            ..., tile.runs
        ]
        return kernel.Gradients(work, drive, outputs)

    def add(self, tile: Tile, grads: kernel.Gradients, grad_values: np.ndarray) -> None:
        """Take a tile's gradients into those of the call."""
        n, block, count = self.matrix.n, tile.block, len(tile.runs)
        found = lanes.by_run(grads.work, n, tile.width)[: len(self.per_node), :, :count]
        self.per_node[:, block][..., tile.runs] = found
        first = self.matrix.pattern.offsets[block]
        self.grad_values[first : first + len(grad_values)] += grad_values
        if len(self.grad_drive):
            found = lanes.by_run(grads.drive, n, tile.width)[..., :count]
            target = self.grad_drive[:, block if self.grad_drive.shape[1] > 1 else 0]
            if target.shape[-1] > 1:
                target[..., tile.runs] += found
            else:
                target += found.sum(-1, keepdims=True)

    def totals(self) -> dict[str, Tensor]:
        """Give the gradients by the names of their tensors."""
        per_node = torch.from_numpy(self.per_node)
        return {
            "theta": per_node[kernel.GRAD_THETA],
            "omega": per_node[kernel.GRAD_OMEGA],
            "coupling.k_cos": per_node[kernel.GRAD_K_COS].sum(1, keepdim=True),
            "coupling.k_sin": per_node[kernel.GRAD_K_SIN].sum(1, keepdim=True),
            "weights": torch.from_numpy(self.grad_values).to(self.matrix.values.dtype),
            "drive.table": torch.from_numpy(self.grad_drive),
        }


class _WeightGradients:
    """What one tile adds to the gradient of its network's weights, if that is wanted."""

    def __init__(self, call: _Backward, tile: Tile) -> None:
        self.total = np.zeros(0, call.dtype)
        if not len(call.grad_values):
            return
        pattern, n = call.matrix.pattern.block(tile.block), call.matrix.n
        self.entries, self.row = (pattern.pointers.numpy(), pattern.columns.numpy()), 2 * tile.width
        self.total = np.zeros(len(pattern.columns), call.dtype)
        fitting = min(max(_SCRATCH_BYTES // (n * VECTOR_BYTES), _FEWEST_VECTORS), _MOST_VECTORS)
        vectors, count = 2 * (fitting // 2), VECTOR_BYTES // call.dtype.itemsize
        self.scratch = lanes.aligned((2, n, vectors, count), call.dtype)

    def add(self, grad_sums: np.ndarray, tables: np.ndarray) -> None:
        """Add some stages."""
        if len(self.total):
            kernel.add_weight_gradients(
                *self.entries, grad_sums, tables, self.row, self.scratch, self.total
            )


def _segment_of(own: lanes.Lanes, first: int, length: int) -> lanes.Lanes:
    segment, draws = slice(first, first + length), np.array([first * own.nodes], np.uint64)
    return own._replace(
        steps=own.steps[segment],
        drive_rows=own.drive_rows[segment],
        counters=own.counters + draws * STRIDE,
    )
