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

# r is level if it stays within this, and its errors, over a factor of 4 in k. That counts only well
# past the coupling that could pull the phases together: a grid is flat for long before it rises.
_LEVEL, _ERRORS, _LEVEL_POINTS, _WELL_PAST = 0.01, 4, 9, 4

# No more couplings are added once they have taken, for each realization, this many edge updates
# and also this many times the work of the first ones.
_WORK, _WORK_RATIO = 5e11, 8

Simulator = Callable[[Tensor, Simulation], Simulation]
"""Runs further couplings, given the latest runs."""


def follow_rise(problem: Problem, run: Simulation, simulate: Simulator) -> tuple[Simulation, str]:
    """Add larger couplings to a problem's `run`. Give all the runs, and why the sweep ended."""
    latest, first_count, first_work = run, run.k.shape[-1], _work(problem, run)
    allowed = max(_WORK * problem.batch.realizations, _WORK_RATIO * first_work)
    while not bool((run.r[..., -1] >= GOAL).all()):
        if _has_levelled(problem, run):
            return run, LEVELLED
        if (
            _work(problem, run) - first_work > allowed
            or run.k.shape[-1] >= first_count + _MOST_ADDED
        ):
            return run, CAPPED
        lowest = float(run.r[..., -1].min())
        count = _FEW if lowest >= _HALFWAY else _MANY
        factors = (
            torch.arange(1.0, count + 1, device=run.k.device).double() / _PER_DOUBLING
        ).exp2()
        k = run.k[..., -1:] * factors
        log_stage(f"r is {lowest:.2f}: adding {count} couplings, up to k = {float(k.max()):.3g}")
        latest = simulate(k, latest)
        run = merging.joined(run, latest)
    return run, REACHED


def _has_levelled(problem: Problem, run: Simulation) -> bool:
    r, error, k = (x[..., -_LEVEL_POINTS:] for x in (run.r, run.r_error, run.k.expand_as(run.r)))
    is_done = (r[..., -1] >= GOAL).flatten()
    is_flat = (r.amax(-1) - r.amin(-1) <= _LEVEL + _ERRORS * median(error)).flatten()
    if not bool((is_done | is_flat).all()):
        return False
    matrix, noise = matrix_of(problem.net), float(problem.parts["noise"].max())
    omega = problem.omega.expand(len(is_done), -1)
    for index in (~is_done).nonzero()[:, 0].tolist():
        settled = settling_coupling(matrix.block(index), omega[index], noise)
        if k[..., -1].flatten()[index] < _WELL_PAST * settled:
            return False
    return True


def _work(problem: Problem, run: Simulation) -> float:
    """Give the edge updates that the runs took."""
    stage = {
        name: float(scheme.stage_work(matrix_of(problem.net)).mean())
        for name, scheme in SCHEMES.items()
    }
    products = run.products.flatten().tolist()
    return sum(count * stage[name] for count, name in zip(products, run.method.flat, strict=True))
