"""Tangent vectors on their way, and how much each is stretched beyond those before it."""

import math

import torch
from torch import Tensor

from torchkura.base.errors import ConvergenceError
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.schemes import RK4
from torchkura.dynamics.solve.driver import advance
from torchkura.dynamics.solve.grid import Grid
from torchkura.dynamics.solve.landing import Landing
from torchkura.model import noise
from torchkura.model.part import Times
from torchkura.model.system import System

# Between two QRs, the vectors' lengths should part by this many e-folds, which costs a third of
# the digits. Twice as many are taken again, in fewer steps.
_FOLDS = {torch.float32: 4.0, torch.float64: 10.0}
_FIRST_INTERVAL, _LONGEST_INTERVAL = 4, 1024  # steps


def scale_of(system: System) -> Tensor:
    """Give what makes an angle of each entry of the state, `(B, D, C)`; 0 where it is not free."""
    like = system.omega
    scales = [torch.ones_like(like), *(x.tangent_scale(system) for x in system.stateful.values())]
    return torch.cat([x.double().expand(-1, -1, like.shape[-1]) for x in scales], 1)


class Stretching:
    """The state's "tangents" are `(V, B, D, C)`: V vectors, of the phases and any other states."""

    def __init__(self, plan: Plan, system: System, state: State) -> None:
        self.plan, self.system, self.interval = plan, system, _FIRST_INTERVAL
        self.elapsed = torch.zeros_like(system.k)
        self.scale = scale_of(system).to(system.omega.dtype)
        self.state, _ = self._orthonormal(state)

    def grid(self, length: Tensor, dt: Tensor) -> Grid:
        """Give steps of at most `dt` for the next stretch of time."""
        if (switches := self.system.switches) is None:
            return Grid.even(length, dt)
        return Landing.of(switches.timetable, self.system.start + self.elapsed, length, dt)

    def cross(self, length: Tensor, dt: Tensor) -> Tensor:
        """Go on for some time, and give the logarithms of the stretches, `(B, V, C)`."""
        system, dtype, grid = self.system, self.system.omega.dtype, self.grid(length, dt)
        done, most, folds = 0, int(grid.count.max()), _FOLDS[dtype]
        total = grid.length.repeat(1, len(self.state.memory["tangents"]), 1).zero_()
        steps = Steps.of(RK4, torch.full_like(grid.count, len(RK4.stages(0))))
        steps = steps._replace(are_unequal=not grid.is_even)
        while done < most:
            count = min(self.interval, most - done)
            index = torch.arange(done, done + count, device=total.device)[:, None, None, None]
            index = index.expand(-1, *grid.count.shape)
            sizes = grid.sizes(index) * (index < grid.count)
            times = Times(
                self.elapsed + grid.begins(index.minimum(grid.count)), sizes, RK4.times(0)
            )
            chunk = steps._replace(sizes=sizes.to(dtype), times=times)
            state, stretches = self._orthonormal(advance(self.plan, system, self.state, [chunk])[0])
            parted = float((stretches.amax(1).clamp(min=0) - stretches.amin(1).clamp(max=0)).max())
            if not parted <= 2 * folds:
                if count == 1:
                    raise ConvergenceError(
                        "the perturbations whose growth is measured become parallel within one "
                        "step; use a shorter dt"
                    )
                self.interval = max(count // 4, 1)
                continue
            counters = noise.advanced(state.counters, (sizes > 0).sum(0), system.matrix.n)
            self.state = state._replace(counters=counters)
            total, done = total + stretches, done + count
            fitting = math.ceil(count * folds / max(parted, folds / _LONGEST_INTERVAL))
            self.interval = min(fitting, 2 * self.interval, _LONGEST_INTERVAL)
        self.elapsed = self.elapsed + grid.length
        return total

    def _orthonormal(self, state: State) -> tuple[State, Tensor]:
        q, r = torch.linalg.qr((state.memory["tangents"] * self.scale).permute(1, 3, 2, 0))
        q = q.permute(3, 0, 2, 1)
        memory = state.memory | {"tangents": torch.where(self.scale > 0, q / self.scale, 0)}
        return state._replace(memory=memory), r.diagonal(0, 2, 3).abs().double().log().mT
