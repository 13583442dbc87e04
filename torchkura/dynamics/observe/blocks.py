"""The means of |Z| over blocks of a window: they give its error, and show slow change."""

import copy

import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY

BLOCKS = 32

# The halves of a level window differ by less than this many standard errors, plus the floor.
_DRIFT_SIGMAS, DRIFT_FLOOR = 4.0, 1e-4
_WILD_ERROR = 0.02  # a larger standard error means wide swings, of which the window holds too few

# The mean square change from block to block, over the variance (von Neumann's ratio), is 2 for
# independent blocks. It falls to this where the window holds three periods of a sine.
_SMOOTH_RATIO = 0.35


class Blocks:
    """The time in each block, `(BLOCKS, B, 1, C)`, and the integrals of some values in it."""

    def __init__(self, like: Tensor, count: int = 1) -> None:
        """`count` values lie along the axis where `like` has 1."""
        self.time = like.new_zeros(BLOCKS, *like.shape)
        self.integral = self.time.repeat(1, 1, count, 1)

    def with_integral(self, integral: Tensor) -> "Blocks":
        """Give the same blocks for other values."""
        other = copy.copy(self)
        other.integral = integral
        return other

    @property
    def means(self) -> Tensor:
        """The mean in each block."""
        return self.integral / self.time.clamp(min=TINY)

    def add(self, values: Tensor, steps: Tensor, progress: Tensor) -> None:
        """Take the values after some steps, each at a share of the window."""
        block = (progress * BLOCKS).long().clamp(max=BLOCKS - 1)
        self.time.scatter_add_(0, block, steps)
        self.integral.scatter_add_(0, block.expand_as(values), steps * values)

    def put_after(self, time: Tensor, integral: Tensor, chosen: Tensor) -> None:
        """For the `chosen` runs, join earlier blocks to these, and merge them in twos."""

        def joined(earlier: Tensor, own: Tensor) -> Tensor:
            both = torch.cat([earlier, own])
            return (both[::2] + both[1::2]).where(chosen, own)

        self.time, self.integral = joined(time, self.time), joined(integral, self.integral)

    def mean_and_error(self) -> tuple[Tensor, Tensor]:
        """Give the mean, and the largest of its standard errors from 32, 16 and 8 blocks."""
        return _mean_and_error(self.integral, self.time, levels=3)

    def trend(self) -> Tensor:
        """Give by how much the halves differ beyond what the scatter of the calmer one explains."""
        halves = zip(self.integral.chunk(2), self.time.chunk(2), strict=True)
        (early, early_error), (late, late_error) = (_mean_and_error(*h, levels=2) for h in halves)
        error_of_difference = 2**0.5 * torch.minimum(early_error, late_error)
        return ((late - early).abs() - _DRIFT_SIGMAS * error_of_difference).clamp(min=0)

    def is_level(self) -> Tensor:
        """Tell where the halves agree, and swings are small."""
        agree = self.trend() <= DRIFT_FLOOR
        return agree & (self.time > 0).all(0) & (self.mean_and_error()[1] <= _WILD_ERROR)

    def is_smooth(self) -> Tensor:
        """Tell where a change about as slow as the window outweighs all faster ones."""
        means = self.means
        return means.diff(dim=0).square().mean(0) < _SMOOTH_RATIO * means.var(0)


def _mean_and_error(integral: Tensor, time: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Give the mean, and the largest standard error found as neighbouring blocks are merged."""
    total = time.sum(0).clamp(min=TINY)
    mean = integral.sum(0) / total
    excess, error = (integral - mean * time) / total, torch.zeros_like(mean)
    too_short = (time > 0).sum(0) < 2
    for _ in range(levels):
        count = (time > 0).sum(0).double()
        variance = (excess**2).sum(0) * count / (count - 1).clamp(min=1)
        error = torch.maximum(error, variance.sqrt())
        excess, time = excess[::2] + excess[1::2], time[::2] + time[1::2]
    return mean, error.masked_fill(too_short, torch.inf)
