"""A trajectory by torchdiffeq's adaptive methods, or with its adjoint, in short spans of time.

Phases are wrapped between spans, so that float32 keeps its resolution. The adjoint also restarts
there: run backwards, a contracting flow magnifies errors by e^(stiffness·span).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchkura.base.arguments import as_float, needs_gradient
from torchkura.base.transforms import own_precision
from torchkura.dynamics.backends.loop import Loop, driven_by
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.paths import budget
from torchkura.dynamics.paths.course import Course, in_callers_frame, split_turns
from torchkura.dynamics.paths.replay import only_once, replayed
from torchkura.dynamics.paths.schedule import Stops, steps_between
from torchkura.dynamics.paths.step_size import DriveCheck, largest, stiffness

_ATOL = {torch.float32: 1e-6, torch.float64: 1e-10}
_SPAN_TURN = {torch.float32: 8, torch.float64: 1000}  # radians that a phase may gain in a span
_SPAN_GROWTH = 4  # e-folds by which the adjoint may magnify an error in a span
_FIRST_TURN, _LONGEST_FIRST_STEP = 0.1, 1e9  # radians in the first trial step; a time

# A drive function is read in at least this many steps, since a long one could miss a pulse.
_LEAST_DRIVEN_STEPS = 128

# For the memory of a backward pass: about this many stages in a step, and atol^(−1/5) times this
# many steps while the fastest rate turns through a radian.
_STAGES, _STEPS_PER_TURN = 8, 0.1


class _Stop(NamedTuple):
    """A time at which the solver lands, and whether the caller asked for it."""

    time: float
    wanted: bool
    sample: int
    """Of the drive, on the way here."""


_Span = list[_Stop]  # begins with the last stop of the span before


@dataclass(frozen=True)
class SpanSolver:
    """A course, and the arguments for `odeint`. `dt` is None if the method is adaptive."""

    course: Course
    arguments: dict[str, Any]
    dt: float | None
    adjoint: bool

    @classmethod
    def adaptive(
        cls, course: Course, method: str, atol: float | None, adjoint: bool
    ) -> "SpanSolver":
        """Hold the error of each step below `atol` on every node."""
        dtype = course.flow.omega.dtype
        atol = _ATOL[dtype] if atol is None else as_float("atol", atol, sign="positive")
        arguments: dict[str, Any] = {"method": method, "rtol": 0.0, "atol": atol}
        if adjoint:
            arguments |= {"adjoint_rtol": atol, "adjoint_options": {"norm": _largest_of_all}}
        return cls(course, arguments, None, adjoint)

    @classmethod
    def fixed_adjoint(cls, course: Course, method: str, dt: float) -> "SpanSolver":
        """Take equal steps in each interval, forwards and then backwards."""
        if course.samples is not None:
            check = DriveCheck()
            check.add(course.samples, min(dt, course.elapsed[-1] / len(course.samples)))
            check.conclude()
        return cls(course, driven_by(partial(_equal_steps, method, dt)), dt, True)

    def solve(self) -> Tensor:
        """Give the unwrapped phases `(T, B, N, C)`."""
        course, flow = self.course, self._flow
        theta, winding = split_turns(course.start, flow.omega.dtype)
        outputs, legs = [course.start[None].to(theta.dtype)], self._legs()
        for leg in legs:
            run, inputs = partial(self._walk, leg), (theta, *flow.inputs.values())
            if self.adjoint:
                path, turned, theta = only_once(run, inputs, "adjoint=True")
            elif len(legs) == 1:
                path, turned, theta = run(*inputs)
            elif course.has_function:  # which may depend on anything
                path, turned, theta = checkpoint(run, *inputs, use_reentrant=False)
            else:
                path, turned, theta = replayed(run, inputs)
            times = [stop.time for span in leg for stop in span[1:] if stop.wanted]
            reached = torch.tensor(times, dtype=torch.float64, device=theta.device)
            outputs.append(in_callers_frame(path, winding, flow.centre, reached, theta.dtype))
            winding = winding + turned
        return torch.cat(outputs)

    @cached_property
    def _flow(self) -> Flow:
        return replace(self.course.flow, drive=self.course.samples)

    @cached_property
    def _top_speed(self) -> float:
        """A rate that no phase of any run exceeds, and no disturbance."""
        course, table = self.course, self._flow.drive
        if course.drive is not None and course.has_function:
            probes = np.linspace(course.times[0], course.times[-1], _LEAST_DRIVEN_STEPS)
            with torch.no_grad():
                table = torch.stack([course.drive.at([now]).abs().max() for now in probes.tolist()])
        drive = 0 if table is None else largest(table)
        return largest(course.flow.omega) + stiffness(course.flow) + drive

    def _legs(self) -> list[list[_Span]]:
        """Cut the time into spans, and gather those that a backward pass takes together."""
        course, flow = self.course, self._flow
        span = _SPAN_TURN[flow.omega.dtype] / self._top_speed
        leg = math.inf
        if self.adjoint:
            span = min(span, _SPAN_GROWTH / stiffness(flow))
        elif needs_gradient(course.start, *flow.inputs.values()) or (
            course.has_function and torch.is_grad_enabled()
        ):
            leg = self._leg_time()
            span = min(span, leg)
        stops = Stops.of(course.elapsed, 0 if flow.drive is None else len(flow.drive))
        legs: list[list[_Span]] = []
        for group in _grouped(_landings(stops, span, self.dt or span), span):
            if not legs or group[-1].time - legs[-1][0][0].time > leg:
                legs.append([])
            legs[-1].append(group)
        return legs

    def _leg_time(self) -> float:
        duration, samples = self.course.elapsed[-1], self._flow.drive
        per_time = self._top_speed * _STEPS_PER_TURN * self.arguments["atol"] ** -0.2
        forced = len(self.course.times) + (0 if samples is None else len(samples))
        steps = duration * per_time + forced + _LEAST_DRIVEN_STEPS * self.course.has_function
        length = budget.replayed_leg_length(self._flow, steps, _STAGES)
        return duration * length / steps if length < steps else math.inf

    def _walk(self, leg: list[_Span], theta: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Give the wanted phases in float64, the winding at the end, and the rest of the phases."""
        flow, outputs = self._flow.tracking(inputs), []
        winding = torch.zeros_like(theta, dtype=torch.float64)
        for span in leg:
            path = self._across(flow, theta, span)
            outputs.append(path[[i for i, stop in enumerate(span) if stop.wanted and i]] + winding)
            theta, extra = split_turns(path[-1], theta.dtype)
            winding = winding + extra
        return torch.cat(outputs), winding, theta

    def _across(self, flow: Flow, theta: Tensor, span: _Span) -> Tensor:
        import torchdiffeq  # slow to load

        times = [stop.time - span[0].time for stop in span]
        grid = torch.tensor(times, dtype=torch.float64, device=theta.device)
        if flow.drive is not None:
            flow = replace(flow, omega=flow.omega + flow.drive[span[-1].sample], drive=None)
        arguments = dict(self.arguments)
        if self.dt is None:
            arguments["options"] = self._step_control() | {"step_t": grid[1:]}  # no interpolation
        if self.course.has_function:
            return torchdiffeq.odeint(partial(self._driven, flow, span), theta, grid, **arguments)
        with own_precision():
            if not self.adjoint:
                return torchdiffeq.odeint(flow, theta, grid, **arguments)
            parameters = [x for x in flow.inputs.values() if x.requires_grad]
            return torchdiffeq.odeint_adjoint(
                flow, theta, grid, adjoint_params=parameters, **arguments
            )

    def _step_control(self) -> dict[str, Any]:
        course = self.course
        longest = course.elapsed[-1] / _LEAST_DRIVEN_STEPS if course.has_function else math.inf
        first = min(_FIRST_TURN / self._top_speed, _LONGEST_FIRST_STEP, longest)
        return {"norm": _largest, "first_step": first, "max_step": longest}

    def _driven(self, flow: Flow, span: _Span, t: Tensor, theta: Tensor) -> Tensor:
        assert self.course.drive is not None
        now = self.course.times[0] + span[0].time + float(t)
        return flow(t, theta) + self.course.drive.at([now])[0]


