"""One window of time: its steps are handed to the driver in chunks, and its averages taken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.times import MAX_STEPS
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.observe.averages import Averages, Extras
from torchkura.dynamics.observe.observer import Observer
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.solve.driver import advance
from torchkura.dynamics.solve.grid import Grid
from torchkura.model import noise
from torchkura.model.system import System, Times

# Where the quarters of a window end. They are unequal, so no periodic motion looks steady on all.
_QUARTERS = (0, 0.2137, 0.4683, 0.7561, 1)
_HALFWAY = _QUARTERS[2]

# A backend is given as many steps at a time as keep within each of these.
_CHUNK_STEPS = 4096  # float32 sums over more would lose digits
_CHUNK_SUMS, _CHUNK_PHASES = 2**20, 2**20
_CHUNK_WORK, _LEAST_CHUNK = 2**33, 64  # edge updates between reports, if that leaves enough steps
_DEVICE_ROOM = 16  # times the last three: a GPU is faster, and has no cache to fit


@dataclass(frozen=True, eq=False)
class Engine:
    """What all the runs of a call share."""

    plan: Plan
    weight: Tensor
    extras: Extras
    bar: Any
    is_brief: bool = False
    """Whether the runs are only a first look, which is worth no costly windows."""
    expected: tuple[Tensor, Tensor] | None = None
    """A lowest and a highest r for each run, `(B, 1, C)`. A run that gets between them may end."""


@dataclass(eq=False)
class Window:
    """Runs on their way across a grid. `state` and `prior` move on with them."""

    engine: Engine
    system: System
    steps: Steps
    """The scheme and its stages, without sizes yet."""
    grid: Grid
    state: State
    prior: Tensor
    """The angle through which Z turned in the last quarter, and in what time: `(2, B, 1, C)`."""
    opens: Tensor
    """The time since the start at which the window does."""
    observers: Sequence[Observer] = ()
    columns: Tensor | slice | None = None
    """Which of the observers' runs these are."""

    def discard(self) -> None:
        """Cross the window, and keep only the rate at which Z turns at its end."""
        self.engine.bar.total += int(self.grid.count.max())
        self.cross(self._at(0), self._at(_QUARTERS[-2]), None)
        self._measure(_QUARTERS[-2:], Extras())

    def average(self) -> Averages:
        """Cross the window, and give its averages."""
        self.engine.bar.total += int(self.grid.count.max())
        return self._measure(_QUARTERS, self.engine.extras)

    def new_averages(self, extras: Extras) -> Averages:
        """Begin to measure, from where the runs are now."""
        start = self.state.theta, self.prior, self.grid.mean_step
        return Averages(self.system, self.engine.weight, extras, *start)

    def _measure(self, ends: tuple[float, ...], extras: Extras) -> Averages:
        averages = self.new_averages(extras)
        coherence = averages.coherence
        for start, stop in pairwise(ends):
            before, groups_before = coherence.frame, coherence.group_turn
            travel = self.cross(self._at(start), self._at(stop), averages)
            turned = coherence.frame.turned - before.turned
            time = coherence.frame.elapsed - before.elapsed
            averages.drift.add_quarter(travel, turned, time)
            if averages.group_drift is not None:
                averages.group_drift.add_quarter(travel, coherence.group_turn - groups_before, time)
            if averages.pairs is not None and stop == _HALFWAY:
                averages.pairs.mark_halfway()
            del travel  # before the next quarter needs the memory
        self.prior = torch.stack([turned, time])
        return averages

    def _at(self, share: float) -> Tensor:
        return (share * self.grid.count.double()).round().long()

    def cross(self, first: Tensor, end: Tensor, averages: Averages | None) -> Tensor:
        """Take each run's steps from one number up to another, and give how far each phase goes."""
        observers, before = [*self.observers], self.state.theta.clone()
        if averages is not None and averages.pairs is not None:
            observers.append(averages.pairs)
        state, winding = advance(
            self.engine.plan,
            self.system,
            self.state,
            self._chunks(first, end, averages, bool(observers)),
            observers,
            coherence=None if averages is None else averages.coherence,
            columns=slice(None) if self.columns is None else self.columns,
        )
        # On grids of their own, the runs of a sweep all skip ahead alike, and so share their noise.
        skipped = end - first if self.grid.is_even else MAX_STEPS * (end > first)
        counters = noise.advanced(state.counters, skipped, self.system.matrix.n)
        self.state = state._replace(counters=counters)
        return state.theta.to(torch.float64, copy=True).sub_(before).add_(winding)

    def _chunks(
        self, first: Tensor, end: Tensor, averages: Averages | None, keeps: bool
    ) -> Iterator[Steps]:
        most, length = int((end - first).max()), self._chunk_length(keeps)
        has_times = keeps or self.system.has("reads_time")
        shares = self.steps.scheme.times(int(self.steps.stage_counts.max())) if has_times else []
        for done in range(0, most, length):
            rows = torch.arange(done, min(done + length, most), device=first.device)
            index = first + rows[:, None, None, None]
            sizes, times = self.grid.sizes(index) * (index < end), None
            if has_times:
                times = Times(self.opens + self.grid.begins(index.minimum(end)), sizes, shares)
            sizes = sizes.to(self.system.omega.dtype)
            yield self.steps._replace(sizes=sizes, times=times, kept=range(len(rows) * keeps))
            # The driver has taken these steps by the time that it asks for more.
            if averages is not None:
                averages.add(*self.grid.samples(index, sizes))
            self.engine.bar.update(len(rows))

    def _chunk_length(self, keeps: bool) -> int:
        groups, theta = self.engine.extras.groups, self.state.theta
        room = 1 if devices.is_host(theta.device) else _DEVICE_ROOM
        others = len(self.engine.extras.harmonics) + (0 if groups is None else len(groups.sizes))
        sums = self.grid.count.numel() * (1 + others)
        if keeps or self.system.has("is_tabulated"):
            least = _LEAST_CHUNK if self.engine.extras.pairs else 1  # to outweigh their N² sums
            sums = max(sums, _CHUNK_SUMS // max(_CHUNK_PHASES // theta.numel(), least))
        products = self.grid.count.shape[-1] * int(self.steps.stage_counts.max())
        work = self.system.matrix.nnz * products
        between_reports = max(room * _CHUNK_WORK // work, _LEAST_CHUNK)
        return max(1, min(_CHUNK_STEPS, room * _CHUNK_SUMS // sums, between_reports))
