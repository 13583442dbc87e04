"""Tell the CPU kernel what to measure, and collect that from its tiles."""

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.interface import Steps
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.kernels import lanes, measurements
from torchkura.kernels.measurements import Measurements
from torchkura.kernels.tiles import Tile


class Collector:
    """The measurements of all the runs of one call. Each tile writes its own columns."""

    def __init__(self, coherence: Coherence | None, theta: Tensor, steps: Steps) -> None:
        self.coherence, (blocks, n, columns) = coherence, theta.shape
        self.slots = steps.slots() if steps.kept else np.empty(0, np.int64)
        self.path = theta.new_empty(blocks, len(steps.kept), n, columns)
        self.interval, self.checkpoints = 1, theta.new_empty(blocks, 0, 1, n, columns)
        """For a backward pass, which may replace them: `(B, count, states, N, C)`."""
        if steps.shared_sizes is None:
            self.path.zero_()  # for the steps that a run does not take
        if coherence is not None:
            z, *others = (part.numpy() for part in coherence.frame)
            self.frame = np.concatenate([z.real, z.imag, *others], 1)
            self.z = np.repeat(z[None], len(steps.sizes), 0)  # where a run takes no step, Z stays
            shape = len(steps.sizes), blocks, coherence.other_count, columns
            self.z_others, self.nodes = np.zeros(shape, complex), n

    def prepare(self, tile: Tile, own: lanes.Lanes, parts: int) -> Measurements:
        """Give the arrays that a tile's team writes to, and load the nodes' weights for them."""
        dtype, vector, block = own.sums.dtype, tile.vector(own.sums.dtype), tile.block
        frame = np.zeros((parts, measurements.FRAME_ROWS, len(vector)))
        scratch = np.zeros((parts, measurements.SCRATCH_ROWS, len(vector)), dtype)
        scratch[:, measurements.IS_NODE] = 1
        scratch[:, measurements.IS_NODE + 1, : own.nodes * tile.width % len(vector)] = 1
        labels, group_weight, steps, others = np.empty(0, np.int64), np.empty(0), 0, 0
        harmonics = () if self.coherence is None else self.coherence.harmonics
        if self.coherence is not None:
            steps, others = len(own.steps), self.z_others.shape[2]
            frame[:, : self.frame.shape[1]] = self.frame[block][:, vector]
            weight = self.coherence.weight.numpy()[block]
            lanes.gather(weight, np.zeros(tile.width, np.int64), own.work[lanes.WEIGHT])
            if (members := self.coherence.groups) is not None:
                labels = members.labels.numpy()
                group_weight = np.ascontiguousarray(members.weight.numpy()[block, :, 0])
        return Measurements(
            z=np.zeros((steps, parts, 2, tile.width)),
            frame=frame,
            scratch=scratch,
            labels=labels,
            group_weight=group_weight,
            harmonics=np.array(harmonics, np.int64),
            z_others=np.zeros((steps, parts, others, 2, tile.width)),
            slots=self.slots,
            path=self.path.numpy()[block],
            columns=tile.runs,
            interval=self.interval,
            checkpoints=self.checkpoints.numpy()[block],
        )

    def collect(self, tile: Tile, kept: Measurements) -> None:
        """Take what a tile has read."""
        if self.coherence is None:
            return
        z, taken = _joined(kept.z, tile), len(kept.z)
        self.z[:taken, tile.block, 0, tile.runs] = z
        self.z[taken:, tile.block, 0, tile.runs] = z[-1]
        self.z_others[:taken, tile.block][..., tile.runs] = _joined(kept.z_others, tile)

    def deliver(self, sizes: Tensor) -> Tensor:
        """Hand the sums to the `Coherence`, and give the phases that were kept."""
        if self.coherence is not None:
            self.z_others[:, :, -1] *= 1 / self.nodes
            self.coherence.accept(torch.from_numpy(self.z), torch.from_numpy(self.z_others), sizes)
        return self.path.transpose(0, 1)


def _joined(z: np.ndarray, tile: Tile) -> np.ndarray:
    """Add up the parts of `(steps, parts, ..., 2, width)`, and give the tile's runs as complex."""
    total = z.sum(1)[..., : len(tile.runs)]
    return total[..., 0, :] + 1j * total[..., 1, :]
