"""A trajectory by torchdiffeq's adaptive methods, or with its adjoint, in short spans of time.

Phases are wrapped between spans, so that float32 keeps its resolution. The adjoint also restarts
there: run backwards, a contracting flow magnifies errors by e^(stiffness·span).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchkura.base.arguments import as_float, needs_gradient
from torchkura.base.devices import upload
from torchkura.base.transforms import own_precision
from torchkura.dynamics.backends.loop import Loop, driven_by
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.plan.steps import longest_adaptive_step
from torchkura.dynamics.solve import memory
from torchkura.dynamics.solve.gradients import only_once, replayed
from torchkura.dynamics.solve.schedule import Stops, steps_between
from torchkura.model.part import Stage, Times
from torchkura.model.switching import networks_held
from torchkura.model.system import System, largest, split_turns

_ATOL = {torch.float32: 1e-6, torch.float64: 1e-10}
_SPAN_TURN = {torch.float32: 8, torch.float64: 1000}  # radians that a phase may gain in a span
_SPAN_GROWTH = 4  # e-folds by which the adjoint may magnify an error in a span
_FIRST_TURN, _LONGEST_FIRST_STEP = 0.1, 1e9  # radians in the first trial step; a time

# For the memory of a backward pass: about this many stages in a step, and atol^(−1/5) times this
# many steps while the fastest rate turns through a radian.
_STAGES, _STEPS_PER_TURN = 8, 0.1


class _Stop(NamedTuple):
    """A time at which the solver lands, and whether the caller asked for it."""

    time: float
    wanted: bool
    interval: int
    jumps: int
    """The system's interval on the way here, and the number of its jumps before that."""


_Span = list[_Stop]  # begins with the last stop of the span before


