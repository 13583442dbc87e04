"""The backward pass of a Runge–Kutta scheme in the CPU kernel, a tile of runs on each thread."""

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused import Tiling
from torchkura.dynamics.backends.fused_readings import Collector
from torchkura.dynamics.backends.seam import Retrace, Steps
from torchkura.dynamics.flow import Flow
from torchkura.kernels import backward, lanes, stepping, team
from torchkura.kernels.compiler import STRIDE
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.layout import layout

_TAPE_BYTES = 2**20  # checkpoints are skipped for as long as a tile's tape stays in the cache
_SCRATCH_BYTES = 2**19  # of the rounds that lie side by side for the weights' gradient
_FEWEST_VECTORS, _MOST_VECTORS = 4, 16  # for each node, among those


def retreat(flow: Flow, steps: Steps, retrace: Retrace) -> dict[str, Tensor]:
    """Give the gradients of all but the noise, on `torch.get_num_threads()` threads."""
    call = _Call(flow, steps, retrace)
    tiles, _ = call.plan(teams=False)
    # In a fixed order, so that sums repeat to the last bit.
    for tile, outcome in zip(tiles, call.each(call.undo, tiles, 1), strict=True):
        call.add(tile, *outcome)
    return call.totals()


class _Call(Tiling):
    """The gradients of one call."""

    def __init__(self, flow: Flow, steps: Steps, retrace: Retrace) -> None:
        super().__init__(flow, retrace.counters, steps)
        self.retrace, self.nothing_kept = retrace, Collector(None, flow.omega, 0)
        self.checkpoints, self.of_phases, self.of_end = (
            x.detach().numpy() for x in (retrace.checkpoints, retrace.of_phases, retrace.of_end)
        )
        self.per_node = np.zeros((backward.OF_K_SIN + 1, *flow.omega.shape), self.dtype)
        self.of_values = np.zeros(self.matrix.nnz * ("values" in retrace.wanted), self.dtype)
        self.of_drive = np.zeros(self.drive.shape if "drive" in retrace.wanted else 0, self.dtype)

    def undo(self, tile: Tile) -> tuple[backward.Gradients, np.ndarray]:
        """Give a tile's gradients, and its part of those of its network's weights."""
        n, own, grads = self.matrix.n, self.load(tile), self._start(tile)
        matrix, transposed = (
            layout(self.matrix, tile.block, tile.width, self.dtype, 1, flip)
            for flip in (False, True)
        )
        kept, interval = self.nothing_kept.prepare(tile, own, 1), self.retrace.interval
        stretch_bytes = 2 * interval * len(own.stages) * own.sums.nbytes
        length = min(interval * max(_TAPE_BYTES // stretch_bytes, 1), len(own.steps))
        tables, sums = (
            lanes.workspace(length * len(own.stages), n, 2 * tile.width, self.dtype)
            for _ in range(2)
        )
        weights = _WeightGradients(self, tile)
        for first in reversed(range(0, len(own.steps), length)):
            part, stretch = _stretch_of(own, first, length), slice(first, first + length)
            start = self.checkpoints[first // interval, tile.block]
            lanes.gather(start, tile.filled(tile.width), own.work[lanes.THETA])
            board = team.scoreboard(1)
            stepping.advance(matrix, part, kept, False, tables, sums, board, self.stop, 0)
            if self.stop[0]:
                break
            backward.retreat(transposed, part, self.retrace.slots[stretch], tables, sums, grads)
            rounds = len(part.steps) * len(part.stages)
            weights.add(sums[:rounds], tables[:rounds])
        return grads, weights.total

    def _start(self, tile: Tile) -> backward.Gradients:
        """Load the gradients that come in. Lanes that are to spare get none."""
        n, block, count = self.matrix.n, tile.block, len(tile.runs)
        work = lanes.workspace(backward.ROWS, n, tile.width, self.dtype)
        outputs = lanes.workspace(len(self.of_phases), n, tile.width, self.dtype)
        drive = lanes.workspace(len(self.of_drive), n, tile.width, self.dtype)
        by_run = lanes.by_run(work, n, tile.width)
        by_run[backward.OF_THETA, :, :count] = self.of_end[block][:, tile.runs]
        lanes.by_run(outputs, n, tile.width)[..., :count] = self.of_phases[:, block][..., tile.runs]
        return backward.Gradients(work, drive, outputs)

    def add(self, tile: Tile, grads: backward.Gradients, of_values: np.ndarray) -> None:
        """Take a tile's gradients into those of the call."""
        n, block, count = self.matrix.n, tile.block, len(tile.runs)
        found = lanes.by_run(grads.work, n, tile.width)[: len(self.per_node), :, :count]
        self.per_node[:, block][..., tile.runs] = found
        first = self.matrix.pattern.offsets[block]
        self.of_values[first : first + len(of_values)] += of_values
        if len(self.of_drive):
            found = lanes.by_run(grads.drive, n, tile.width)[..., :count]
            target = self.of_drive[:, block if self.of_drive.shape[1] > 1 else 0]
            if target.shape[-1] > 1:
                target[..., tile.runs] += found
            else:
                target += found.sum(-1, keepdims=True)

    def totals(self) -> dict[str, Tensor]:
        """Give the gradients by the names of their tensors."""
        per_node = torch.from_numpy(self.per_node)
        return {
            "theta": per_node[backward.OF_THETA],
            "omega": per_node[backward.OF_OMEGA],
            "k_cos": per_node[backward.OF_K_COS].sum(1, keepdim=True),
            "k_sin": per_node[backward.OF_K_SIN].sum(1, keepdim=True),
            "values": torch.from_numpy(self.of_values).to(self.matrix.values.dtype),
            "drive": torch.from_numpy(self.of_drive),
        }


class _WeightGradients:
    """What one tile adds to the gradient of its network's weights, if that is wanted."""

    def __init__(self, call: _Call, tile: Tile) -> None:
        self.total = np.zeros(0, call.dtype)
        if not len(call.of_values):
            return
        pattern, n = call.matrix.pattern.block(tile.block), call.matrix.n
        self.entries, self.row = (pattern.pointers.numpy(), pattern.columns.numpy()), 2 * tile.width
        self.total = np.zeros(len(pattern.columns), call.dtype)
        fitting = min(max(_SCRATCH_BYTES // (n * VECTOR_BYTES), _FEWEST_VECTORS), _MOST_VECTORS)
        vectors, count = 2 * (fitting // 2), VECTOR_BYTES // call.dtype.itemsize
        self.scratch = lanes.aligned((2, n, vectors, count), call.dtype)

    def add(self, of_sums: np.ndarray, tables: np.ndarray) -> None:
        """Add some rounds."""
        if len(self.total):
            backward.add_weight_gradients(
                *self.entries, of_sums, tables, self.row, self.scratch, self.total
            )


def _stretch_of(own: lanes.Lanes, first: int, length: int) -> lanes.Lanes:
    stretch, draws = slice(first, first + length), np.array([first * own.nodes], np.uint64)
    return own._replace(
        steps=own.steps[stretch],
        drive_rows=own.drive_rows[stretch],
        counters=own.counters + draws * STRIDE,
    )
