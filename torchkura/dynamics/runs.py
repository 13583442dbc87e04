"""Runs that share a scheme, and their way through one window after another."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from torchkura.dynamics import noise, outliers
from torchkura.dynamics.backends import Backend, State, Steps
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.grid import MAX_STEPS, Grid
from torchkura.dynamics.measures.averages import Averages
from torchkura.dynamics.measures.blocks import BLOCKS
from torchkura.dynamics.measures.coherence import Coherence
from torchkura.dynamics.order_parameter import Groups
from torchkura.dynamics.rates import Rates, fastest
from torchkura.dynamics.schemes import Scheme

FEWEST_STEPS = 2 * BLOCKS
"""In a window whose step is ours to choose."""

# Where the legs of a window end. They are unequal, so that no periodic motion looks steady on all.
_LEGS = (0, 0.2137, 0.4683, 0.7561, 1)
_FIRST_STEP = 0.25  # in units of 1/pull: random phases fall into order that fast

# A backend is given as many steps at a time as keep within each of these.
_CHUNK_STEPS = 4096  # float32 sums over more would lose digits
_CHUNK_READINGS = 2**20
_CHUNK_WORK, _LEAST_CHUNK = 2**33, 64  # edge updates between reports, if that leaves enough steps


@dataclass(frozen=True, eq=False)
class Engine:
    """What all the runs of a call share."""

    advance: Backend
    weight: Tensor
    groups: Groups | None
    dt: float | None
    """The caller's step."""
    bar: Any


class Runs:
    """Runs under way. Tensors are `(B, N, C)` or `(B, 1, C)`, and phases in the flow's frame."""

    def __init__(
        self,
        engine: Engine,
        scheme: Scheme,
        flow: Flow,
        rates: Rates,
        theta: Tensor,
        counters: Tensor,
    ) -> None:
        self.engine, self.scheme, self.rates = engine, scheme, rates
        self.elapsed = torch.zeros_like(rates.pull)
        if engine.dt is None:
            self.step = scheme.longest_step(rates)
            flow = _with_free_outliers(flow, outliers.FREE_BEYOND * scheme.turn / self.step)
        else:
            self.step = self.elapsed + engine.dt
        self.flow, self.state = flow, State.start(flow, scheme, theta, counters)
        self.prior = self.elapsed.new_zeros(2, *self.elapsed.shape)
        """The angle through which Z turned on the last leg, and in what time."""
        self.results: dict[str, Tensor] = {}
        """The averages of each run's last window."""

    def discard(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, which may be 0, and keep no averages."""
        window = _Window(self, length)
        window.cross(0, _LEGS[-2], None)
        window.measure(_LEGS[-2:])  # only for the rate at which the next frame starts to turn
        window.close()

    def average(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, and replace the results of those that ran."""
        window = _Window(self, length)
        results = window.measure(_LEGS).results(self.flow.matrix, self.rates.k[..., window.live])
        results["dt"], results["duration"] = window.grid.mean_step, window.grid.length
        results["transient"] = self.elapsed[..., window.live]
        for name, value in results.items():
            if name not in self.results:  # the first window has every run
                self.results[name] = value
            else:
                kept = self.results[name][..., window.live]
                self.results[name][..., window.live] = value.where(window.grid.length > 0, kept)
        window.close()


class _Window:
    """The runs that have not finished, for the time of one window."""

    def __init__(self, runs: Runs, length: Tensor) -> None:
        self.runs, self.engine = runs, runs.engine
        self.live = live = length.any(0)[0].nonzero()[:, 0]
        self.flow, self.prior, rates = (
            runs.flow.select(live),
            runs.prior[..., live],
            runs.rates.select(live),
        )
        theta, memory, counters = runs.state
        self.state = State(
            theta[..., live], tuple(x[..., live] for x in memory), counters[..., live]
        )

        length = length[..., live]
        if self.engine.dt is None:
            dt = torch.minimum(runs.step[..., live], length.where(length > 0, 1) / FEWEST_STEPS)
            first_dt = None if bool(runs.elapsed.any()) else _FIRST_STEP / fastest(rates.pull)
            self.grid = Grid.graded(length, dt, first_dt)
        else:
            self.grid = Grid.even(length, self.engine.dt)
        self.stage_counts = runs.scheme.stage_count(rates, self.grid.longest_step)
        self.engine.bar.total += int(self.grid.count.max())

    def measure(self, legs: tuple[float, ...]) -> Averages:
        """Cross some legs, and give their averages."""
        coherence = Coherence(self.engine.weight, self.engine.groups, self.state.theta, self.prior)
        averages = Averages(coherence)
        for start, stop in pairwise(legs):
            before = coherence.frame
            travel = self.cross(start, stop, averages)
            turned, time = (
                coherence.frame.turned - before.turned,
                coherence.frame.elapsed - before.elapsed,
            )
            averages.drift.add_leg(travel, turned, time)
        self.prior = torch.stack([turned, time])
        return averages

    def cross(self, start: float, stop: float, averages: Averages | None) -> Tensor:
        """Take the steps between two shares of the window, and give how far each phase travels."""
        first, end = ((share * self.grid.count.double()).round().long() for share in (start, stop))
        most, size, counters = int((end - first).max()), self._chunk_size(), self.state.counters
        travel = -self.state.theta.double()
        for done in range(0, most, size):
            rows = torch.arange(done, min(done + size, most), device=first.device)
            index = first + rows[:, None, None, None]
            sizes = (self.grid.sizes(index) * (index < end)).to(self.flow.omega.dtype)
            steps = Steps(self.runs.scheme, sizes, self.stage_counts)
            state = self.state._replace(counters=noise.advanced(counters, done, self.flow.matrix.n))
            measure = None if averages is None else averages.coherence
            self.state, turns = self.engine.advance(self.flow, state, steps, measure)
            travel.add_(turns, alpha=math.tau)
            if averages is not None:
                averages.add(sizes.double(), index.double() / self.grid.count.clamp(min=1))
            self.engine.bar.update(len(rows))

        # With steps of our own, the runs of a sweep all skip ahead alike, and so share their noise.
        used = MAX_STEPS * (end > first) if self.engine.dt is None else end - first
        self.state = self.state._replace(
            counters=noise.advanced(counters, used, self.flow.matrix.n)
        )
        return travel.add_(self.state.theta)

    def close(self) -> None:
        """Hand the state back."""
        runs, live = self.runs, self.live
        for whole, part in zip(_tensors(runs.state), _tensors(self.state), strict=True):
            whole[..., live] = part
        runs.prior[..., live] = self.prior
        runs.elapsed[..., live] += self.grid.length

    def _chunk_size(self) -> int:
        groups = 0 if self.engine.groups is None else len(self.engine.groups.sizes)
        readings = self.grid.count.numel() * (1 + groups)
        work = self.flow.matrix.nnz * len(self.live) * int(self.stage_counts.max())
        between_reports = max(_CHUNK_WORK // work, _LEAST_CHUNK)
        return max(1, min(_CHUNK_STEPS, _CHUNK_READINGS // readings, between_reports))


def _tensors(state: State) -> list[Tensor]:
    return [state.theta, *state.memory, state.counters]


def _with_free_outliers(flow: Flow, limit: Tensor) -> Flow:
    limit = limit.to(flow.omega.dtype)
    return replace(flow, far=limit) if bool((flow.omega.abs() > limit).any()) else flow
