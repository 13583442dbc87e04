"""A sweep that follows the whole rise of r."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchkura.base.progress import log_stage
from torchkura.dynamics import Simulation
from torchkura.dynamics.schemes import SCHEMES
from torchkura.linalg.statistics import median
from torchkura.locking.scale import settling_coupling
from torchkura.model.problem import Problem
from torchkura.network import matrix_of
from torchkura.workflows import merging

GOAL = 0.9
"""The r at which the rise counts as complete."""

REACHED, LEVELLED, CAPPED = "r passed 0.9", "r levelled off", "it reached its cap on work"

_PER_DOUBLING = 4  # couplings
_FEW, _MANY, _HALFWAY = 8, 16, 0.5  # couplings added at a time: many while r is below halfway
_MOST_ADDED = 80  # a factor of a million in k

# r is level if it stays within this, and its errors, over two doublings of k. That counts only well
# past the coupling that could pull the phases together: a grid is flat for long before it rises.
_LEVEL, _ERRORS, _LEVEL_DOUBLINGS, _WELL_PAST = 0.01, 4, 2, 4

# A run that is locked by then is caught in a twisted state, and its r only tends to a limit. One
# coupling to each doubling shows that.
_LOCKED, _LOCKED_DOUBLINGS = 1e-3, 4  # the most metastability, and the doublings added at a time

# No more couplings are added once they have taken, for each realization, this many edge updates
# and also this many times the work of the first ones.
_WORK, _WORK_RATIO = 5e11, 8

Simulator = Callable[[Tensor, Simulation], Simulation]
"""Runs further couplings, given the latest runs."""


def follow_rise(problem: Problem, run: Simulation, simulate: Simulator) -> tuple[Simulation, str]:
    """Add larger couplings to a problem's `run`. Give all the runs, and why the sweep ended."""
    latest, first_count, first_work = run, run.k.shape[-1], _work(problem, run)
    allowed = max(_WORK * problem.batch.realizations, _WORK_RATIO * first_work)
    per_doubling = _PER_DOUBLING
    while bool((is_low := run.r[..., -1] < GOAL).any()):
        is_level = _is_level(run, _LEVEL_DOUBLINGS * per_doubling + 1)[is_low].all()
        is_locked = (run.stationary & (run.metastability < _LOCKED))[..., -1][is_low].all()
        is_well_past = bool(is_level | is_locked) and _is_well_past(problem, run, is_low)
        if is_well_past and is_level:
            return run, LEVELLED
        if (
            _work(problem, run) - first_work > allowed
            or run.k.shape[-1] >= first_count + _MOST_ADDED
        ):
            return run, CAPPED
        lowest = float(run.r[..., -1].min())
        if is_well_past:
            count, per_doubling = _LOCKED_DOUBLINGS, 1
        else:
            count, per_doubling = _FEW if lowest >= _HALFWAY else _MANY, _PER_DOUBLING
        doublings = torch.arange(1.0, count + 1, device=run.k.device).double() / per_doubling
        k = run.k[..., -1:] * doublings.exp2()
        log_stage(f"r is {lowest:.2f}: adding {count} couplings, up to k = {float(k.max()):.3g}")
        latest = simulate(k, latest)
        run = merging.joined(run, latest)
    return run, REACHED


def _is_level(run: Simulation, points: int) -> Tensor:
    """Tell for each realization whether r is level over the last few couplings."""
    r, error = run.r[..., -points:], run.r_error[..., -points:]
    return r.amax(-1) - r.amin(-1) <= _LEVEL + _ERRORS * median(error)


def _is_well_past(problem: Problem, run: Simulation, chosen: Tensor) -> bool:
    """Tell whether the sweep is well past the settling coupling of the chosen realizations."""
    matrix, noise = matrix_of(problem.net), float(problem.parts["noise"].max())
    omega = problem.omega.expand(chosen.numel(), -1)
    k = run.k.expand_as(run.r)[..., -1].flatten()
    return all(
        k[index] >= _WELL_PAST * settling_coupling(matrix.block(index), omega[index], noise)
        for index in chosen.flatten().nonzero()[:, 0].tolist()
    )


def _work(problem: Problem, run: Simulation) -> float:
    """Give the edge updates that the runs took."""
    stage = {
        name: float(scheme.stage_work(matrix_of(problem.net)).mean())
        for name, scheme in SCHEMES.items()
    }
    products = run.products.flatten().tolist()
    return sum(count * stage[name] for count, name in zip(products, run.method.flat, strict=True))
