"""Follow a grid after each of some trips. Overloaded lines trip in their turn.

The runs are the columns of one system. They try a chunk of steps together. One in which a line
passes its limit is set back, taken again up to that very moment, and goes on without the line.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.observe.observer import Observer, Phases
from torchkura.dynamics.plan.routes import plan
from torchkura.dynamics.schemes import RK4
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve.driver import advance
from torchkura.model.outages import Outages
from torchkura.model.part import Times
from torchkura.model.problem import Problem
from torchkura.model.system import split_turns
from torchkura.stability.trips.grid import PowerGrid

_HOST_PHASES, _DEVICE_PHASES = 2**21, 2**26  # that a chunk keeps
_CACHED_ANGLES = 2**16  # that a CPU looks at together
_FEWEST_STEPS = 2  # in a chunk, while lines keep tripping
_TOGETHER = 0.1  # of a step, within which lines that pass their limits trip at once
_ROUNDING = 1e-9  # of a step


class Swings(NamedTuple):
    """The least and the largest angle across each line in some time, `(L, C)`. Turns count."""

    low: Tensor
    high: Tensor

    def joined(self, other: "Swings") -> "Swings":
        """Give those of both times."""
        return Swings(self.low.minimum(other.low), self.high.maximum(other.high))

    def where(self, runs: Tensor, other: "Swings") -> "Swings":
        """Give these for some runs, and the others for the rest."""
        return Swings(self.low.where(runs, other.low), self.high.where(runs, other.high))

    @property
    def is_quiet(self) -> Tensor:
        """Whether no line of a run has slipped."""
        return (self.high - self.low).amax(0) < math.pi

    @property
    def peak(self) -> Tensor:
        """The largest size of each angle."""
        return self.high.maximum(-self.low)


class _Angles(Observer):
    """The angles across the lines, after each step of one chunk."""

    def __init__(self, ends: Tensor, before: Tensor, is_taken: Tensor) -> None:
        self.ends, self.before, self.is_taken = ends, before, is_taken

    def across(self, theta: Tensor) -> Tensor:
        """Turn phases `(..., N, C)` into angles `(..., L, C)`."""
        first, second = (theta.index_select(-2, nodes) for nodes in self.ends.T)
        return first.sub_(second)

    def observe(self, phases: Phases) -> None:
        self.theta, self.offset = phases.in_frame[:, 0], self.across(phases.winding[0])
        if not bool(self.is_taken.all()):  # a run that has stopped stays where it was
            self.theta = self.theta.where(self.is_taken[:, None], self.before)

    def result(self) -> Swings:  # type: ignore[override]
        first = self.across(self.before)
        low, high = first, first.clone()
        is_host = devices.is_host(first.device)
        for some in self.theta.split(max(_CACHED_ANGLES // first.numel(), 1) if is_host else 2**30):
            angles = self.across(some)
            torch.minimum(low, angles.amin(0) if len(some) > 1 else angles[0], out=low)
            torch.maximum(high, angles.amax(0) if len(some) > 1 else angles[0], out=high)
        return Swings(low + self.offset, high + self.offset)

    def crossings(self, lines: Tensor, runs: Tensor, limit: Tensor) -> Tensor:
        """Give the number of steps, with a fraction, after which some angles reach their limits."""
        nodes = self.ends[lines].T
        theta = torch.cat([self.before[None, nodes, runs], self.theta[:, nodes, runs]])
        size = (theta[:, 0] - theta[:, 1] + self.offset[lines, runs]).abs()
        after = (size > limit).byte().argmax(0, keepdim=True)
        earlier, later = (size.gather(0, x)[0] for x in ((after - 1).clamp(min=0), after))
        return (after[0] - (later - limit) / (later - earlier)).where(after[0] > 0, 0)


class Transients:
    """Runs that each begin with one line out. Values for each line and run are `(L, C)`."""

    def __init__(
        self,
        grid: PowerGrid,
        lines: Tensor,
        capacity: Tensor | None,
        dt: float,
        dtype: torch.dtype,
        backend: str,
    ) -> None:
        setting, count, self.grid, self.dt = grid.setting, len(lines), grid, dt
        theta = setting.theta.expand(count, -1)
        problem = Problem.of(setting.net, setting.omega.to(dtype), setting.k, setting.parts, theta)
        self.whole = problem.system(centre=theta.new_full((1, 1), setting.frequency))
        self.whole = self.whole.select(slice(None))
        theta, self.winding = split_turns(problem.batch.spread(theta), self.whole.omega.dtype)
        counters = torch.zeros_like(self.whole.k, dtype=torch.long)
        self.state = State.of(self.whole, RK4, theta, counters, self.whole.initial_states())

        self.trips = capacity is not None
        self.limit = (torch.ones_like(grid.angles) if capacity is None else capacity).asin()
        self.is_out = torch.arange(len(grid.ends), device=lines.device)[:, None] == lines
        self.is_due = torch.zeros_like(self.is_out)
        """Whether a line is to trip when its run gets to the time `due`."""
        self.time, self.due = (grid.angles.new_full((count,), x) for x in (0, math.inf))
        self.first_at_limit = torch.full_like(lines, -1)
        self._take_lines_out()
        self.plan = plan(self.system, Request("averages", "rk4", dt, backend))
        budget = _HOST_PHASES if devices.is_host(lines.device) else _DEVICE_PHASES
        self.most_steps = self.steps = max(budget // theta.numel(), _FEWEST_STEPS)

    @property
    def theta(self) -> Tensor:
        """The phases `(N, C)`, with their whole turns."""
        return (self.state.theta + self.winding)[0]

    def until(self, end: Tensor) -> Swings:
        """Take each run to its time, and give the swings on the way of the lines that are in."""
        zero = torch.zeros_like(self.is_out, dtype=torch.float64)
        swings = Swings(zero + math.inf, zero - math.inf)
        while True:
            if bool((is_there := self.time >= self.due - _ROUNDING * self.dt).any()):
                self.is_out |= self.is_due & is_there
                self.is_due &= ~is_there
                self.due = self.due.masked_fill(is_there, math.inf)
                self._take_lines_out()
            left = self.due.minimum(end) - self.time
            if (count := math.ceil(float(left.max()) / self.dt - _ROUNDING)) <= 0:
                return Swings(*(x.masked_fill(self.is_out, 0) for x in swings))
            own, is_kept = self._try(min(count, self.steps), left)
            swings = swings.joined(own).where(is_kept, swings)

    def _take_lines_out(self) -> None:
        weight = self.grid.weight[:, None] / self.grid.damping[self.grid.ends]
        outages = Outages.on(self.whole, self.grid.ends, weight, self.is_out)
        self.system = outages.added_to(self.whole)

    def _try(self, count: int, left: Tensor) -> tuple[Swings, Tensor]:
        """Take some steps. Give their swings, and which runs keep them."""
        begins = self.dt * torch.arange(count, device=left.device, dtype=left.dtype)[:, None]
        sizes = (left - begins).clamp(0, self.dt)
        sizes = sizes.masked_fill(sizes < _ROUNDING * self.dt, 0)
        angles = _Angles(self.grid.ends, self.state.theta[0], sizes > 0)
        times = Times((self.time + begins)[:, None, None], sizes[:, None, None])
        steps = Steps.of(RK4, RK4.stage_count(None, times.sizes[0]))._replace(  # type: ignore[arg-type]
            sizes=times.sizes.to(self.whole.omega.dtype),
            times=times,
            kept=range(count),
            are_unequal=True,
        )
        start = self.state.changed(Tensor.clone)
        end, winding = advance(
            self.plan, self.system, start, [steps], [angles], winding=self.winding
        )

        swings = angles.result()
        is_watched = self.due.isinf() & (self.trips | (self.first_at_limit < 0))
        is_over = (swings.peak > self.limit[:, None]) & ~self.is_out & is_watched
        is_kept = ~(is_over.any(0) & self.trips)
        if bool(is_over.any()):
            self._note_crossings(angles, is_over, sizes)
        self.state.take(slice(None), end, is_kept)
        self.winding = winding.where(is_kept, self.winding)
        self.time = self.time + sizes.sum(0) * is_kept
        steps_next = 2 * self.steps if bool(is_kept.all()) else self.steps // 2
        self.steps = min(max(steps_next, _FEWEST_STEPS), self.most_steps)
        return swings, is_kept

    def _note_crossings(self, angles: _Angles, is_over: Tensor, sizes: Tensor) -> None:
        """Find the first line of each run to reach its limit, and have it trip if lines do."""
        lines, runs = is_over.nonzero().T
        after = torch.full_like(is_over, math.inf, dtype=torch.float64)
        after[lines, runs] = angles.crossings(lines, runs, self.limit[lines])
        (soonest, first), is_new = after.min(0), is_over.any(0)
        self.first_at_limit = first.where(is_new & (self.first_at_limit < 0), self.first_at_limit)
        if self.trips:
            shares = (soonest - torch.arange(len(sizes), device=sizes.device)[:, None]).clamp(0, 1)
            self.due = (self.time + (shares * sizes).sum(0)).where(is_new, self.due)
            self.is_due |= is_over & (after <= soonest + _TOGETHER)
