"""Where along a sweep things happen. Couplings are `(..., K)`, and rise along their last axis."""

import torch
from torch import Tensor

_SAME_FREQUENCY = 0.02  # of the spread of ω: nodes this close turn together


def first_rise(k: Tensor, r: Tensor, level: float) -> Tensor:
    """Interpolate the k at which r first rises through a level; NaN if it never does."""
    crosses = (r[..., :-1] < level) & (r[..., 1:] >= level)
    between = k[..., :-1] + k.diff() * (level - r[..., :-1]) / r.diff()
    candidates = torch.nn.functional.pad(between.where(crosses, torch.inf), (0, 1), value=torch.inf)
    return candidates.amin(-1).nan_to_num(posinf=torch.nan)


def joining(
    k: Tensor, frequency: Tensor, weight: Tensor, spread: Tensor, duration: Tensor
) -> Tensor:
    """Give the k from which each node stays with the cluster, `(..., N)`; NaN if it never does.

    `frequency` is `(..., K, N)`, `weight` `(..., N)` and `spread` `(...)`. The cluster is the
    heaviest set of nodes with one mean frequency.
    """
    one_slip = torch.pi / duration  # stands in where all the frequencies are equal
    tolerance = (_SAME_FREQUENCY * spread[..., None]).where(spread[..., None] > 0, one_slip)[
        ..., None
    ]
    rising, order = frequency.sort(-1)
    weight_before = weight[..., None, :].expand_as(frequency).gather(-1, order).cumsum(-1)
    weight_before = torch.nn.functional.pad(weight_before, (1, 0))
    first = torch.searchsorted(rising, rising - tolerance)
    end = torch.searchsorted(rising, rising + tolerance, right=True)
    heaviest = (weight_before.gather(-1, end) - weight_before.gather(-1, first)).argmax(
        -1, keepdim=True
    )
    middle = (first.gather(-1, heaviest) + end.gather(-1, heaviest) - 1) // 2

    is_with = (frequency - rising.gather(-1, middle)).abs() <= tolerance
    stays = is_with.flip(-2).cummin(-2).values.flip(-2)
    return k[..., None].where(stays, torch.inf).amin(-2).nan_to_num(posinf=torch.nan)
