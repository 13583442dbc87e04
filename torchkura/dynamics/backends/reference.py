"""Fixed steps through torchdiffeq: on any device, and with gradients."""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics import noise
from torchkura.dynamics.backends.loop import Loop, Step, steer
from torchkura.dynamics.backends.seam import Measure, State, Steps, stretch_for
from torchkura.dynamics.backends.tensor_delays import DelayedField
from torchkura.dynamics.backends.tensor_steps import FrozenFieldStep, InertialStep, RecurrenceStep
from torchkura.dynamics.flow import Flow, whole_turns
from torchkura.dynamics.measures.coherence import Coherence
from torchkura.dynamics.measures.snapshots import Snapshots
from torchkura.dynamics.schemes import CHEBYSHEV, FROZEN_FIELD

_WRAP_EVERY = 8  # steps, in which no phase grows enough to lose more than a few bits


def advance(flow: Flow, state: State, steps: Steps, measure: Measure) -> tuple[State, Tensor]:
    """Take the steps. All the runs step together, and one that has finished waits with dt = 0."""
    walk = _Walk(flow, state, steps, measure)
    rate = walk.rate if walk.inertial is None else walk.inertial.rate
    theta = steer(rate, state.theta, walk.steer)
    return State(theta, state.counters, walk.memory), walk.turns


class _Walk:
    """One call's way through its steps."""

    def __init__(self, flow: Flow, state: State, steps: Steps, measure: Measure) -> None:
        self.flow, self.steps, self.measure, self.counters = flow, steps, measure, state.counters
        self.memory, self.turns = state.memory, torch.zeros_like(state.theta)
        self.wanted = set(measure.after) if isinstance(measure, Snapshots) else set()
        self.waiting: list[Tensor] = []
        self.stretch = stretch_for(state.theta)
        self.pushes: Iterator[Tensor] | None = None
        if flow.drive is not None and steps.drive_rows is not None:
            rows = flow.drive.unbind()
            self.pushes = (rows[row] for row in steps.drive_rows.flat)
        self.delayed: DelayedField | None = None
        if flow.delay is not None:
            times, counts = steps.scheme.times(0), (steps.sizes > 0).sum(0)
            self.delayed = DelayedField(flow, state.theta, state.memory[-1], times, counts)
        self.inertial: InertialStep | None = None
        if flow.inertia is not None:
            tables = steps.inertial_tables(flow.inertia)
            self.inertial = InertialStep(self.rate, state.memory[0], tables)

    def rate(self, t: Tensor | None, theta: Tensor) -> Tensor:
        """Give dθ/dt for the next stage."""
        rate = self.flow(t, theta) if self.delayed is None else self.delayed(theta)
        return rate if self.pushes is None else rate + next(self.pushes)

    def steer(self, loop: Loop, _: Tensor) -> Tensor:
        """Give the phases before and after all the steps."""
        drift, theta, last = self._drift(loop), loop.y0, len(self.steps.sizes) - 1
        for index, dt in enumerate(self._sizes()):
            if self.delayed is not None:
                self.delayed.begin_step(theta)
            if self.inertial is not None:
                self.inertial.begin()
            theta = self._step(drift, theta, dt, index)
            if index % _WRAP_EVERY == _WRAP_EVERY - 1 or index == last:
                extra = whole_turns(theta)
                theta, self.turns = theta - math.tau * extra, self.turns + extra
            self._keep(theta, index, last)
        if isinstance(drift, FrozenFieldStep):
            self.memory = drift.memory
        if self.inertial is not None:
            self.memory = (self.inertial.velocity, *self.memory[1:])
        if self.delayed is not None:
            self.memory = (*self.memory[:-1], self.delayed.history)
        return torch.stack([loop.y0, theta])

    def _drift(self, loop: Loop) -> Step:
        scheme = self.steps.scheme
        if scheme is FROZEN_FIELD:
            return FrozenFieldStep(self.flow, self.memory)
        if scheme is CHEBYSHEV:
            return RecurrenceStep(self.rate, self.steps.stages(loop.y0.dtype))
        if self.inertial is None:
            return loop.step_of(scheme.name)
        self.inertial.plain = loop.step_of(scheme.name)
        return self.inertial

    def _sizes(self) -> Sequence[Tensor | float]:
        """Give the steps; as numbers, which multiply faster, if all the runs share them."""
        if self.steps.shared_sizes is not None:
            return self.steps.shared_sizes
        sizes = self.steps.sizes
        first = sizes[:, :1, :, :1]
        are_shared = devices.is_host(sizes.device) and bool((sizes == first).all())
        return first.flatten().tolist() if are_shared else list(sizes)

    def _step(self, drift: Step, theta: Tensor, dt: Tensor | float, index: int) -> Tensor:
        """Take half the noise, the drift, then the other half (Strang splitting: weak order 2)."""
        if self.flow.noise is None:
            return drift(theta, dt)
        counters = noise.advanced(self.counters, index, theta.shape[1])
        before, after = noise.kicks(counters, self.flow.noise, dt)
        if isinstance(drift, InertialStep):
            theta = drift(theta + drift.kick(before), dt)
            return theta + drift.kick(after)
        if not isinstance(drift, FrozenFieldStep):
            return drift(theta + before, dt) + after
        drift.displace(before)
        theta = drift(theta + before, dt) + after
        drift.displace(after)
        return theta

    def _keep(self, theta: Tensor, index: int, last: int) -> None:
        if isinstance(self.measure, Snapshots) and index in self.wanted:
            self.measure.phases.append(theta.add(self.turns, alpha=math.tau)[None])
        if isinstance(self.measure, Coherence):
            self.waiting.append(theta)
            if len(self.waiting) == self.stretch or index == last:
                sizes = self.steps.sizes[index + 1 - len(self.waiting) : index + 1]
                self.measure.observe(torch.stack(self.waiting), sizes)
                self.waiting = []
