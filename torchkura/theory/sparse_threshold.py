"""The onset at finite degrees, where the fluctuations of a few neighbours delay it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import as_scalar, double, needs_gradient
from torchkura.base.errors import require_converged, warn
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.frequencies.fluctuation import fluctuation_coefficients
from torchkura.frequencies.marginal import marginal_coupling
from torchkura.linalg import eigen
from torchkura.linalg.implicit import first_order
from torchkura.linalg.krylov import TINY, dot
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.model.assumptions import warn_if_signed
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    require_only,
    takes_keywords,
)
from torchkura.network import Network, as_network, matrix_of, per_network
from torchkura.network.workload import sparing_threads
from torchkura.spectral import checked_leading

LARGEST_SHIFT = 0.36
"""The ε beyond which the expansion is given up. It has about doubled the threshold by then."""

_LEAST_SPREAD = 0.05  # of the nodes that a pattern reaches: below it, the pattern is localized
_CYCLES, _PROBES = 0.01, 4  # the weight of short cycles that earns a warning; nodes that are tried

_ITERATES = 3
_ROUNDS, _ROUNDS_FOR_GRADIENTS = 50, 3  # the latter each bring the gradient ten times closer
_TOLERANCE = 1e-3  # of the damping, on which the threshold hardly depends
_EIGEN_TOLERANCE = 1e-8


class FirstPattern(NamedTuple):
    """The pattern of phases that sets in first. Its numbers are `(B, 1, 1)`."""

    eigenvalue: Tensor
    """Its Rayleigh quotient with A."""
    shift: Tensor
    """ε: to first order, the fluctuations raise its threshold by this share."""
    weight: Tensor
    """Each node's share in it, `(B, N, 1)`."""


@takes_keywords("noise")
@solver
@sparing_threads
def sparse_critical_coupling(
    net: Network,
    g: FrequencyDistribution,
    *,
    dynamics: Dynamics | None = None,
    **keywords: Any,
) -> Tensor:
    """Give the onset of synchronization with its first correction in 1/degree.

        k = ρ·k0/λ,   ρ = 1 + ε·ρ²,   ε = ⟨a·Σ_m A[n, m]² + b·Σ_m A[n, m]·A[m, n]⟩/λ²

    ρ is that equation's third iterate from 1. a and b follow from g and the noise.
    λ and the mean over the nodes belong to the pattern of
    phases for which k is least. This goes beyond the paper, and assumes a large network with few
    short cycles. It warns of lattices and grids, where it is too low, and of hubs, which leave no
    sharp onset.

    Args:
        net: One network or a batch, with any weights and directions.
        g: A symmetric distribution with one peak.
        dynamics: The rest of the model, as a `Dynamics`. It may have one noise for all the nodes.
        **keywords: Shorthand for its fields: `noise`.

    Returns:
        The coupling, `()` or `(R,)` in float64, with gradients to the weights, the width and the
        noise. It is NaN, with a warning, if ε exceeds 0.36, or if g is not covered.

    Example:
        >>> import torchkura as tk
        >>> net, g = tk.generators.regular(1000, 5, seed=0), tk.Gaussian()
        >>> k_sparse = tk.theory.sparse_critical_coupling(net, g)
        >>> round(float(k_sparse / tk.critical_coupling(net, g)), 2)
        1.5
    """
    g, device = as_distribution(g), as_network(net).device
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, ["noise"], "the threshold at finite degrees")
    noise = double(as_scalar("noise", dynamics.noise, sign="non-negative"), device)
    nothing = per_network(net, noise.new_full((matrix_of(net).blocks,), math.nan))
    if not (g.symmetric and g.unimodal):
        warn(
            "irregular_for_sparse",
            f"the threshold at finite degrees needs a symmetric g with one peak, and {g} is not",
        )
        return nothing
    if bool((coefficients := fluctuation_coefficients(g, noise)).isnan().any()):
        warn(
            "sharp_peak",
            f"the threshold has no expansion in 1/degree for {g}, whose peak is too sharp",
        )
        return nothing
    warn_if_signed(net)

    matrix, (a, b) = matrix_of(net), coefficients
    squares = matrix.with_values(matrix.values.double() ** 2)
    mutual = squares if matrix.symmetric else _mutual(matrix.sparse())
    loads = a * squares.values + b * mutual.values
    mode = _first_mode(net, matrix.with_values(loads).row_sums())
    exists = per_network(net, ((mode.eigenvalue > 0) & (mode.shift <= LARGEST_SHIFT))[:, 0, 0])
    if isinstance(matrix, SparseMatrix):
        load = matrix.with_values(loads * _saturation(matrix, squares, mode)).row_sums()
        mode = mode._replace(shift=_shift(load, mode.eigenvalue, mode.weight))
    eigenvalue, shift = (per_network(net, x[:, 0, 0]) for x in (mode.eigenvalue, mode.shift))
    if not bool(exists.all()):
        which = "this network" if net.realizations is None else f"{int((~exists).sum())} network(s)"
        warn(
            "degrees_too_small",
            f"the degrees of {which} are too small for an expansion in 1/degree, so the threshold "
            "at finite degrees is NaN; any onset lies far above k_c",
        )
    with torch.no_grad():
        _warn_of_hubs_and_cycles(matrix, mutual, mode, exists.reshape(-1, 1, 1))
    eigenvalue, shift = eigenvalue.where(exists, 1), shift.where(exists, 0)
    k0 = marginal_coupling(g, noise, torch.zeros_like(noise).detach())
    return (k0 / eigenvalue * _lateness(shift)[0]).where(exists, math.nan)


