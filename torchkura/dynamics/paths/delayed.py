"""A trajectory with delays, whose steps must all be equal."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.history import on_steps, reach_of, require_history
from torchkura.dynamics.model import Model
from torchkura.dynamics.paths.fixed import FixedSteps
from torchkura.dynamics.paths.schedule import TIMES_ROUNDING, steps_between
from torchkura.linalg.interpolation import TAPS, stencil

_MOST_EXTRA = 4  # times as many steps as are needed, that are worth taking to land on every time


def solve_with_delays(fixed: FixedSteps, model: Model) -> Tensor:
    """Give the unwrapped phases `(T, B, N, C)`. Times between two steps are interpolated."""
    course = fixed.course
    if not (span := course.elapsed[-1]):
        return course.start[None].to(model.dtype)
    samples = 1 if course.samples is None else len(course.samples)
    count, lands = _step_count(course.elapsed, samples, fixed.dt)
    flow = on_steps(course.flow, torch.full_like(course.flow.centre, span / count))
    require_history(flow, together=flow.omega.shape[-1], kept=0)
    course = replace(course, flow=flow, past=model.past_for(reach_of(flow)))

    def phases_after(steps: np.ndarray) -> Tensor:
        own = replace(course, times=steps * (span / count), origin=course.origin + course.times[0])
        return replace(fixed, course=own, dt=span / count).solve()

    places = course.elapsed / span * count
    if lands:
        return phases_after(places.round())
    first, shares = stencil(torch.from_numpy(places), count + 1)
    needed, which = np.unique(first.numpy()[:, None] + np.arange(TAPS), return_inverse=True)
    phases, rows = phases_after(needed), torch.from_numpy(which).view(-1, TAPS)
    rows, shares = rows.to(phases.device), shares.to(phases.device)
    total = sum(shares[:, i, None, None, None] * phases[rows[:, i]] for i in range(TAPS))
    return torch.as_tensor(total).to(phases.dtype)


def _step_count(elapsed: np.ndarray, samples: int, dt: float) -> tuple[int, bool]:
    """Count equal steps that land on each change of the drive, and say if they hit all times."""
    needed = int(steps_between(elapsed[[0, -1]], dt)[0])
    most, shares = _MOST_EXTRA * max(needed, len(elapsed), samples), elapsed / elapsed[-1]

    def misses(count: int) -> np.ndarray:
        nearest = (shares * count).round() / count
        return shares[np.abs(shares - nearest) > 2 * TIMES_ROUNDING]

    def multiple_of(parts: int, least: int) -> int:
        return parts * math.ceil(least / parts)

    parts = samples
    while parts <= most and len(missed := misses(parts)):
        finer = math.lcm(parts, Fraction(missed[0]).limit_denominator(most).denominator)
        parts = finer if finer > parts else most + 1
    if parts <= most and (np.diff((shares * parts).round()) > 0).all():
        return multiple_of(parts, needed), True
    return multiple_of(samples, max(needed, TAPS)), False
