"""How firmly each two nodes hold their difference in phase."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.transforms import own_precision
from torchkura.linalg.matrix import keeps_all_digits

_FASTEST_BEAT = 3.0  # radians in a step, beyond which samples cannot follow a pair


class FreeNodes(NamedTuple):
    """What is needed of the nodes that turn freely at a substitute frequency: see `outliers`."""

    lead: Tensor
    """How much faster each node really turns, `(B, N, C)`; 0 for one that is not free."""
    omega: Tensor
    """At which each really turns."""
    elapsed: Tensor
    step: Tensor
    """Both are `(B, 1, C)`."""


class Pairs:
    """∫e^(i(θ_n − θ_m)) dt for each run, `(B, C, N, N)`. Many steps go into one dense product."""

    def __init__(self, theta: Tensor, free: FreeNodes | None) -> None:
        blocks, n, columns = theta.shape
        self.dtype = theta.dtype if keeps_all_digits(theta.dtype) else torch.float64
        self.integral = theta.new_zeros(2, blocks * columns, n, n, dtype=torch.float64)
        """Of cos θ_n·cos θ_m + sin θ_n·sin θ_m, and of sin θ_n·cos θ_m."""
        self.shape, self.free = (blocks, columns, n, n), free
        self.time = theta.new_zeros(blocks, 1, columns, dtype=torch.float64)

    def add(self, theta: Tensor, steps: Tensor) -> None:
        """Take the phases `(S, B, N, C)` after each of some steps `(S, B, 1, C)`."""
        times = self.time + steps.double().cumsum(0)
        self.time = times[-1]
        if self.free is not None:
            theta = theta + (self.free.lead * (self.free.elapsed + times)) % math.tau
        theta, root = (x.permute(1, 3, 0, 2).flatten(0, 1) for x in (theta, steps.sqrt()))
        theta = theta.to(self.dtype, memory_format=torch.contiguous_format)
        cos, sin = (x.mul_(root) for x in (theta.cos(), theta.sin()))
        with own_precision():
            self.integral[0] += (cos.mT @ cos).baddbmm_(sin.mT, sin)
            self.integral[1] += sin.mT @ cos

    def mark_halfway(self) -> None:
        """Keep the mean so far, against which the whole window's will be set."""
        self.early = self._mean().to(torch.complex64)

    def mean_and_error(self) -> tuple[Tensor, Tensor]:
        """Give the mean `(N, B, N, C)`, and its root-mean-square error in the worst node's row."""
        mean = self._mean()
        error = (mean - self.early).abs().square().mean(-1).amax(-1).sqrt()
        return mean.permute(2, 0, 3, 1), error[:, None]

    def _mean(self) -> Tensor:
        real, mixed = self.integral
        total = torch.complex((real + real.mT) / 2, mixed - mixed.mT).view(self.shape)
        if self.free is not None:  # a beat that is too fast to sample averages to nothing
            turn, is_free = (self.free.omega * self.free.step).mT, (self.free.lead != 0).mT
            is_aliased = (turn[..., None] - turn[..., None, :]).abs() > _FASTEST_BEAT
            total.masked_fill_(is_aliased & (is_free[..., None] | is_free[..., None, :]), 0)
        return total.div_(self.time.mT[..., None])
