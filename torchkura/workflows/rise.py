"""A sweep that follows the whole rise of r."""

import math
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
_FEW, _MANY, _HALFWAY = 2, 4, 0.5  # doublings added at a time: many while r is below halfway
_MOST_DOUBLINGS = 20  # a factor of a million in k

# r is level if it stays within this, and its errors, over a factor of 4 in k. That counts only well
# past the coupling that could pull the phases together: a grid is flat for long before it rises.
_LEVEL, _ERRORS, _LEVEL_FACTOR, _WELL_PAST = 0.01, 4, 4, 4

_LOCKED = 1e-3  # the most metastability of a locked run
_ROUNDING = 1e-6

# No more couplings are added once they have taken, for each realization, this many edge updates
# and also this many times the work of the first ones.
_WORK, _WORK_RATIO = 5e11, 8

Simulator = Callable[[Tensor, Simulation], Simulation]
"""Runs further couplings, given the latest runs."""


def follow_rise(problem: Problem, run: Simulation, simulate: Simulator) -> tuple[Simulation, str]:
    """Add larger couplings to a problem's `run`. Give all the runs, and why the sweep ended."""
    latest, first_work, doublings = run, _work(problem, run), 0.0
    allowed = max(_WORK * problem.batch.realizations, _WORK_RATIO * first_work)
    while bool((is_low := run.r[..., -1] < GOAL).any()):
        is_level = bool(_is_level(run)[is_low].all())
        is_locked = bool((run.stationary & (run.metastability < _LOCKED))[..., -1][is_low].all())
        to_go = _doublings_to_go(problem, run, is_low) if is_level or is_locked else math.inf
        if is_level and to_go <= 0:
            return run, LEVELLED
        if _work(problem, run) - first_work > allowed or doublings >= _MOST_DOUBLINGS:
            return run, CAPPED
        lowest = float(run.r[..., -1].min())
        added = _further(_FEW if lowest >= _HALFWAY else _MANY, to_go if is_locked else math.inf)
        k = run.k[..., -1:] * run.k.new_tensor(added).exp2()
        log_stage(
            f"r is {lowest:.2f}: adding {len(added)} couplings, up to k = {float(k.max()):.3g}"
        )
        latest, doublings = simulate(k, latest), doublings + added[-1]
        run = merging.joined(run, latest)
    return run, REACHED


def _further(reach: int, sparse_from: float) -> list[float]:
    """Give the next couplings, in doublings of the last one.

    A run that is locked well past the settling coupling, and still has a low r, is caught in a
    twisted state. Its r only tends to a limit, which one coupling to each doubling shows.
    """
    added = [0.0]
    while added[-1] < reach:
        added.append(added[-1] + (1 if added[-1] >= sparse_from else 1 / _PER_DOUBLING))
    return added[1:]


def _is_level(run: Simulation) -> Tensor:
    """Tell for each realization whether r is level over the last couplings."""
    k = run.k.reshape(-1, run.k.shape[-1])[0]
    is_last = _LEVEL_FACTOR * k >= (1 - _ROUNDING) * k[-1]
    r, error = run.r[..., is_last], run.r_error[..., is_last]
    return r.amax(-1) - r.amin(-1) <= _LEVEL + _ERRORS * median(error)


def _doublings_to_go(problem: Problem, run: Simulation, chosen: Tensor) -> float:
    """Give how far the sweep is from being well past the settling coupling of some realizations."""
    matrix, noise = matrix_of(problem.net), float(problem.parts["noise"].max())
    omega = problem.omega.expand(chosen.numel(), -1)
    k = run.k.expand_as(run.r)[..., -1].flatten()
    ratios = [
        _WELL_PAST * settling_coupling(matrix.block(index), omega[index], noise) / k[index]
        for index in chosen.flatten().nonzero()[:, 0].tolist()
    ]
    return float(torch.stack(ratios).max().log2())


def _work(problem: Problem, run: Simulation) -> float:
    """Give the edge updates that the runs took."""
    stage = {
        name: float(scheme.stage_work(matrix_of(problem.net)).mean())
        for name, scheme in SCHEMES.items()
    }
    products = run.products.flatten().tolist()
    return sum(count * stage[name] for count, name in zip(products, run.method.flat, strict=True))
