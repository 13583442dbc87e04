"""How firmly each two nodes hold their difference in phase."""

import torch
from torch import Tensor

from torchkura.base.transforms import own_precision
from torchkura.linalg.matrix import keeps_all_digits


class Pairs:
    """∫e^(i(θ_n − θ_m)) dt for each run, `(B, C, N, N)`. Many steps go into one dense product."""

    def __init__(self, theta: Tensor) -> None:
        blocks, n, columns = theta.shape
        self.dtype = theta.dtype if keeps_all_digits(theta.dtype) else torch.float64
        self.integral = theta.new_zeros(2, blocks * columns, n, n, dtype=torch.float64)
        """Of cos θ_n·cos θ_m + sin θ_n·sin θ_m, and of sin θ_n·cos θ_m."""
        self.shape = (blocks, columns, n, n)

    def add(self, theta: Tensor, steps: Tensor) -> None:
        """Take the phases `(S, B, N, C)` after each of some steps `(S, B, 1, C)`."""
        theta, root = (x.permute(1, 3, 0, 2).flatten(0, 1) for x in (theta, steps.sqrt()))
        theta = theta.to(self.dtype, memory_format=torch.contiguous_format)
        cos, sin = (x.mul_(root) for x in (theta.cos(), theta.sin()))
        with own_precision():
            self.integral[0] += (cos.mT @ cos).baddbmm_(sin.mT, sin)
            self.integral[1] += sin.mT @ cos

    def mean(self, time: Tensor) -> Tensor:
        """Give the average over each run's time `(B, 1, C)`, with the runs last."""
        real, mixed = self.integral
        total = torch.complex((real + real.mT) / 2, mixed - mixed.mT).view(self.shape)
        return total.div_(time.mT[..., None]).permute(2, 0, 3, 1)