def _lateness(shift: Tensor) -> tuple[Tensor, Tensor]:
    """Give ρ, by which the onset comes late, and dρ/dε.

    The equation ρ = 1 + ε·ρ² has no root past ε = 1/4, where real networks still have an onset. So
    it is iterated only a few times, which keeps its series up to that power of ε.
    """
    factor, slope = torch.ones_like(shift), torch.zeros_like(shift)
    for _ in range(_ITERATES):
        factor, slope = 1 + shift * factor**2, factor**2 + 2 * shift * factor * slope
    return factor, slope


def _saturation(matrix: SparseMatrix, squares: Matrix, mode: FirstPattern) -> Tensor:
    """Give a factor on each entry's load, as the effect of a heavy edge levels off.

    ρ is that of equal weights, so the factor is 1 for an entry of the mean square weight. It is of
    second order in 1/degree, and is taken for the pattern and the coupling found without it.
    """
    ratio = _lateness(mode.shift.clamp(max=LARGEST_SHIFT))[0] / mode.eigenvalue.where(
        mode.eigenvalue > 0, 1
    )
    mean_square = squares.row_sums().sum(1, keepdim=True) / matrix.entry_counts()
    block = matrix.pattern.rows // matrix.n
    u_square, typical = ((x * ratio**2).flatten().index_select(0, block) for x in (1, mean_square))
    return ((1 + typical) / (1 + u_square * squares.values)).sqrt()


def _first_mode(net: Network, load: Tensor) -> FirstPattern:
    """Find the pattern with the least threshold.

    It is the leading eigenvector of A with each row divided by 1 + damping·load, for a damping that
    depends on the pattern in turn.
    """
    matrix = matrix_of(net)
    with torch.no_grad():
        _, right, left, _ = checked_leading(net)
    if not isinstance(matrix, SparseMatrix):  # on a ring, all the nodes are alike
        return _mode_of(matrix, load, right, left)

    with torch.no_grad():
        damping = torch.zeros_like(load[:, :1])
        for _ in range(_ROUNDS):
            wanted = _damping(_mode_of(matrix, load, right, left))
            change = (wanted - damping).abs() / wanted.clamp(min=TINY)
            if bool((change <= _TOLERANCE).all()):
                break
            damping = wanted.where(change > _TOLERANCE, damping)
            right, left = _leading_vectors(matrix, 1 / (1 + damping * load).sqrt())
        change = per_network(net, change[:, 0, 0])
        require_converged("the threshold at finite degrees", change <= _TOLERANCE, change, "")
    for _ in range(_ROUNDS_FOR_GRADIENTS * needs_gradient(load)):
        wanted = _damping(_mode_of(matrix, load, right, left))
        right, left = _leading_vectors(matrix, 1 / (1 + first_order(damping, wanted) * load).sqrt())
    return _mode_of(matrix, load, right, left)


