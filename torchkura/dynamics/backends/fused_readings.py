"""Carry a measure's wishes into the CPU kernel, and the tiles' readings back."""

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.seam import Measure
from torchkura.dynamics.measures.coherence import Coherence
from torchkura.dynamics.measures.snapshots import Snapshots
from torchkura.kernels import lanes, readings
from torchkura.kernels.readings import Readings
from torchkura.kernels.tiles import Tile


class Collector:
    """The readings of all the runs of one call. Each tile writes its own columns."""

    def __init__(self, measure: Measure, theta: Tensor, steps: int) -> None:
        self.measure = measure
        blocks, n, columns = theta.shape
        after = measure.after if isinstance(measure, Snapshots) else []
        self.pairs = measure.pairs if isinstance(measure, Coherence) else None
        after = after if self.pairs is None else [*range(steps)]
        self.slots = np.full(steps if after else 0, -1)
        self.slots[after] = np.arange(len(after))
        self.path = theta.new_empty(blocks, len(after), n, columns)
        if self.pairs is not None:
            self.path.zero_()  # for the steps that a run does not take
        if isinstance(measure, Coherence):
            z, *others = (part.numpy() for part in measure.frame)
            self.frame = np.concatenate([z.real, z.imag, *others], 1)
            self.z = np.repeat(z[None], steps, 0)  # where a run takes no step, Z stays
            count = 0 if measure.groups is None else len(measure.groups.sizes)
            self.z_groups = np.zeros((steps, blocks, count, columns), complex)

    def prepare(self, tile: Tile, own: lanes.Lanes, parts: int) -> Readings:
        """Give the arrays that a tile's team writes to, and load the tile's rows for them."""
        dtype, vector, block = own.work.dtype, tile.vector(own.work.dtype), tile.block
        frame = np.zeros((parts, readings.FRAME_ROWS, len(vector)))
        labels, group_weight, steps, groups = np.empty(0, np.int64), np.empty(0), 0, 0
        if isinstance(self.measure, Coherence):
            steps = len(own.steps)
            frame[:, : self.frame.shape[1]] = self.frame[block][:, vector]
            weight = self.measure.weight.numpy()[block]
            lanes.gather(weight, np.zeros(tile.width, np.int64), own.work[lanes.WEIGHT])
            for row, source in self._phasor_rows(block):
                lanes.gather(source, tile.filled(tile.width), own.work[row])
            if (members := self.measure.groups) is not None:
                labels, groups = members.labels.numpy(), len(members.sizes)
                group_weight = np.ascontiguousarray(members.weight.numpy()[block, :, 0])
        return Readings(
            z=np.zeros((steps, parts, 2, tile.width)),
            frame=frame,
            scratch=np.zeros((parts, 4, len(vector)), dtype),
            labels=labels,
            group_weight=group_weight,
            z_groups=np.zeros((steps if groups else 0, parts, groups, 2, tile.width)),
            slots=self.slots,
            path=self.path.numpy()[block],
            columns=tile.runs,
        )

    def collect(self, tile: Tile, own: lanes.Lanes, kept: Readings) -> None:
        """Take what a tile has read."""
        if not isinstance(self.measure, Coherence):
            return
        for row, target in self._phasor_rows(tile.block):
            lanes.scatter(own.work[row], tile.width, tile.runs, target)
        z, taken = _joined(kept.z, tile), len(kept.z)
        self.z[:taken, tile.block, 0, tile.runs] = z
        self.z[taken:, tile.block, 0, tile.runs] = z[-1]
        if len(kept.z_groups):
            self.z_groups[:taken, tile.block][..., tile.runs] = _joined(kept.z_groups, tile)

    def deliver(self, sizes: Tensor) -> None:
        """Hand all the readings to the measure."""
        if isinstance(self.measure, Snapshots):
            self.measure.phases.append(self.path.transpose(0, 1))
        if self.pairs is not None:
            self.pairs.add(self.path.transpose(0, 1), sizes)
        if isinstance(self.measure, Coherence):
            z_groups = torch.from_numpy(self.z_groups) if self.z_groups.size else None
            self.measure.accept(torch.from_numpy(self.z), z_groups, sizes)

    def _phasor_rows(self, block: int) -> list[tuple[int, np.ndarray]]:
        assert isinstance(self.measure, Coherence)
        real, imaginary = self.measure.phasor.numpy()[:, block]
        return [(lanes.PHASOR_COS, real), (lanes.PHASOR_SIN, imaginary)]


def _joined(z: np.ndarray, tile: Tile) -> np.ndarray:
    """Add up the parts of `(steps, parts, ..., 2, width)`, and give the tile's runs as complex."""
    total = z.sum(1)[..., : len(tile.runs)]
    return total[..., 0, :] + 1j * total[..., 1, :]
