"""How firmly each two nodes hold their difference in phase."""

import math

import torch
from torch import Tensor

from torchkura.base.transforms import own_precision
from torchkura.dynamics.observe.observer import Observer, Phases
from torchkura.linalg.matrix import keeps_all_digits
from torchkura.model.system import System

_FASTEST_BEAT = 3.0  # radians in a step, beyond which samples cannot follow a pair

PAIR_BLOCKS = 8
_NOISY = 0.05  # of the variance over the pairs: this much sampling noise is worth a longer window


class Pairs(Observer):
    """∫e^(i(θ_n − θ_m)) dt for each run, `(B, C, N, N)`. Many steps go into one dense product."""

    def __init__(self, system: System, dt: Tensor) -> None:
        """`dt` is the mean step of each run."""
        like, (blocks, n, columns) = system.omega, system.omega.shape
        self.dtype = like.dtype if keeps_all_digits(like.dtype) else torch.float64
        self.integral = like.new_zeros(2, blocks * columns, n, n, dtype=torch.float64)
        """Of cos θ_n·cos θ_m + sin θ_n·sin θ_m, and of sin θ_n·cos θ_m."""
        self.shape, self.system, self.dt = (blocks, columns, n, n), system, dt
        self.time = torch.zeros_like(dt)

    def extend(self, mean: Tensor, time: Tensor) -> None:
        """Begin with the `result` of an earlier window, which lasted for this time."""
        total = (mean * time).permute(1, 3, 0, 2).flatten(0, 1)
        self.integral[0], self.integral[1], self.time = total.real, total.imag / 2, time

    def observe(self, phases: Phases) -> None:
        theta, steps = phases.in_frame, phases.sizes.to(phases.in_frame.dtype)
        self.time = self.time + steps.double().sum(0)
        if self.system.lead is not None:
            theta = theta + (self.system.lead * phases.elapsed) % math.tau
        theta, root = (x.permute(1, 3, 0, 2).flatten(0, 1) for x in (theta, steps.sqrt()))
        theta = theta.to(self.dtype, memory_format=torch.contiguous_format)
        cos, sin = (x.mul_(root) for x in (theta.cos(), theta.sin()))
        with own_precision():
            self.integral[0] += (cos.mT @ cos).baddbmm_(sin.mT, sin)
            self.integral[1] += sin.mT @ cos

    def mark_halfway(self) -> None:
        """Keep the mean so far, against which the whole window's will be set."""
        self.early = self._mean().to(torch.complex64)

    def result(self) -> Tensor:
        return self._mean().permute(2, 0, 3, 1)

    def error(self) -> Tensor:
        """Give the root-mean-square error in the worst node's row, `(B, 1, C)`."""
        return (self._mean() - self.early).abs().square().mean(-1).amax(-1).sqrt()[:, None]

    def _mean(self) -> Tensor:
        return self._total().div_(self.time.mT[..., None])

    def _total(self) -> Tensor:
        real, mixed = self.integral
        total = torch.complex((real + real.mT) / 2, mixed - mixed.mT).view(self.shape)
        if (
            lead := self.system.lead
        ) is not None:  # a beat that is too fast to sample averages to nothing
            turn, is_free = ((self.system.omega + lead) * self.dt).mT, (lead != 0).mT
            is_aliased = (turn[..., None] - turn[..., None, :]).abs() > _FASTEST_BEAT
            total.masked_fill_(is_aliased & (is_free[..., None] | is_free[..., None, :]), 0)
        return total


class PairBlocks(Pairs):
    """Also keeps the integrals over equal blocks of the window, which tell the sampling noise.

    With `of_sines`, the blocks hold ∫s·sᵀ dt instead, where s lists each sin θ_n and then a 1.
    Either way, the last entry of a block is its length.
    """

    def __init__(self, system: System, dt: Tensor, of_sines: bool) -> None:
        super().__init__(system, dt)
        like, size = system.omega, system.matrix.n + of_sines
        shape, dtype = (*self.shape[:2], size, size), like.dtype
        self.sines = like.new_zeros(shape, dtype=torch.float64) if of_sines else None
        self.blocks = like.new_zeros(
            PAIR_BLOCKS, *shape, dtype=dtype if of_sines else dtype.to_complex()
        )
        self.assigned: Tensor | float = 0.0
        """The part of the integral that is in the blocks already."""

    def extend_blocks(self, earlier: Tensor) -> None:
        """Put the `integrals` of an earlier window into the first half, after `extend`."""
        self.blocks[: PAIR_BLOCKS // 2] = (earlier[::2] + earlier[1::2]).permute(0, 2, 4, 1, 3)
        self.assigned = self._total() if self.sines is None else 0.0

    def observe(self, phases: Phases) -> None:
        super().observe(phases)
        if self.sines is not None:
            table = torch.nn.functional.pad(phases.in_laboratory().sin(), (0, 0, 0, 1), value=1)
            table = (table * phases.sizes.sqrt()).permute(1, 3, 0, 2).contiguous()
            self.sines += table.mT @ table

    def add_to_block(self, block: int) -> None:
        """Count all that has been observed since the last call to one block."""
        total = self._total() if self.sines is None else self.sines.clone()
        self.blocks[block] += total - self.assigned
        self.assigned = total

    def integrals(self) -> Tensor:
        """Give the blocks, `(PAIR_BLOCKS, N, B, N, C)`."""
        return self.blocks.permute(0, 3, 1, 4, 2)

    def is_noisy(self) -> Tensor:
        """Tell where sampling noise is a noticeable part of how the pairs differ, `(B, 1, C)`."""
        mean, n = self._mean(), self.shape[-1]
        is_pair = ~torch.eye(n, dtype=torch.bool, device=mean.device)
        noise = (mean - self.early)[..., is_pair].abs().square().mean(-1) / 2
        return (noise > _NOISY * mean[..., is_pair].abs().var(-1))[:, None]
