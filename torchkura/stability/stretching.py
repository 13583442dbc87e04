"""Tangent vectors on their way, and how much each is stretched beyond those before it."""

import math

import torch
from torch import Tensor

from torchkura.base.errors import ConvergenceError
from torchkura.dynamics.backends import Steps
from torchkura.dynamics.backends.tangents import TangentBackend
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.grid import Grid
from torchkura.dynamics.schemes import RK4

# Between two QRs, the vectors' lengths should part by this many e-folds, which costs a third of
# the digits. Twice as many are taken again, in fewer steps.
_FOLDS = {torch.float32: 4.0, torch.float64: 10.0}
_FIRST_INTERVAL, _LONGEST_INTERVAL = 4, 1024  # steps


class Stretching:
    """`bundle` is as a `TangentBackend` takes it."""

    def __init__(self, advance: TangentBackend, flow: Flow, bundle: Tensor) -> None:
        self.advance, self.flow, self.interval = advance, flow, _FIRST_INTERVAL
        # Velocities count times their inertia, which makes them angles, and drops those of loads.
        self.scale = torch.ones_like(bundle[..., :1])
        if flow.inertia is not None:
            self.scale[1] = flow.inertia[..., None]
        self.bundle, _ = self._orthonormal(bundle)

    def cross(self, grid: Grid) -> Tensor:
        """Take a grid's equal steps, and give the logarithms of the stretches, `(B, V, C)`."""
        done, most, folds = 0, int(grid.count.max()), _FOLDS[self.bundle.dtype]
        blocks, _, columns, width = self.bundle.shape[1:]
        total = grid.length.new_zeros(blocks, width - 1, columns)
        steps = Steps.of(RK4, torch.full_like(grid.count, len(RK4.stages(0))))
        while done < most:
            count = min(self.interval, most - done)
            index = torch.arange(done, done + count, device=total.device)[:, None, None, None]
            sizes = (grid.mean_step * (index < grid.count)).to(self.bundle.dtype)
            moved = self.advance(self.flow, self.bundle, steps._replace(sizes=sizes))
            bundle, stretches = self._orthonormal(moved)
            parted = float((stretches.amax(1).clamp(min=0) - stretches.amin(1).clamp(max=0)).max())
            if not parted <= 2 * folds:
                if count == 1:
                    raise ConvergenceError(
                        "one step collapses the tangent vectors; use a shorter dt"
                    )
                self.interval = max(count // 4, 1)
                continue
            self.bundle, total, done = bundle, total + stretches, done + count
            fitting = math.ceil(count * folds / max(parted, folds / _LONGEST_INTERVAL))
            self.interval = min(fitting, 2 * self.interval, _LONGEST_INTERVAL)
        return total

    def _orthonormal(self, bundle: Tensor) -> tuple[Tensor, Tensor]:
        vectors = (bundle[..., 1:] * self.scale).permute(1, 3, 0, 2, 4)
        q, r = torch.linalg.qr(vectors.flatten(2, 3))
        q = q.unflatten(2, vectors.shape[2:4]).permute(2, 0, 3, 1, 4)
        q = torch.where(self.scale > 0, q / self.scale, 0)
        return torch.cat([bundle[..., :1], q], -1), r.diagonal(0, 2, 3).abs().double().log().mT
