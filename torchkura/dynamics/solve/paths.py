"""Phases at chosen times, with gradients: what `trajectory` and the layer have in common."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from types import MappingProxyType
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.arguments import needs_gradient
from torchkura.base.memory import require_memory
from torchkura.base.seeds import Seed
from torchkura.base.transforms import transforming
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.observe.observer import Observer, Snapshots
from torchkura.dynamics.plan.routes import ADAPTIVE_METHODS, Plan, plan
from torchkura.dynamics.plan.steps import step_of_path
from torchkura.dynamics.schemes import SCHEMES
from torchkura.dynamics.schemes.inertial import TABLE_ROWS
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve import memory
from torchkura.dynamics.solve.adaptive import SpanSolver
from torchkura.dynamics.solve.driver import advance
from torchkura.dynamics.solve.schedule import TIMES_ROUNDING, Schedule, Stops, steps_between
from torchkura.linalg.interpolation import STENCIL_SIZE, stencil
from torchkura.model.noise import first_counters, started_at
from torchkura.model.problem import Problem
from torchkura.model.system import System, split_turns

_COPIES = 3  # of the path, on its way to the caller's frame and shape
_WORKING_COPIES = 12  # of the phases, that any step holds at the least
_CHUNK_VALUES = 2**20  # step sizes, over all the runs, that the CPU kernel is given at a time
_TIMED_STEPS = 2**14  # in a chunk, where each stage has a time and a few numbers of its own
_FEW_SIZES = 4  # of steps, each of which has a table where a part needs equal ones
_MOST_EXTRA = 4  # times as many steps as are needed, that are worth taking to land on every time
_OBSERVED_VALUES = 2**22  # phases in a chunk, where a signal must see those of every step

Signal: TypeAlias = Callable[[Tensor, float, np.ndarray], Observer]
"""Makes an observer of equal steps from the first phases, the step, and the number of steps up to
each wanted time. Its result has a row for the start, and one for each of those times."""


class Path(NamedTuple):
    """The unwrapped phases `(T, B, N, C)`, and at the end the states that evolve beside them."""

    phases: Tensor
    states: Mapping[str, Tensor] = MappingProxyType({})


def integrate(
    problem: Problem,
    times: np.ndarray,
    request: Request,
    seed: Seed,
    centre: Tensor | None = None,
    signal: Signal | None = None,
) -> Path:
    """Solve a problem up to the last of the times, in a frame that turns at `centre` if given.

    With a `signal`, which needs a fixed-step method, the path holds that and not the phases.
    """
    assert problem.theta0 is not None
    elapsed, start = times - times[0], problem.batch.spread(problem.theta0)
    system = problem.system(float(elapsed[-1]), centre).select(slice(None))
    is_differentiated = needs_gradient(start, *system.inputs, *problem.parts.tensors)
    route = plan(system, request, is_differentiated)
    size = (_COPIES * len(times) + _WORKING_COPIES) * system.omega.nbytes
    require_memory(f"a trajectory of {len(times):,} times", size, system.omega.device)

    (method,) = route.methods
    if method in ADAPTIVE_METHODS:
        return Path(SpanSolver.adaptive(route, system, start, elapsed, request.atol).solve())
    dt, stage_counts = step_of_path(system, SCHEMES[method], request.dt)
    if route.gradients == "adjoint":
        return Path(SpanSolver.fixed_adjoint(route, system, start, elapsed, dt).solve())

    counters = torch.zeros(system.k.shape, dtype=torch.long, device=start.device)
    if system.is_random:
        counters = started_at(first_counters(problem.batch, seed), problem.start)
    steps = Steps.of(SCHEMES[method], stage_counts)

    def phases_at(system: System, elapsed: np.ndarray, dt: float) -> Path:
        schedule = Schedule.of(Stops.of(elapsed, system), dt)
        return _in_fixed_steps(
            route, system, start, counters, steps, schedule, is_differentiated, signal
        )

    if not system.needs_one_step and signal is None:
        system.require_memory(together=system.k.shape[-1], kept=0)
        return phases_at(system, elapsed, dt)
    if system.switches is not None:
        raise ValueError("a signal needs equal steps, and so does not cover switching")
    if not (span := elapsed[-1]):
        first_states = {name: x.initial_state(system) for name, x in system.evolving.items()}
        return Path(start[None].to(system.omega.dtype), first_states)

    # All the steps must be equal, so times that lie between two are interpolated.
    count, lands = _step_count(elapsed, max(system.timing.intervals, 1), dt)
    dt, places = span / count, elapsed / span * count
    system = system.with_step(torch.full_like(system.centre, dt))
    system.require_memory(together=system.k.shape[-1], kept=0)
    if lands:
        return phases_at(system, places.round() * dt, dt)
    first, shares = stencil(torch.from_numpy(places), count + 1)
    needed, which = np.unique(first.numpy()[:, None] + np.arange(STENCIL_SIZE), return_inverse=True)
    phases, states = phases_at(system, needed * dt, dt)
    around = phases[torch.from_numpy(which).view(-1, STENCIL_SIZE).to(phases.device)]
    between = (shares.to(phases.device)[..., None, None, None] * around).sum(1)
    return Path(between.to(phases.dtype), states)


def _in_fixed_steps(
    route: Plan,
    system: System,
    start: Tensor,
    counters: Tensor,
    steps: Steps,
    schedule: Schedule,
    is_differentiated: bool,
    signal: Signal | None,
) -> Path:
    theta, winding = split_turns(start, system.omega.dtype)
    state = State.of(system, steps.scheme, theta, counters, system.initial_states())
    stages, total = int(steps.stage_counts.max()), len(schedule)
    if is_differentiated and memory.is_worth_holding(system, total, stages):
        route = replace(route, gradients="autograd")
    length = _chunk_length(route, system, state, schedule, stages, is_differentiated)
    shares = steps.scheme.times(stages) if system.timing.reads_time else [0.0]
    path: Observer = Snapshots(system, start)
    if signal is not None:
        length = min(length, max(_OBSERVED_VALUES // theta.numel(), 1))
        memory.require_observed(system, total, is_differentiated)
        counts = schedule.counts.cumsum()[schedule.stops.wanted[1:]]
        path = signal(start, float(schedule.sizes[0]), counts)

    def chunks() -> Iterator[Steps]:
        for first in range(0, total, length):
            times, sizes, kept = schedule.chunk(first, length, shares, theta.device)
            own_sizes = times.sizes.to(theta.dtype)[:, None, None, None].expand(-1, *counters.shape)
            shown = kept if signal is None else range(len(sizes))
            yield steps._replace(sizes=own_sizes, shared_sizes=sizes, times=times, kept=shown)

    end, _ = advance(
        route, system, state, chunks(), [path], winding=winding, is_long=length < total
    )
    parts = system.evolving.items()
    states = {name: part.result(system, end.theta, end.memory[name]) for name, part in parts}
    return Path(path.result().to(theta.dtype), states)


def _chunk_length(
    route: Plan,
    system: System,
    state: State,
    schedule: Schedule,
    stages: int,
    is_differentiated: bool,
) -> int:
    """Choose the steps in a chunk, and refuse a backward pass that would not fit."""
    like, total = system.omega, len(schedule)
    length = max(_CHUNK_VALUES // (system.k.numel() if devices.is_host(like.device) else 1), 1)
    if system.timing.reads_time:
        length = max(min(length, _TIMED_STEPS) // system.timed_values, 1)
    if system.timing.is_tabulated:
        length = min(length, memory.chunk_length(total, stages * like.nbytes))
    if system.needs_equal_steps and len(np.unique(schedule.sizes)) > _FEW_SIZES:
        length = min(length, memory.chunk_length(total, TABLE_ROWS * like.numel() * 8))
    if transforming():
        memory.require_graph(system, total, stages, state.theta, *state.memory.values())
    elif is_differentiated or (system.has_functions and torch.is_grad_enabled()):
        if route.gradients == "kernel":
            length = memory.kernel_chunk_length(system, total, length, stages)
        elif not memory.is_worth_holding(system, total, stages):
            length = min(length, memory.replayed_chunk_length(system, total, stages))
    return length


def _step_count(elapsed: np.ndarray, intervals: int, dt: float) -> tuple[int, bool]:
    """Count equal steps that land between all the intervals, and say if they hit all the times."""
    needed = int(steps_between(elapsed[[0, -1]], dt)[0])
    most, shares = _MOST_EXTRA * max(needed, len(elapsed), intervals), elapsed / elapsed[-1]

    def misses(count: int) -> np.ndarray:
        nearest = (shares * count).round() / count
        return shares[np.abs(shares - nearest) > 2 * TIMES_ROUNDING]

    def multiple_of(parts: int, least: int) -> int:
        return parts * math.ceil(least / parts)

    parts = intervals
    while parts <= most and len(missed := misses(parts)):
        finer = math.lcm(parts, Fraction(missed[0]).limit_denominator(most).denominator)
        parts = finer if finer > parts else most + 1
    if parts <= most and (np.diff((shares * parts).round()) > 0).all():
        return multiple_of(parts, needed), True
    return multiple_of(intervals, max(needed, STENCIL_SIZE)), False
