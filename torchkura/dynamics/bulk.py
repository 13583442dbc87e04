"""The shape of the bulk of the frequencies.

`omega` `(R, N)` is taken from its median, and each node counts by `weight`, its share of Z.
Results are `(R, 1)`.
"""

import torch
from torch import Tensor

from torchkura.linalg.statistics import weighted_quantiles

# The bulk reaches half as far again as the frequencies that hold 90 % of the weight.
_SHARE, _MARGIN = 0.9, 1.5
_DEVIATIONS = 2.2  # its least reach, which is a parabola's: two peaks beat harder than one

_SLICES = 32  # of equal weight
_PEAK = 3  # times the density somewhere nearer the median: more than a sample's scatter


def interquartile_range(omega: Tensor, weight: Tensor) -> Tensor:
    """Give the width of the middle half."""
    lower, upper = weighted_quantiles(omega, weight, [0.25, 0.75])
    return (upper - lower)[:, None]


def reach(omega: Tensor, weight: Tensor) -> Tensor:
    """Give the |ω| up to which every step follows the nodes."""
    most, farthest = weighted_quantiles(omega.abs(), weight, [_SHARE, 1.0])
    edge = torch.minimum(_MARGIN * most, farthest)[:, None]
    variance = (weight * omega.abs().clamp(max=edge) ** 2).sum(1, keepdim=True)
    return torch.maximum(edge, _DEVIATIONS * variance.sqrt())


def has_side_peak(omega: Tensor, weight: Tensor) -> Tensor:
    """Tell whether frequencies crowd away from the median, so that a second cluster may form."""
    levels = [i / _SLICES for i in range(_SLICES + 1)]
    below, above = weighted_quantiles(omega, weight, levels).diff(dim=0).chunk(2)
    widths = torch.stack([below.flip(0), above])  # of the slices, from the median outwards
    return (_PEAK * widths < widths.cummax(1).values).flatten(0, 1).any(0)[:, None]
