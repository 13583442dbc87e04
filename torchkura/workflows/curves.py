"""The theories' curves along a sweep. One that fails costs only its own points."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura import stability, theory
from torchkura.base.arguments import plain
from torchkura.base.batch import Batch
from torchkura.base.errors import ConvergenceError, Note, collecting, pass_on, warn
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.krylov import TINY
from torchkura.model.dynamics import Dynamics
from torchkura.model.probing import random_phases
from torchkura.model.problem import Problem
from torchkura.network import batch_of, matrix_of, shares
from torchkura.theory.ott_antonsen import PhasorEquations, fastest_rate
from torchkura.workflows import merging

_BACKGROUND = 0.1  # an estimate of r below this says only that there is no cluster

# The Ott–Antonsen equations start from this |z|, and take steps of this turn. A window lasts this
# many times 1/Δ and the longest delay, within the limit on all the steps.
_OA_START, _OA_TURN, _OA_WINDOW = 0.05, 0.2, 8
_OA_SAMPLES, _OA_WINDOWS, _OA_MOST_STEPS = 32, 16, 2**14
_OA_CHANGE = 0.002  # in r between two windows; a tenth of that while r is still near its start


class Curve(NamedTuple):
    """What a sweep keeps of a theory's `Prediction`. The field of each node is left out."""

    theory: str
    r: Tensor
    converged: Tensor


def papers_theories(problem: Problem, g: FrequencyDistribution) -> dict[str, Curve]:
    """Solve TAT, FDA, PT and MF."""
    net, omega, k = problem.net, problem.omega, problem.batch.given_k
    solvers: dict[str, Callable[[], theory.Prediction]] = {
        "tat": lambda: theory.time_averaged(net, omega, k, strict=False),
        "fda": lambda: theory.frequency_distribution(net, g, k, strict=False),
        "mf": lambda: theory.mean_field(net, g, k, strict=False),
        "pt": lambda: theory.perturbation(net, g, k),
    }
    curves = {}
    for name, solve in solvers.items():
        try:
            found = solve()
            curves[name] = Curve(found.theory, found.r, found.converged)
        except ValueError as reason:
            warn("theory_left_out", f"{name.upper()} is left out: {reason}", theory=name)
    return curves


def papers_curves(pieces: list[dict[str, Curve]], order: Tensor | None) -> dict[str, Tensor]:
    """Give r by each of those theories, from their solutions for the pieces of a sweep."""
    curves = {}
    for name in pieces[0]:
        if all(name in piece for piece in pieces):
            own = [piece[name] for piece in pieces]
            r = torch.cat([curve.r for curve in own], -1)
            converged = torch.cat([curve.converged for curve in own], -1)
            curves[name] = _where_converged(own[0].theory, name, r, converged)
    return curves if order is None else {name: r[order] for name, r in curves.items()}


def phase_resolved(problem: Problem) -> tuple[theory.PhaseResolved, list[Note]]:
    """Solve PRT. Also give its reasons, if any, not to believe a solution that it has found."""
    dynamics = Dynamics(**problem.parts.arguments())
    with collecting() as notes:
        found = theory.phase_resolved(
            problem.net, problem.omega, problem.batch.given_k, dynamics=dynamics
        )
    return found, [note for note in notes if note.code != "no_single_frequency"]


def whole_phase_resolved(
    problem: Problem, pieces: list[tuple[theory.PhaseResolved, list[Note]]], order: Tensor | None
) -> theory.PhaseResolved:
    """Join the pieces of a sweep. Warn where an estimate that matters stands in for a solution."""
    if len(pieces) > 1 and any(doubts for _, doubts in pieces):
        # Solve it afresh, so that each doubt is told once, for all the runs.
        pieces, order = [phase_resolved(problem)], None
    found = reduce(merging.end_to_end, [piece for piece, _ in pieces])
    found = found if order is None else merging.in_order(found, order)
    pass_on(doubts := pieces[0][1])
    is_estimate = found.residual > found.settings["tol"] if doubts else ~found.converged
    if count := int((is_estimate & (found.r > _BACKGROUND)).sum()):
        warn(
            "estimate_only",
            "PRT, the phase-resolved theory, is only an estimate at $count of the couplings, "
            "where it finds no state in which one cluster turns at one frequency",
            theory="prt",
            count=count,
        )
    return found


