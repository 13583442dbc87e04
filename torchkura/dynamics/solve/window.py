"""One window of time: its steps are handed to the driver in chunks, and its averages taken."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.times import MAX_STEPS
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.observe.averages import Averages, Extras, Sums
from torchkura.dynamics.observe.pairs import PAIR_BLOCKS, PairBlocks
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.solve.driver import advance
from torchkura.dynamics.solve.grid import Grid
from torchkura.model import noise
from torchkura.model.part import Times
from torchkura.model.system import System

# Where the quarters of a window end. They are unequal, so no periodic motion looks steady on all.
_QUARTERS = (0, 0.2137, 0.4683, 0.7561, 1)
_OF_EXTENSION = (0, 0, 0, 0.5377, 1)  # the first two are the halves of the window before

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

    def discard(self) -> None:
        """Cross the window, and keep only the rate at which Z turns at its end."""
        self.engine.bar.total += int(self.grid.count.max())
        self.cross(self._at(0), self._at(_QUARTERS[-2]), None)
        self._measure(self._at(_QUARTERS[-2]), self._at(1), self.new_averages(Extras()))

    def average(self, earlier: Sums | None, hands_on: bool) -> Averages:
        """Cross the window, and give its averages.

        Where there are `earlier` sums, the grid is only the window's second half. `hands_on` says
        that the window may be extended in its turn.
        """
        self.engine.bar.total += int(self.grid.count.max())
        averages, ends = self.new_averages(self.engine.extras), [*map(self._at, _QUARTERS)]
        if earlier is not None:
            averages.extend(earlier)
            ends = [
                self._at(x).where(earlier.is_kept, ends[i]) for i, x in enumerate(_OF_EXTENSION)
            ]
        for number, (first, end) in enumerate(pairwise(ends), 1):
            averages.add_quarter(*self._measure(first, end, averages))
            if number == 2:
                averages.mark_halfway(hands_on)
        return averages

    def new_averages(self, extras: Extras) -> Averages:
        """Begin to measure, from where the runs are now."""
        start = self.state.theta, self.prior, self.grid.mean_step
        return Averages(self.system, self.engine.weight, extras, *start)

    def _measure(
        self, first: Tensor, end: Tensor, averages: Averages
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Cross a quarter. Give how far the nodes and each Z have turned, and in what time."""
        turn_before, time_before = averages.coherence.progress()
        travel = self.cross(first, end, averages)
        turn, time = averages.coherence.progress()
        turn, time = turn - turn_before, time - time_before
        self.prior = torch.stack([turn[:, :1], time])
        return travel, turn, time

    def _at(self, share: float) -> Tensor:
        return (share * self.grid.count.double()).round().long()

    def cross(self, first: Tensor, end: Tensor, averages: Averages | None) -> Tensor:
        """Take each run's steps from one number up to another, and give how far each phase goes."""
        observers = [] if averages is None or averages.pairs is None else [averages.pairs]
        before = self.state.theta.clone()
        state, winding, n = self.state, before.new_zeros((), dtype=torch.float64), before.shape[1]
        for begin, stop in self._pieces(first, end, averages):
            state, winding = advance(
                self.engine.plan,
                self.system,
                state._replace(counters=noise.advanced(self.state.counters, begin - first, n)),
                self._chunks(begin, stop, averages, bool(observers)),
                observers,
                coherence=None if averages is None else averages.coherence,
                winding=winding,
            )
        # On graded grids, the runs of a sweep all skip ahead alike, and so share their noise.
        skipped = end - first if self.grid.first is None else MAX_STEPS * (end > first)
        self.state = state._replace(counters=noise.advanced(self.state.counters, skipped, n))
        return state.theta.to(torch.float64, copy=True).sub_(before).add_(winding)

    def _pieces(
        self, first: Tensor, end: Tensor, averages: Averages | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Cut some steps where a block of the pairs ends, if there are such blocks."""
        if averages is None or not isinstance(averages.pairs, PairBlocks):
            yield first, end
            return
        shares = [block / PAIR_BLOCKS for block in range(PAIR_BLOCKS + 1)]
        cuts = [*map(self._at, shares)]
        if averages.earlier is not None:  # whose runs cross only the second half of their window
            is_kept = averages.earlier.is_kept
            cuts = [self._at(2 * x - 1).where(is_kept, cuts[i]) for i, x in enumerate(shares)]
        for block, (begin, stop) in enumerate(pairwise(x.clamp(first, end) for x in cuts)):
            if bool((begin < stop).any()):
                yield begin, stop
                averages.pairs.add_to_block(block)

    def _chunks(
        self, first: Tensor, end: Tensor, averages: Averages | None, keeps: bool
    ) -> Iterator[Steps]:
        most, length = int((end - first).max()), self._chunk_length(keeps)
        has_times = keeps or self.system.timing.reads_time or self.system.switches is not None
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
        sums = self.grid.count.numel() * (self.system.timed_values + others)
        has_many_tables = self.system.needs_equal_steps and not self.grid.is_even
        if keeps or self.system.timing.is_tabulated or has_many_tables:
            least = _LEAST_CHUNK if self.engine.extras.pairs else 1  # to outweigh their N² sums
            sums = max(sums, _CHUNK_SUMS // max(_CHUNK_PHASES // theta.numel(), least))
        products = self.grid.count.shape[-1] * int(self.steps.stage_counts.max())
        work = self.system.matrix.nnz * products
        between_reports = max(room * _CHUNK_WORK // work, _LEAST_CHUNK)
        return max(1, min(_CHUNK_STEPS, room * _CHUNK_SUMS // sums, between_reports))