def _landings(stops: Stops, span: float, dt: float) -> Iterator[_Stop]:
    """Give the stops, and others between them, whole steps and at most a span apart."""
    yield _Stop(0.0, True, 0)
    for (begin, end), steps, wanted, sample in zip(
        pairwise(stops.times.tolist()),
        steps_between(stops.times, dt).tolist(),
        stops.wanted[1:].tolist(),
        stops.samples.tolist(),
        strict=True,
    ):
        step = (end - begin) / steps
        steps_in_span = int(max(1, min(span / step, steps)))
        for taken in range(steps_in_span, steps, steps_in_span):
            yield _Stop(begin + taken * step, False, sample)
        yield _Stop(end, wanted, sample)


def _grouped(stops: Iterator[_Stop], span: float) -> Iterator[_Span]:
    """Gather stops into spans, in each of which one sample of the drive holds."""
    group = [next(stops)]
    for stop in stops:
        is_beyond = stop.time - group[0].time > span or stop.sample != group[-1].sample
        if len(group) > 1 and is_beyond:
            yield group
            group = [group[-1]]
        group.append(stop)
    if len(group) > 1:
        yield group


def _equal_steps(method: str, dt: float, loop: Loop, grid: Tensor) -> Tensor:
    step, times, states = loop.step_of(method), grid.cpu().numpy(), [loop.y0]
    for length, count in zip(np.diff(times).tolist(), steps_between(times, dt), strict=True):
        state = states[-1]
        for _ in range(count):
            state = step(state, length / int(count))
        states.append(state)
    return torch.stack(states)


def _largest(error: Tensor) -> Tensor:
    """The max norm. torchdiffeq's default, an RMS over the whole batch, would hide a bad node."""
    return error.abs().max()


def _largest_of_all(errors: tuple[Tensor, ...]) -> Tensor:
    return torch.stack([_largest(error) for error in errors]).max()