@dataclass(frozen=True)
class SpanSolver:
    """A system, and the arguments for `odeint`. `dt` is None if the method is adaptive."""

    system: System
    start: Tensor
    elapsed: np.ndarray
    """The times since the start at which the phases are wanted."""
    arguments: dict[str, Any]
    dt: float | None
    adjoint: bool

    @classmethod
    def adaptive(
        cls, plan: Plan, system: System, start: Tensor, elapsed: np.ndarray, atol: float | None
    ) -> "SpanSolver":
        """Hold the error of each step below `atol` on every node."""
        dtype, adjoint = system.omega.dtype, plan.gradients == "adjoint"
        atol = _ATOL[dtype] if atol is None else as_float("atol", atol, sign="positive")
        arguments: dict[str, Any] = {"method": plan.methods[0], "rtol": 0.0, "atol": atol}
        if adjoint:
            arguments |= {"adjoint_rtol": atol, "adjoint_options": {"norm": _largest_of_all}}
        return cls(system, start, elapsed, arguments, None, adjoint)

    @classmethod
    def fixed_adjoint(
        cls, plan: Plan, system: System, start: Tensor, elapsed: np.ndarray, dt: float
    ) -> "SpanSolver":
        """Take equal steps in each interval, forwards and then backwards."""
        arguments = driven_by(partial(_equal_steps, plan.methods[0], dt))
        return cls(system, start, elapsed, arguments, dt, True)

    def solve(self) -> Tensor:
        """Give the unwrapped phases `(T, B, N, C)`."""
        system, chunks = self.system, self._chunks()
        theta, winding = split_turns(self.start, system.omega.dtype)
        outputs = [self.start[None].to(theta.dtype)]
        for chunk in chunks:
            run, inputs = partial(self._walk, chunk), (theta, *system.inputs)
            if self.adjoint:
                path, turned, theta = only_once(run, inputs, "adjoint=True")
            elif len(chunks) == 1:
                path, turned, theta = run(*inputs)
            elif system.timing.needs_clock:  # which may depend on anything
                path, turned, theta = checkpoint(run, *inputs, use_reentrant=False)
            else:
                path, turned, theta = replayed(run, inputs)
            times = [stop.time for span in chunk for stop in span[1:] if stop.wanted]
            reached = upload(np.array(times), theta.device)[:, None, None, None]
            outputs.append((path + (winding + system.centre * reached)).to(theta.dtype))
            winding = winding + turned
        system.check_outcome(theta)
        return torch.cat(outputs)

    @cached_property
    def _top_speed(self) -> float:
        """A rate that no phase of any run exceeds, and no disturbance."""
        return (
            largest(self.system.omega)
            + self.system.bounds.stiffness
            + self.system.push
            + self.system.bounds.pace
        )

    @cached_property
    def _longest_step(self) -> float:
        return longest_adaptive_step(self.system)

    def _chunks(self) -> list[list[_Span]]:
        """Cut the time into spans, and gather those that a backward pass takes together."""
        system, longest = self.system, math.inf
        span = _SPAN_TURN[system.omega.dtype] / self._top_speed
        if self.adjoint:
            span = min(span, _SPAN_GROWTH / system.bounds.stiffness)
        elif needs_gradient(self.start, *system.inputs) or (
            system.timing.needs_clock and torch.is_grad_enabled()
        ):
            longest = self._chunk_time()
            span = min(span, longest)
        stops = Stops.of(self.elapsed, system)
        chunks: list[list[_Span]] = []
        for group in _grouped(_landings(stops, span, self.dt or span), span):
            if not chunks or group[-1].time - chunks[-1][0][0].time > longest:
                chunks.append([])
            chunks[-1].append(group)
        return chunks

    def _chunk_time(self) -> float:
        system, duration = self.system, self.elapsed[-1]
        per_time = self._top_speed * _STEPS_PER_TURN * self.arguments["atol"] ** -0.2
        jumps = system.timing.intervals + len(system.switch_times())
        forced = len(self.elapsed) + jumps + duration / self._longest_step
        steps = duration * per_time + forced
        length = memory.replayed_chunk_length(system, steps, _STAGES)
        return duration * length / steps if length < steps else math.inf

    def _walk(self, chunk: list[_Span], theta: Tensor, *inputs: Tensor) -> tuple[Tensor, ...]:
        """Give the wanted phases in float64, the winding at the end, and the rest of the phases."""
        system, outputs = self.system.tracking(inputs), []
        winding = torch.zeros_like(theta, dtype=torch.float64)
        for span in chunk:
            path = self._across(system, theta, span)
            outputs.append(path[[i for i, stop in enumerate(span) if stop.wanted and i]] + winding)
            theta, extra = split_turns(path[-1], theta.dtype)
            winding = winding + extra
        return torch.cat(outputs), winding, theta

    def _across(self, system: System, theta: Tensor, span: _Span) -> Tensor:
        import torchdiffeq  # slow to load

        grid = upload(np.array([stop.time - span[0].time for stop in span]), theta.device)
        arguments, intervals = dict(self.arguments), np.array([span[-1].interval])
        if self.dt is None:
            arguments["options"] = self._step_control() | {"step_t": grid[1:]}  # no interpolation

        def stage_of(system: System) -> Stage:
            if system.switches is None:
                return Stage()
            middle = np.array([[float(system.start) + (span[0].time + span[1].time) / 2]])
            return Stage(networks=networks_held(system, system.switches.timetable.held(middle)))

        stage = stage_of(system)

        def at(t: Tensor, step: float = 0.0) -> System:
            now = span[0].time + t.detach().double()[None]
            return system.at(Times(now, torch.full_like(now, step), intervals=intervals))

        def rate_in_time(t: Tensor, theta: Tensor) -> Tensor:
            rate = at(t).rate(theta, stage)
            system.check_outcome(rate)  # or the solver would only find that its step is 0
            return rate

        if system.timing.needs_clock:
            return torchdiffeq.odeint(rate_in_time, theta, grid, **arguments)
        steady = at(grid[0], min(self.dt or 0, span[-1].time - span[0].time))

        def rate(t: Tensor, theta: Tensor) -> Tensor:
            return steady.rate(theta, stage)

        with own_precision():
            if not self.adjoint:
                return torchdiffeq.odeint(rate, theta, grid, **arguments)
            # Views, since one input may have come from another, and only the direct effect counts.
            parameters = [x.view_as(x) for x in steady.inputs]
            steady = steady.tracking(parameters)
            stage = stage_of(steady)
            parameters = [x for x in parameters if x.requires_grad]
            return torchdiffeq.odeint_adjoint(
                rate, theta, grid, adjoint_params=parameters, **arguments
            )

    def _step_control(self) -> dict[str, Any]:
        first = min(_FIRST_TURN / self._top_speed, _LONGEST_FIRST_STEP, self._longest_step)
        return {"norm": _largest, "first_step": first, "max_step": self._longest_step}


def _landings(stops: Stops, span: float, dt: float) -> Iterator[_Stop]:
    """Give the stops, and others between them, whole steps and at most a span apart."""
    yield _Stop(0.0, True, 0, 0)
    for (begin, end), steps, wanted, *piece in zip(
        pairwise(stops.times.tolist()),
        steps_between(stops.times, dt).tolist(),
        stops.wanted[1:].tolist(),
        stops.intervals.tolist(),
        stops.jumps.tolist(),
        strict=True,
    ):
        step = (end - begin) / steps
        steps_in_span = int(max(1, min(span / step, steps)))
        for taken in range(steps_in_span, steps, steps_in_span):
            yield _Stop(begin + taken * step, False, *piece)
        yield _Stop(end, wanted, *piece)


def _grouped(stops: Iterator[_Stop], span: float) -> Iterator[_Span]:
    """Gather stops into spans, in none of which the system jumps."""
    group = [next(stops)]
    for stop in stops:
        is_beyond = stop.time - group[0].time > span or stop.jumps != group[-1].jumps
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
