"""A trajectory in fixed steps, on any backend, a leg at a time."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchkura.base import devices
from torchkura.base.arguments import needs_gradient
from torchkura.base.transforms import transforming
from torchkura.dynamics import noise
from torchkura.dynamics.backends import State, Steps
from torchkura.dynamics.paths import budget
from torchkura.dynamics.paths.course import Course, in_callers_frame, split_turns
from torchkura.dynamics.paths.passage import Passage, is_reversible
from torchkura.dynamics.paths.schedule import Leg, Schedule, Stops
from torchkura.dynamics.paths.step_size import DriveCheck
from torchkura.dynamics.schemes import Scheme
from torchkura.dynamics.schemes.inertial import TABLE_ROWS

_CHUNK_VALUES = 2**20  # step sizes, over all the runs, that the CPU kernel is given at a time
_FEW_SIZES = 4  # of steps, each of which has a table with inertia


@dataclass(frozen=True, eq=False)
class FixedSteps:
    """A course, and how it is stepped."""

    course: Course
    scheme: Scheme
    dt: float
    stage_counts: Tensor
    backend: str

    @cached_property
    def schedule(self) -> Schedule:
        """All the steps."""
        sample_count = 0 if self.course.samples is None else len(self.course.samples)
        return Schedule.of(Stops.of(self.course.elapsed, sample_count), self.dt)

    @cached_property
    def stages(self) -> int:
        """The most stages that any run takes in a step."""
        return int(self.stage_counts.max())

    @cached_property
    def drive_check(self) -> DriveCheck:
        """Of the tables that the legs are given."""
        return DriveCheck()

    @cached_property
    def _steps(self) -> Steps:
        return Steps.of(self.scheme, self.stage_counts)

    def solve(self) -> Tensor:
        """Give the unwrapped phases `(T, B, N, C)`."""
        course, flow = self.course, self.course.flow
        theta, winding = split_turns(course.start, flow.omega.dtype)
        state = State(theta, course.counters).ready_for(
            self.scheme, flow, course.past, course.velocity
        )
        outputs, done = [course.start[None].to(theta.dtype)], 1
        total, length = len(self.schedule), self._leg_length()
        # A function's values would otherwise be kept for every stage.
        forgets = self.course.has_function and length < total and torch.is_grad_enabled()
        for first in range(0, total, length):
            leg = self.schedule.leg(first, length)
            if forgets and not transforming():
                phases, turns, state = checkpoint(self._take, leg, *state, use_reentrant=False)
            else:
                phases, turns, state = self._take(leg, *state)
            reached = devices.upload(course.elapsed[done : done + len(phases)], theta.device)
            outputs.append(in_callers_frame(phases, winding, flow.centre, reached, theta.dtype))
            done, winding = done + len(phases), winding + math.tau * turns.double()
        self.drive_check.conclude()
        return torch.cat(outputs)

    def passage(self, leg: Leg, table: Tensor | None, rows: np.ndarray | None) -> Passage:
        """Give a leg as a backend takes it. `rows` says which of `table` drives each stage."""
        flow, counters = replace(self.course.flow, drive=table), self.course.counters
        sizes = devices.upload(leg.sizes, counters.device, flow.omega.dtype)
        own_sizes = sizes[:, None, None, None].expand(-1, *counters.shape)
        steps = self._steps._replace(
            sizes=own_sizes, shared_sizes=leg.sizes.tolist(), drive_rows=rows
        )
        if flow.noise is not None:
            counters = noise.started_at(counters, self.course.origin + self.course.times[0])
            counters = noise.advanced(counters, leg.first, flow.matrix.n)
        if table is not None:
            self.drive_check.add(table, float(leg.sizes.max()))
        return Passage(flow, counters, steps, leg.after, self.backend)

    def held(self, leg: Leg) -> np.ndarray:
        """Give the sample of the drive for each stage of a leg, counted from its first."""
        return np.repeat(leg.samples[:, None] - leg.samples[0], self.stages, 1)

    def in_turn(self, leg: Leg) -> np.ndarray:
        """Give each stage of a leg a row of its own."""
        return np.arange(len(leg.sizes) * self.stages).reshape(-1, self.stages)

    def _take(
        self, leg: Leg, theta: Tensor, counters: Tensor, memory: tuple[Tensor, ...]
    ) -> tuple[Tensor, Tensor, State]:
        drive = self.course.drive
        if drive is None:
            passage = self.passage(leg, None, None)
        elif drive.samples is not None:
            table = drive.samples[leg.samples[0] : leg.samples[-1] + 1]
            passage = self.passage(leg, table, self.held(leg))
        else:
            begins = self.course.origin + self.course.times[0] + leg.begins
            shares = self.scheme.times(self.stages)
            table = drive.at_stages(begins.tolist(), leg.sizes.tolist(), shares)
            passage = self.passage(leg, table, self.in_turn(leg))
        phases, turns, theta, *carried = passage.take(theta, *memory)
        return phases, turns, State(theta, counters, tuple(carried))

    def _leg_length(self) -> int:
        """Choose the steps in a leg, and refuse a backward pass that would not fit."""
        course, flow, total = self.course, self.course.flow, len(self.schedule)
        runs = course.counters.numel() if devices.is_host(flow.omega.device) else 1
        length = max(_CHUNK_VALUES // runs, 1)
        if course.drive is not None:
            length = min(length, budget.leg_length(total, self.stages * flow.omega.nbytes))
        if flow.inertia is not None and len(np.unique(self.schedule.sizes)) > _FEW_SIZES:
            length = min(length, budget.leg_length(total, TABLE_ROWS * flow.inertia.numel() * 8))
        given = course.start, course.samples, course.velocity, course.past and course.past.offsets
        if transforming():
            budget.require_graph(flow, total, self.stages, *given)
        elif course.has_function or needs_gradient(*given, *flow.inputs.values()):
            if not is_reversible(flow, self.scheme, self.backend):
                length = min(length, budget.replayed_leg_length(flow, total, self.stages))
            elif torch.is_grad_enabled():
                budget.require_checkpoints(flow, total, min(length, total), self.stages)
        return length
