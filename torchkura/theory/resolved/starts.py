"""Where the search for a solution begins: at full synchrony, at one peak of ω, or at a driver."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchkura.base import devices, threads
from torchkura.base.memory import WORKSPACE
from torchkura.linalg.iterated import for_iterations
from torchkura.linalg.krylov import dot, norm
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.theory.resolved.doubts import incoherence_is_unstable
from torchkura.theory.resolved.equations import Equations
from torchkura.theory.resolved.iteration import Solution
from torchkura.theory.resolved.solver import ease_in, solve

# A pattern has died out when its r is below half that of random phases, and below this.
# Without noise, the few nodes whose frequency is almost Ω would otherwise linger for ever.
_HIGHEST_FLOOR, _NOISY_FLOOR = 0.02, 1e-3
_VECTORS = 30  # complex values for each node of a run, while it is solved
_CACHED_BYTES, _FEWEST_TOGETHER = 2**19, 8  # of one such value for the runs of a chunk; runs
_SLICES = 16  # of ω, each of equal weight
_DENSER = 1.5  # than the middle slices: a peak
_FEW_NODES = 50
_STRONG_LAG = 0.3  # its tangent
_BACKGROUND = 0.15  # an r that a few nodes of nearly equal frequency can hold up
_ENTRAINED = 0.9  # of the r without a driver: a driver that holds this much sets the frequency


def search(
    equations: Equations, inside: Tensor, tol: float, max_iter: int
) -> tuple[Solution, Equations]:
    """Solve for the nodes `inside`. Also give the equations with the drivers that took over."""
    equations = replace(equations, matrix=for_iterations(equations.matrix))
    start = inside.to(torch.complex128).expand_as(equations.omega)
    pulled = equations.omega + equations.field(start).imag  # a lag slows the cluster
    frequency = weighted_quantiles(pulled.mT, (equations.weight * inside).mT, [0.5])[0][:, None]
    solution = _in_chunks(equations, start, frequency, tol, max_iter)

    if bool((retry := _may_have_overshot(equations, solution, start)).any()):
        eased = _in_chunks(equations, start * retry, frequency, tol, max_iter, gently=True)
        is_found = (eased.residual <= tol) & ~_has_no_cluster(eased)
        solution.take(slice(None), eased, retry & is_found)

    # Between two peaks of ω the pattern may die out, while either peak could lock by itself.
    peak_frequency, is_apart = _highest_peak(equations)
    if bool((retry := is_apart & _has_no_cluster(solution)).any()):
        near = (equations.omega - peak_frequency).abs() < peak_frequency.abs()
        alone = _in_chunks(equations, start * (near & retry), peak_frequency, tol, max_iter)
        solution.take(slice(None), alone, retry)

    if bool((retry := _may_have_lost_the_cluster(equations, solution, tol)).any()):
        again = _in_chunks(equations, start * retry, frequency, tol, max_iter, exact_frequency=True)
        is_solved = (again.residual <= tol) & (solution.residual > tol) & ~_has_no_cluster(again)
        is_higher = _r(equations, again) > _r(equations, solution) + _BACKGROUND / 2
        solution.take(slice(None), again, retry & (is_solved | is_higher))

    drivers = _strongest_drivers(equations, inside)
    if not bool(drivers.any()):
        return solution, equations
    driven = replace(equations, drivers=drivers)
    led = _in_chunks(driven, start * ~driven.is_free, driven.driving_frequency(), tol, max_iter)
    holds = dot(equations.weight, led.m).abs() > _ENTRAINED * solution.mean_r
    takes_over = (led.residual <= tol) & holds & ~driven.is_free
    solution.take(slice(None), led, takes_over)
    return solution, replace(equations, drivers=drivers & takes_over)


def wrongly_incoherent(equations: Equations, solution: Solution) -> Tensor:
    """Tell where the pattern has died out, although incoherence is unstable."""
    found = _has_no_cluster(solution)
    if len(columns := found.any(0)[0].nonzero()[:, 0]):
        found[..., columns] &= incoherence_is_unstable(equations.select(columns))
    return found


def _has_no_cluster(solution: Solution) -> Tensor:
    return (solution.m == 0).all(1, keepdim=True)


def _may_have_lost_the_cluster(equations: Equations, solution: Solution, tol: float) -> Tensor:
    """Tell where a lag may have made Ω and r swing against each other, or r die out."""
    has_lag = equations.coupling.imag.abs() > _STRONG_LAG * equations.coupling.real.abs()
    has_lag &= equations.coupling.real > 0  # a coupling that repels has no cluster to lose
    is_doubtful = (solution.residual > tol) | (_r(equations, solution) < _BACKGROUND)
    return (has_lag & is_doubtful) | wrongly_incoherent(equations, solution)


def _r(equations: Equations, solution: Solution) -> Tensor:
    return dot(equations.weight, solution.m).abs()


def _may_have_overshot(equations: Equations, solution: Solution, start: Tensor) -> Tensor:
    """Tell where some node drifts, although all might lock, or so few that each one matters."""
    detuning, is_inside = (equations.omega - solution.frequency).abs(), start != 0
    drifts = (equations.field(solution.m).abs() < detuning) & is_inside
    strongest_field = equations.coupling.abs() * equations.matrix.magnitudes().row_sums()
    lowest = (equations.omega - strongest_field).where(is_inside, -torch.inf).amax(1, keepdim=True)
    highest = (equations.omega + strongest_field).where(is_inside, torch.inf).amin(1, keepdim=True)
    return drifts.any(1, keepdim=True) & ((lowest <= highest) | (start.shape[1] <= _FEW_NODES))


def _highest_peak(equations: Equations) -> tuple[Tensor, Tensor]:
    """Give the frequency at which ω is densest, and whether that is well apart from the median."""
    levels = [i / _SLICES for i in range(_SLICES + 1)]
    edges = weighted_quantiles(equations.omega.mT, equations.weight.mT, levels).movedim(0, 1)
    widths = edges.diff(dim=1)
    narrowest, place = widths.min(1, keepdim=True)
    middle = widths[:, _SLICES // 2 - 1 : _SLICES // 2 + 1].mean(1, keepdim=True)
    return edges.gather(1, place) + narrowest / 2, _DENSER * narrowest < middle


def _strongest_drivers(equations: Equations, inside: Tensor) -> Tensor:
    """Find the heaviest node with neither inputs nor noise, and any others of its frequency."""
    has_inputs = equations.matrix.magnitudes().row_sums() > 0
    sources = (inside & ~has_inputs & (equations.coupling != 0)).expand_as(equations.omega)
    if equations.noise is not None:
        sources = sources & (equations.noise == 0)
    heaviest = (equations.weight * sources).argmax(1, keepdim=True)
    return sources & (equations.omega == equations.omega.gather(1, heaviest))


def _in_chunks(
    equations: Equations,
    m: Tensor,
    frequency: Tensor,
    tol: float,
    max_iter: int,
    gently: bool = False,
    exact_frequency: bool = False,
) -> Solution:
    floor = (norm(equations.weight) / 2).clamp(max=_HIGHEST_FLOOR).expand_as(frequency)
    if equations.noise is not None:
        floor = floor.masked_fill((equations.noise > 0).all(1, keepdim=True), _NOISY_FLOOR)

    def solve_some(columns: Tensor) -> Solution:
        own, start = equations.select(columns), (m[..., columns], frequency[..., columns])
        start = ease_in(own, *start) if gently else start
        return solve(own, *start, floor[..., columns], tol, max_iter, exact_frequency)

    # A run that starts from m = 0 stays there.
    started, zero = (m != 0).any(1).any(0).nonzero()[:, 0], torch.zeros_like(frequency)
    whole = Solution(torch.zeros_like(m), frequency.clone(), zero, zero.clone())
    groups = started.split(_columns_together(m)) if len(started) else ()
    parts = threads.in_parallel([partial(solve_some, columns) for columns in groups])
    for columns, part in zip(groups, parts, strict=True):
        whole.take(columns, part, torch.ones_like(part.residual, dtype=torch.bool))
    return whole


def _columns_together(m: Tensor) -> int:
    """Give as many as fit the workspace. A CPU is faster with fewer, which stay in its cache."""
    bytes_each = m[..., 0].nbytes
    fitting = max(WORKSPACE // (_VECTORS * bytes_each), 1)
    if not devices.is_host(m.device):
        return fitting
    return min(fitting, max(_CACHED_BYTES // bytes_each, _FEWEST_TOGETHER))
