"""A trajectory by torchdiffeq's adaptive methods, or with its adjoint, in short spans of time.

Phases are wrapped between spans, so that float32 keeps its resolution. The adjoint also restarts
there: run backwards, a contracting flow magnifies errors by e^(stiffness·span).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import torch
import torchdiffeq
from torch import Tensor

from torchkura.base.arguments import as_float
from torchkura.dynamics.backends.loop import Loop, driven_by
from torchkura.dynamics.flow import Flow, whole_turns
from torchkura.dynamics.grid import steps_between
from torchkura.linalg.krylov import TINY

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")

_ATOL = {torch.float32: 1e-6, torch.float64: 1e-10}
_SPAN_TURN = {torch.float32: 8, torch.float64: 1000}  # radians that a phase may gain in a span
_SPAN_GROWTH = 4  # e-folds by which the adjoint may magnify an error in a span
_FIRST_TURN, _LONGEST_FIRST_STEP = 0.1, 1e9  # radians in the first trial step; a time


class _Stop(NamedTuple):
    """A time at which the solver lands, and whether the caller asked for it."""

    time: float
    wanted: bool


@dataclass(frozen=True)
class SpanSolver:
    """A flow, and the arguments for `odeint`. `dt` is None if the method is adaptive."""

    flow: Flow
    arguments: dict[str, Any]
    dt: float | None
    adjoint: bool

    @classmethod
    def adaptive(cls, flow: Flow, method: str, atol: float | None, adjoint: bool) -> "SpanSolver":
        """Hold the error of each step below `atol` on every node."""
        atol = _ATOL[flow.omega.dtype] if atol is None else as_float("atol", atol, sign="positive")
        first_step = min(_FIRST_TURN / top_speed(flow), _LONGEST_FIRST_STEP)
        options = {"norm": _largest, "first_step": first_step}
        arguments = {"method": method, "rtol": 0.0, "atol": atol, "options": options}
        if adjoint:
            arguments |= {"adjoint_rtol": atol, "adjoint_options": {"norm": _largest_of_all}}
        return cls(flow, arguments, None, adjoint)

    @classmethod
    def fixed_adjoint(cls, flow: Flow, method: str, dt: float) -> "SpanSolver":
        """Take equal steps in each interval, forwards and then backwards."""
        return cls(flow, driven_by(partial(_equal_steps, method, dt)), dt, True)

    def solve(self, start: Tensor, times: Tensor) -> Tensor:
        """Give the unwrapped phases `(T, B, N, C)` at `times`, which begin with 0."""
        dtype, span = self.flow.omega.dtype, self._span()
        winding = math.tau * whole_turns(start)
        theta, outputs = (start - winding).to(dtype).contiguous(), [start[None].to(dtype)]
        for stops in _grouped(_stops(times, span, self.dt or span), span):
            grid = torch.tensor(
                [stop.time for stop in stops], dtype=torch.float64, device=start.device
            )
            path = self._across(theta, grid - grid[0])

            wanted = [i for i, stop in enumerate(stops) if stop.wanted and i > 0]
            rotation = self.flow.centre * grid[wanted, None, None, None]
            outputs.append((path[wanted] + (winding + rotation)).to(dtype))
            extra = math.tau * whole_turns(path[-1].double())
            theta, winding = (path[-1] - extra).to(dtype), winding + extra
        return torch.cat(outputs)

    def _span(self) -> float:
        span = _SPAN_TURN[self.flow.omega.dtype] / top_speed(self.flow)
        return min(span, _SPAN_GROWTH / _stiffness(self.flow)) if self.adjoint else span

    def _across(self, theta: Tensor, grid: Tensor) -> Tensor:
        arguments = dict(self.arguments)
        if self.dt is None:  # land on each time rather than interpolate
            arguments["options"] = arguments["options"] | {"step_t": grid[1:]}
        if not self.adjoint:
            return torchdiffeq.odeint(self.flow, theta, grid, **arguments)
        parameters = [tensor for tensor in self.flow.tensors if tensor.requires_grad]
        return torchdiffeq.odeint_adjoint(
            self.flow, theta, grid, adjoint_params=parameters, **arguments
        )


def top_speed(flow: Flow) -> float:
    """Give a rate that no phase of any run exceeds, and no disturbance."""
    return float(flow.omega.detach().abs().max()) + _stiffness(flow)


@torch.no_grad()
def _stiffness(flow: Flow) -> float:
    k = flow.k_cos.abs() if flow.k_sin is None else torch.hypot(flow.k_cos, flow.k_sin)
    hub = flow.matrix.magnitudes().row_sums().amax(1, keepdim=True)
    return float(2 * (k * hub).max()) + TINY


def _stops(times: Tensor, span: float, dt: float) -> Iterator[_Stop]:
    """Give the caller's times, and others between them, whole steps and at most a span apart."""
    yield _Stop(0.0, wanted=True)
    intervals = zip(pairwise(times.tolist()), steps_between(times, dt).tolist(), strict=True)
    for (begin, end), steps in intervals:
        step = (end - begin) / steps
        steps_in_span = int(max(1, min(span / step, steps)))
        for taken in range(steps_in_span, steps, steps_in_span):
            yield _Stop(begin + taken * step, wanted=False)
        yield _Stop(end, wanted=True)


def _grouped(stops: Iterator[_Stop], span: float) -> Iterator[list[_Stop]]:
    """Gather stops into spans. Each begins with the last stop of the one before."""
    group = [next(stops)]
    for stop in stops:
        if len(group) > 1 and stop.time - group[0].time > span:
            yield group
            group = [group[-1]]
        group.append(stop)
    if len(group) > 1:
        yield group


def _equal_steps(method: str, dt: float, loop: Loop, times: Tensor) -> Tensor:
    step, times, states = loop.step_of(method), times.cpu(), [loop.y0]
    for length, count in zip(times.diff().tolist(), steps_between(times, dt).tolist(), strict=True):
        state = states[-1]
        for _ in range(count):
            state = step(state, length / count)
        states.append(state)
    return torch.stack(states)


def _largest(error: Tensor) -> Tensor:
    """The max norm. torchdiffeq's default, an RMS over the whole batch, would hide a bad node."""
    return error.abs().max()


def _largest_of_all(errors: tuple[Tensor, ...]) -> Tensor:
    return torch.stack([_largest(error) for error in errors]).max()
