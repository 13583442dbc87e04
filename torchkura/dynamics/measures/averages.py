"""The time averages of one window, reduced as the steps arrive."""

import torch
from torch import Tensor

from torchkura.dynamics.measures.blocks import Blocks
from torchkura.dynamics.measures.coherence import Coherence
from torchkura.dynamics.measures.drift import Drift
from torchkura.dynamics.rates import Rates
from torchkura.linalg.krylov import TINY, dot


class Averages:
    """Running sums for runs `(B, 1, C)`. Their size does not depend on the window's length."""

    def __init__(self, coherence: Coherence) -> None:
        self.coherence, self.start = coherence, coherence.frame
        self.origin = self.start.z.abs()  # sums of squares are taken about it, to keep their digits
        self.blocks, self.drift = Blocks(self.origin), Drift(coherence.weight)
        self.square = torch.zeros_like(self.origin)
        self.group_sums: Tensor | float = 0.0

    def add(self, steps: Tensor, progress: Tensor) -> None:
        """Take the steps that `coherence` has just seen, and where in the window each lies."""
        z, z_groups = self.coherence.hand_over()
        modulus = z.abs()
        self.blocks.add(modulus, steps, progress)
        self.square = self.square + (steps * (modulus - self.origin) ** 2).sum(0)
        if z_groups is not None:
            self.group_sums = self.group_sums + (steps * z_groups.abs()).sum(0)

    def results(self, rates: Rates) -> dict[str, Tensor]:
        """Give the averages, with frequencies in the flow's frame."""
        weight, total = self.coherence.weight, self.blocks.time.sum(0).clamp(min=TINY)
        matrix = rates.matrix
        r, error = self.blocks.mean_and_error()
        variance = (self.square / total - (r - self.origin) ** 2).clamp(min=0)
        real, imaginary = self.coherence.phasor / total.to(weight.dtype).clamp(min=1e-37)
        drifting = self.blocks.is_smooth() & self.drift.has_rearranged()
        drifting |= self.drift.is_creeping(r) | self.drift.is_loose(r, rates, total)
        results = {
            "r": r,
            "r_error": error,
            "r_phasor": torch.hypot(dot(weight, real), dot(weight, imaginary)),
            "frequency": (self.coherence.frame.turned - self.start.turned) / total,
            "susceptibility": matrix.n * variance,
            "metastability": variance.sqrt(),
            "stationary": self.blocks.is_level() & ~drifting,
            "local": torch.hypot(matrix @ real, matrix @ imaginary),
            "node_frequency": self.drift.travel / total,
        }
        if self.coherence.groups is not None:
            results["r_groups"] = self.coherence.groups.blank_empty(self.group_sums / total)
        if self.coherence.pairs is not None:
            results["phase_locking"] = self.coherence.pairs.mean(total)
        return results
