"""One window of time: its steps are handed to a backend in chunks, and its averages taken."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics import noise
from torchkura.dynamics.backends import Backend, State, Steps
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.grid import MAX_STEPS, Grid
from torchkura.dynamics.measures.averages import Averages
from torchkura.dynamics.measures.coherence import Coherence, Extras
from torchkura.dynamics.measures.pairs import FreeNodes

# Where the legs of a window end. They are unequal, so that no periodic motion looks steady on all.
_LEGS = (0, 0.2137, 0.4683, 0.7561, 1)
_HALFWAY = _LEGS[2]

# A backend is given as many steps at a time as keep within each of these.
_CHUNK_STEPS = 4096  # float32 sums over more would lose digits
_CHUNK_READINGS, _CHUNK_PHASES = 2**20, 2**20
_CHUNK_WORK, _LEAST_CHUNK = 2**33, 64  # edge updates between reports, if that leaves enough steps
_DEVICE_ROOM = 16  # times the last three: a GPU is faster, and has no cache to fit


@dataclass(frozen=True, eq=False)
class Engine:
    """What all the runs of a call share."""

    advance: Backend
    weight: Tensor
    extras: Extras
    bar: Any


@dataclass(eq=False)
class Window:
    """Runs on their way across a grid. `state` and `prior` move on with them."""

    engine: Engine
    flow: Flow
    steps: Steps
    """The scheme and its stages, without sizes yet."""
    grid: Grid
    state: State
    prior: Tensor
    """The angle through which Z turned on the last leg, and in what time: `(2, B, 1, C)`."""
    free: FreeNodes | None = None

    def discard(self) -> None:
        """Cross the window, and keep only the rate at which Z turns at its end."""
        self.engine.bar.total += int(self.grid.count.max())
        self.cross(self._at(0), self._at(_LEGS[-2]), None)
        self._measure(_LEGS[-2:], Extras())

    def average(self) -> Averages:
        """Cross the window, and give its averages."""
        self.engine.bar.total += int(self.grid.count.max())
        return self._measure(_LEGS, self.engine.extras)

    def new_averages(self, extras: Extras) -> Averages:
        """Begin to measure, from where the runs are now."""
        theta = self.state.theta
        return Averages(Coherence(self.engine.weight, extras, theta, self.prior, self.free))

    def _measure(self, legs: tuple[float, ...], extras: Extras) -> Averages:
        averages = self.new_averages(extras)
        coherence = averages.coherence
        for start, stop in pairwise(legs):
            before, groups_before = coherence.frame, coherence.group_turn
            travel = self.cross(self._at(start), self._at(stop), averages)
            turned = coherence.frame.turned - before.turned
            time = coherence.frame.elapsed - before.elapsed
            averages.drift.add_leg(travel, turned, time)
            if averages.group_drift is not None:
                averages.group_drift.add_leg(travel, coherence.group_turn - groups_before, time)
            if coherence.pairs is not None and stop == _HALFWAY:
                coherence.pairs.mark_halfway()
        self.prior = torch.stack([turned, time])
        return averages

    def _at(self, share: float) -> Tensor:
        return (share * self.grid.count.double()).round().long()

    def cross(self, first: Tensor, end: Tensor, averages: Averages | None) -> Tensor:
        """Take each run's steps from one number up to another, and give how far each phase goes."""
        counters = self.state.counters
        most, chunk = int((end - first).max()), self._chunk_size()
        measure = None if averages is None else averages.coherence
        travel = -self.state.theta.double()
        for done in range(0, most, chunk):
            rows = torch.arange(done, min(done + chunk, most), device=first.device)
            index = first + rows[:, None, None, None]
            sizes = (self.grid.sizes(index) * (index < end)).to(self.flow.omega.dtype)
            steps = self.steps._replace(sizes=sizes)
            self._set_noise(counters, done)
            self.state, turns = self.engine.advance(self.flow, self.state, steps, measure)
            travel.add_(turns, alpha=math.tau)
            if averages is not None:
                averages.add(*self.grid.samples(index, sizes))
            self.engine.bar.update(len(rows))

        # On grids of their own, the runs of a sweep all skip ahead alike, and so share their noise.
        self._set_noise(counters, end - first if self.grid.is_even else MAX_STEPS * (end > first))
        return travel.add_(self.state.theta)

    def _set_noise(self, counters: Tensor, steps: Tensor | int) -> None:
        later = noise.advanced(counters, steps, self.flow.matrix.n)
        self.state = self.state._replace(counters=later)

    def _chunk_size(self) -> int:
        groups, pairs = self.engine.extras
        room = 1 if devices.is_host(self.state.theta.device) else _DEVICE_ROOM
        readings = self.grid.count.numel() * (1 + (0 if groups is None else len(groups.sizes)))
        if pairs:  # which need every phase, and enough steps to outweigh the N² sums
            fitting = max(_CHUNK_PHASES // self.state.theta.numel(), _LEAST_CHUNK)
            readings = max(readings, _CHUNK_READINGS // fitting)
        products = self.grid.count.shape[-1] * int(self.steps.stage_counts.max())
        between_reports = max(room * _CHUNK_WORK // (self.flow.matrix.nnz * products), _LEAST_CHUNK)
        return max(1, min(_CHUNK_STEPS, room * _CHUNK_READINGS // readings, between_reports))
