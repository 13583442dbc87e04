"""Estimate how fast things happen in each run of a system.

In the helpers, `omega` `(R, N)` is taken from its median, and each node counts by `weight`, its
share of Z. Their results are `(R, 1)`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchkura.dynamics.order_parameter import Groups
from torchkura.dynamics.plan import outliers
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.statistics import weighted_median, weighted_quantiles
from torchkura.model.rates import Rates
from torchkura.model.system import System
from torchkura.network import shares

# The bulk reaches half as far again as the frequencies that hold 90 % of the weight.
_SHARE, _MARGIN = 0.9, 1.5
_DEVIATIONS = 2.2  # its least reach, which is a parabola's: two peaks beat harder than one

_SLICES = 32  # of equal weight
_PEAK = 3  # times the density somewhere nearer the median: more than a sample's scatter


@torch.no_grad()
def rates_of(
    system: System, groups: Groups | None = None, pairs: bool = False, probe: bool = True
) -> Rates:
    """Give the rates of all the runs. To measure groups or pairs, more nodes must be followed.

    Without `probe`, functions of the caller's are judged only by what their check has shown.
    """
    batch, matrix = system.batch, system.matrix
    weight, omega = shares(matrix)[..., 0], detuning_of(system)
    bulk = _reach(omega, weight)
    edges = weighted_quantiles(omega, weight, [i / _SLICES for i in range(_SLICES + 1)])
    interquartile_range = edges[3 * _SLICES // 4] - edges[_SLICES // 4]
    rates = Rates.of(
        matrix,
        system.k.detach(),
        centre=batch.spread((system.frequencies - omega)[:, :1]),
        spread=batch.spread(interquartile_range[:, None]),
        detuning=batch.spread(bulk),
        farthest=batch.spread(omega.abs().amax(1, keepdim=True)),
        two_peaks=batch.spread(_has_side_peak(edges)),
    )
    for part in system.parts.values():
        rates = part.adjust(rates, system, probe)
    strength, heaviest = (rates.strongest(x)[..., 0] for x in (_strength, _heaviest_edge))
    nodes = outliers.Nodes(omega, weight, strength, heaviest)
    tails = outliers.detuning(batch, rates, nodes, outliers.Needs(bulk, groups, pairs))
    return replace(rates, detuning=torch.maximum(rates.detuning, tails))


@torch.no_grad()
def detuning_of(system: System) -> Tensor:
    """Give ω less its weighted median, `(R, N)` in float64."""
    omega = system.frequencies
    return omega - weighted_median(omega, shares(system.matrix)[..., 0])


def _strength(matrix: Matrix) -> Tensor:
    return torch.maximum(matrix.row_sums(), matrix.column_sums())


def _heaviest_edge(matrix: Matrix) -> Tensor:
    heaviest = [matrix.block(index).values.max() for index in range(matrix.blocks)]
    return torch.stack(heaviest).double()[:, None, None]


def _reach(omega: Tensor, weight: Tensor) -> Tensor:
    """Give the |ω| up to which every step follows the nodes."""
    most, farthest = weighted_quantiles(omega.abs(), weight, [_SHARE, 1.0])
    edge = torch.minimum(_MARGIN * most, farthest)[:, None]
    variance = (weight * omega.abs().clamp(max=edge) ** 2).sum(1, keepdim=True)
    return torch.maximum(edge, _DEVIATIONS * variance.sqrt())


def _has_side_peak(edges: Tensor) -> Tensor:
    """Tell whether frequencies crowd away from the median, so that a second cluster may form.

    The `edges` cut them into slices of equal weight.
    """
    below, above = edges.diff(dim=0).chunk(2)
    widths = torch.stack([below.flip(0), above])  # of the slices, from the median outwards
    return (_PEAK * widths < widths.cummax(1).values).flatten(0, 1).any(0)[:, None]