def _damping(mode: FirstPattern) -> Tensor:
    """Give the damping at which λ/ρ is stationary for a pattern."""
    shift, is_positive = mode.shift.clamp(max=1 / 2), mode.eigenvalue > 0
    factor, slope = _lateness(shift)
    return (
        is_positive * slope / (factor + shift * slope) / mode.eigenvalue.where(is_positive, 1) ** 2
    )


def _mode_of(matrix: Matrix, load: Tensor, right: Tensor, left: Tensor) -> FirstPattern:
    overlap = dot(left, right).clamp(min=TINY)
    eigenvalue, weight = dot(left, matrix @ right) / overlap, left * right / overlap
    return FirstPattern(eigenvalue, _shift(load, eigenvalue, weight), weight)


def _shift(load: Tensor, eigenvalue: Tensor, weight: Tensor) -> Tensor:
    return dot(weight, load) / eigenvalue.where(eigenvalue > 0, 1) ** 2


def _leading_vectors(matrix: SparseMatrix, root: Tensor) -> tuple[Tensor, Tensor]:
    """Give the pattern for diag(root²)·A. Scaling both sides alike keeps A symmetric, if it is."""
    pattern, flat = matrix.pattern, root.flatten()
    values = (
        matrix.values * flat.index_select(0, pattern.rows) * flat.index_select(0, pattern.columns)
    )
    found = eigen.leading(SparseMatrix(pattern, values, matrix.symmetric), _EIGEN_TOLERANCE)
    require_converged("the first mode", found.residual <= _EIGEN_TOLERANCE, found.residual, "")
    return root * found.right, root * found.left


def _mutual(matrix: SparseMatrix) -> Matrix:
    """Give the matrix of A[n, m]·A[m, n]."""
    pattern, values = matrix.pattern, matrix.values.double()
    mirrored = pattern.columns.long() * pattern.n + pattern.rows % pattern.n
    slots = torch.searchsorted(pattern.places, mirrored).clamp(max=len(values) - 1)
    return matrix.with_values(values * values[slots] * (pattern.places[slots] == mirrored))


def _warn_of_hubs_and_cycles(
    matrix: Matrix, mutual: Matrix, mode: FirstPattern, exists: Tensor
) -> None:
    spread = 1 / (dot(mode.weight, mode.weight) * (mode.weight > 0).sum(1, keepdim=True))
    if bool((exists & (spread < _LEAST_SPREAD)).any()):
        warn(
            "onset_on_hubs",
            "the first pattern to set in lies on hubs or on a small dense core, so the threshold "
            "at finite degrees marks only where those lock; r creeps up, with no sharp onset",
        )
    elif bool((exists & (_short_cycles(matrix, mutual, mode) > _CYCLES + 4 / matrix.n)).any()):
        warn(
            "short_cycles",
            "the network has many short cycles, as lattices and clustered networks do, and the "
            "threshold at finite degrees does not allow for them; the onset lies higher",
        )


def _short_cycles(matrix: Matrix, mutual: Matrix, mode: FirstPattern) -> Tensor:
    """Give the weight of the cycles of 3 and 4 edges through a few nodes of the pattern.

    Each is measured against that power of the eigenvalue. A random graph has about 2/N.
    """
    levels = (torch.arange(_PROBES, device=matrix.device).double() + 0.5) / _PROBES
    running = mode.weight[..., 0].abs().cumsum(1)
    nodes = torch.searchsorted(running, levels * running[:, -1:]).clamp(max=matrix.n - 1)[:, None]
    probes = running.new_zeros(matrix.blocks, matrix.n, _PROBES).scatter(1, nodes, 1.0)
    forward = matrix @ (once := matrix @ probes)
    back = once if matrix.symmetric else matrix.transposed_product(probes)
    back_twice = forward if matrix.symmetric else matrix.transposed_product(back)

    # These closed walks of 4 edges only go to and fro.
    returns = mutual.row_sums()
    to_and_fro = (returns**2 + mutual @ returns).expand_as(probes).gather(1, nodes)
    to_and_fro = to_and_fro - dot(once * back, once * back)
    three, four = dot(back, forward), dot(back_twice, forward) - to_and_fro
    return (three / mode.eigenvalue**3 + four / mode.eigenvalue**4).mean(-1, keepdim=True)
