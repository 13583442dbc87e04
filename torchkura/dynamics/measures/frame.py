"""The frame that turns with the cluster."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY


class Frame(NamedTuple):
    """It turns at the mean rate of Z as measured so far. Tensors are `(B, 1, C)`, in float64."""

    z: Tensor
    """The latest Z."""
    turned: Tensor
    """The angle through which Z has turned in the time `elapsed`."""
    elapsed: Tensor
    angle: Tensor

    def follow(self, z: Tensor, steps: Tensor) -> tuple["Frame", Tensor]:
        """Take Z after each of some steps, `(S, B, 1, C)`. Give the new frame, and its angles."""
        advance = (z * torch.cat([self.z[None], z[:-1]]).conj()).angle()
        turned = torch.cat([self.turned[None], advance]).cumsum(0)
        elapsed = torch.cat([self.elapsed[None], steps]).cumsum(0)
        frequency = turned[:-1] / elapsed[:-1].clamp(min=TINY)
        angles = self.angle + (frequency * steps).cumsum(0)
        return Frame(z[-1], turned[-1], elapsed[-1], angles[-1]), angles
