"""The theories' curves along a sweep. One that fails costs only its own points."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchkura import stability, theory
from torchkura.base.errors import ConvergenceError, collecting, warn
from torchkura.frequencies import FrequencyDistribution
from torchkura.model.problem import Problem
from torchkura.theory.phase_resolved import DOUBT

_BACKGROUND = 0.1  # an estimate of r below this says only that there is no cluster


def papers_theories(problem: Problem, g: FrequencyDistribution) -> dict[str, Tensor]:
    """Give r by TAT, FDA, PT and MF."""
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
            curves[name] = _where_converged(found.theory, found.r, found.converged)
        except ValueError as reason:
            warn(f"{name.upper()} is left out: {reason}")
    return curves


def phase_resolved(problem: Problem) -> theory.PhaseResolved:
    """Solve PRT, and warn where an estimate that matters stands in for a solution."""
    noise, lag = problem.parts["noise"], problem.parts.common_lag
    with collecting() as notes:
        found = theory.phase_resolved(
            problem.net, problem.omega, problem.batch.given_k, noise=noise, lag=lag
        )
    doubts = [note for note in notes if note.endswith(DOUBT)]
    for doubt in doubts:
        warn(doubt)
    is_estimate = found.residual > found.settings["tol"] if doubts else ~found.converged
    if count := int((is_estimate & (found.r > _BACKGROUND)).sum()):
        warn(f"PRT is only an estimate at {count} coupling(s): no solution has one frequency")
    return found


def fluctuations(problem: Problem, g: FrequencyDistribution) -> tuple[Tensor, Tensor | None]:
    """Give the growth rate and the corrected threshold."""
    mode = stability.leading_mode(problem.net, problem.omega, problem.batch.given_k, strict=False)
    growth = _where_converged("the growth rate", mode.value.real, mode.converged)
    try:
        return growth, stability.corrected_critical_coupling(problem.net, problem.omega, g)
    except (ConvergenceError, ValueError) as reason:
        warn(f"the corrected threshold is left out: {reason}")
        return growth, None


def _where_converged(what: str, value: Tensor, converged: Tensor) -> Tensor:
    if failed := int((~converged).sum()):
        warn(f"{what} did not converge at {failed} coupling(s), and is NaN there")
    return value.masked_fill(~converged, torch.nan)
