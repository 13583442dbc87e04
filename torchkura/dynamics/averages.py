"""Time averages over one window, reduced as the phases arrive."""

import torch
from torch import Tensor

from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.matrix import Matrix

BLOCKS = 32
"""The parts of a window whose means give the standard error and the test for drift."""

_DRIFT_SIGMAS, _DRIFT_FLOOR = 4.0, 1e-4


class Averages:
    """Running sums for runs `(B, 1, C)`. Their size does not depend on the window's length."""

    def __init__(self, weight: Tensor, theta: Tensor, prior: Tensor) -> None:
        """`prior` holds the collective phase's advance just before the window, and in what time."""
        self.weight, self.prior = weight, prior
        self.z = self._order(theta.cos()[None], theta.sin()[None])[0]
        zero = torch.zeros_like(self.z.real)
        self.frame, self.origin, self.square = zero, self.z.abs(), zero
        self.time, self.modulus, self.advance = zero.new_zeros(3, BLOCKS, *zero.shape)
        self.phasor = zero.new_zeros(2, *theta.shape)

    def _order(self, cos: Tensor, sin: Tensor) -> Tensor:
        weight = self.weight.mT.to(cos.dtype)
        return torch.complex((weight @ cos).double(), (weight @ sin).double())

    def add(self, theta: Tensor, span: Tensor, block: Tensor, per_node: bool) -> None:
        """Take samples `(S, B, N, C)`, each of which stands for a time `span` in some `block`."""
        cos, sin = theta.cos(), theta.sin()
        # A run that samples less often than its batch has spans of 0: it repeats its last sample.
        place = torch.arange(1, len(span) + 1, device=span.device)[:, None, None, None]
        series = torch.cat([self.z[None], self._order(cos, sin)])
        z = series.gather(0, (place * (span > 0)).cummax(0).values)
        advance = (z * torch.cat([self.z[None], z[:-1]]).conj()).angle()
        if per_node:
            # The frame turns at the collective frequency as measured up to each sample.
            turned = self.prior[0] + self.advance.sum(0) + advance.cumsum(0)
            elapsed = self.prior[1] + self.time.sum(0) + span.cumsum(0)
            frame = self.frame + (turned / elapsed.clamp(min=TINY) * span).cumsum(0)
            a, b = (span * frame.cos()).to(cos.dtype), (span * frame.sin()).to(cos.dtype)
            self.phasor[0] += (cos * a).addcmul_(sin, b).sum(0)
            self.phasor[1] += sin.mul_(a).addcmul_(cos, b, value=-1).sum(0)
            self.frame = frame[-1]
        self.time.index_add_(0, block, span)
        self.modulus.index_add_(0, block, span * z.abs())
        self.advance.index_add_(0, block, advance)
        self.square = self.square + (span * (z.abs() - self.origin) ** 2).sum(0)
        self.z = z[-1]

    def recent(self) -> Tensor:
        """Give the `prior` for the next window, from the last quarter of this one."""
        return torch.stack([part[-BLOCKS // 4 :].sum(0) for part in (self.advance, self.time)])

    def stationary(self) -> Tensor:
        """Tell where the two halves of the window agree, by the scatter of the calmer half."""
        halves = zip(self.modulus.chunk(2), self.time.chunk(2), strict=True)
        (early, early_error), (late, late_error) = (_mean_and_error(*half, 2) for half in halves)
        allowed = _DRIFT_SIGMAS * 2**0.5 * torch.minimum(early_error, late_error) + _DRIFT_FLOOR
        return ((late - early).abs() <= allowed) & (self.time > 0).all(0)

    def results(self, matrix: Matrix) -> dict[str, Tensor]:
        """Give the averages, with the frequency in the flow's frame."""
        total = self.time.sum(0).clamp(min=TINY)
        r, error = _mean_and_error(self.modulus, self.time, 3)
        real, imaginary = self.phasor / total
        return {
            "r": r,
            "r_error": error,
            "r_phasor": torch.hypot(dot(self.weight, real), dot(self.weight, imaginary)),
            "frequency": self.advance.sum(0) / total,
            "susceptibility": matrix.n
            * (self.square / total - (r - self.origin) ** 2).clamp(min=0),
            "stationary": self.stationary(),
            "local": torch.hypot(matrix @ real, matrix @ imaginary),
        }


def _mean_and_error(sums: Tensor, time: Tensor, levels: int) -> tuple[Tensor, Tensor]:
    """Give the mean, and the largest standard error found as neighbouring blocks are merged."""
    total = time.sum(0).clamp(min=TINY)
    mean = sums.sum(0) / total
    excess, error = (sums - mean * time) / total, torch.zeros_like(mean)
    too_short = (time > 0).sum(0) < 2
    for _ in range(levels):
        count = (time > 0).sum(0).double()
        error = torch.maximum(error, ((excess**2).sum(0) * count / (count - 1).clamp(min=1)).sqrt())
        excess, time = excess[::2] + excess[1::2], time[::2] + time[1::2]
    return mean, error.masked_fill(too_short, torch.inf)