def hysteresis(problem: Problem, g: FrequencyDistribution, continuation: bool) -> theory.Hysteresis:
    """Give the loop. Phases that are carried up the couplings and down again turn at the top."""
    k = problem.batch.given_k
    turns = continuation and bool((k[..., 0] < k.amax(-1)).all() & (k[..., -1] < k.amax(-1)).all())
    found = theory.hysteresis(
        problem.net,
        problem.omega,
        k,
        g=g,
        top=k.amax(-1) if turns else None,
        strict=False,
        inertia=problem.parts["inertia"],
    )
    names = "rising", "falling", "after_jump"
    branches = torch.stack([getattr(found, name) for name in names])
    branches = _where_converged("the theory of hysteresis", "hysteresis", branches, found.converged)
    return replace(found, **dict(zip(names, branches, strict=True)))


def ott_antonsen(problem: Problem, g: FrequencyDistribution) -> Tensor:
    """Give the mean |Z| of the Ott–Antonsen equations, from a small disturbance of incoherence."""
    net, k = problem.net, problem.batch.given_k
    octaves = k.abs().reshape(-1, k.shape[-1]).amax(0).clamp(min=TINY).log2()
    octaves = (octaves - octaves.max()).ceil()  # couplings within a factor of 2 share their steps
    r = torch.full(batch_of(net, k).shape, torch.nan, dtype=torch.float64, device=net.device)
    for octave in octaves.unique().tolist():
        r[..., octaves == octave] = _settled_order(
            problem, g, batch_of(net, k[..., octaves == octave])
        )
    return _where_converged("the Ott–Antonsen r", "oa", r, ~r.isnan())


def _settled_order(problem: Problem, g: FrequencyDistribution, batch: Batch) -> Tensor:
    """Average over windows until two agree. A run in which none do gets NaN."""
    matrix, parts = matrix_of(problem.net), problem.parts
    dt = _OA_TURN / fastest_rate(matrix, g, batch)
    length = max(_OA_WINDOW / plain(g.width), _OA_WINDOW * plain(parts["delay"].max()))
    stride = min(math.ceil(length / dt / _OA_SAMPLES), _OA_MOST_STEPS // _OA_SAMPLES // _OA_WINDOWS)
    like = batch.k.new_empty(batch.blocks, matrix.n, batch.columns, dtype=torch.float32)
    start = _OA_START * (1 / 2 + torch.exp(1j * random_phases(like)))
    equations, weight = PhasorEquations(matrix, g, batch, parts, start, dt), shares(matrix)
    r, found = torch.full_like(batch.k, torch.inf), torch.full_like(batch.k, torch.nan)
    for _ in range(_OA_WINDOWS):
        path = equations.advance(range(0, stride * _OA_SAMPLES + 1, stride))
        before, r = r, (weight * path[1:]).sum(-2, keepdim=True).abs().mean(0)
        allowed = torch.where(r > _OA_START, _OA_CHANGE, _OA_CHANGE / 10)
        has_settled = (r - before).abs() <= allowed
        found = r.where(has_settled, found)
        if bool(has_settled.all()):
            break
    return batch.per_run(found)


def fluctuations(problem: Problem, g: FrequencyDistribution) -> tuple[Tensor, Tensor | None]:
    """Give the growth rate and the corrected threshold."""
    mode = stability.leading_mode(problem.net, problem.omega, problem.batch.given_k, strict=False)
    growth = _where_converged("the growth rate", None, mode.value.real, mode.converged)
    try:
        return growth, stability.corrected_critical_coupling(problem.net, problem.omega, g)
    except (ConvergenceError, ValueError) as reason:
        warn("corrected_left_out", f"the corrected threshold is left out: {reason}")
        return growth, None


def _where_converged(what: str, theory: str | None, value: Tensor, converged: Tensor) -> Tensor:
    if failed := int((~converged).sum()):
        warn(
            "not_converged",
            f"{what} did not converge at $count of the couplings, and is NaN there",
            theory=theory,
            count=failed,
        )
    return value.masked_fill(~converged, torch.nan)
