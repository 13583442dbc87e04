"""Where along a sweep things happen. Couplings are `(..., K)`, and rise along their last axis."""

import torch
from torch import Tensor

from torchkura.base.errors import warn

LEVELS = (0.5, 0.9)
"""The values of r whose couplings an answer states. Past the first, r counts as risen."""

_SAME_FREQUENCY = 0.02  # of the spread of ω: nodes this close turn together
_SIGMAS = 2
_APART = 0.1  # in r, besides the errors: the two ways of a sweep are then on different branches
_OPEN_FACTOR, _MOST_OPEN = 1.25, 0.1  # a joining coupling this uncertain, for this share of nodes


def way_up(k: Tensor, continuation: bool) -> slice | None:
    """Give the part of a sweep that shows an onset. None if its phases are only carried down.

    With continuation that is the first stretch in which the couplings rise, and else all of it.
    """
    steps = k.reshape(-1, k.shape[-1])[0].diff().tolist()
    if not continuation or min(steps, default=0) >= 0:
        return slice(None)
    first = next((i for i, step in enumerate(steps) if step > 0), None)
    if first is None:
        return None
    last = next((i for i in range(first, len(steps)) if steps[i] <= 0), len(steps))
    return slice(first, last + 1)


def is_on_the_way_down(k: Tensor, continuation: bool) -> Tensor:
    """Tell which runs were handed their phases from a stronger coupling, directly or not."""
    return (k < k.cummax(-1).values) & continuation


def first_rise(k: Tensor, r: Tensor, level: float) -> Tensor:
    """Interpolate the k at which r first rises through a level; NaN if it never does."""
    crosses = (r[..., :-1] < level) & (r[..., 1:] >= level)
    between = k[..., :-1] + k.diff() * (level - r[..., :-1]) / r.diff()
    candidates = torch.nn.functional.pad(between.where(crosses, torch.inf), (0, 1), value=torch.inf)
    return candidates.amin(-1).nan_to_num(posinf=torch.nan)


def near_miss(r: Tensor, error: Tensor, level: float) -> int | None:
    """Give the first place at which r may have reached a level, only to fall clearly below it."""
    may_reach = (r + _SIGMAS * error >= level).tolist()
    first = may_reach.index(True) if any(may_reach) else len(may_reach)
    return None if all(may_reach[first:]) else first


def loop(k: Tensor, r: Tensor, error: Tensor, top: int) -> Tensor:
    """Give the ends `(..., 2)` of the loop of a sweep that rises to the place `top`, and falls.

    Each end lies halfway between the last coupling at which the ways differ and the next.
    """
    up, down = k[..., : top + 1].contiguous(), k[..., top:].flip(-1)
    upper = torch.searchsorted(down, up).clamp(1, down.shape[-1] - 1)
    below, above = down.gather(-1, upper - 1), down.gather(-1, upper)
    nearest = (upper - (up - below < above - up).long()).expand_as(up)
    r_down, error_down = (x[..., top:].flip(-1).gather(-1, nearest) for x in (r, error))
    scatter = _SIGMAS * error[..., : top + 1].hypot(error_down)
    is_passed_twice = up >= down[..., :1]
    differs = ((r_down - r[..., : top + 1]).abs() > _APART + scatter) & is_passed_twice

    middles = ((up[..., :-1] + up[..., 1:]) / 2).where(is_passed_twice[..., :-1], torch.nan)
    middles = torch.nn.functional.pad(middles, (1, 1), value=torch.nan)
    first, end = differs.long().argmax(-1), up.shape[-1] - differs.flip(-1).long().argmax(-1)
    ends = middles.gather(-1, torch.stack([first, end], -1))
    return ends.where(differs.any(-1, keepdim=True), torch.nan)


def joining(
    k: Tensor, frequency: Tensor, error: Tensor, weight: Tensor, spread: Tensor, duration: Tensor
) -> Tensor:
    """Give the k from which each node stays with the cluster, `(..., N)`; NaN if it never does.

    `frequency` and its `error` are `(..., K, N)`, `weight` is `(..., N)` and `spread` `(...)`. The
    cluster is the heaviest set of nodes with one mean frequency. There is a warning if the errors
    leave many of the couplings open.
    """
    one_slip = torch.pi / duration  # stands in where all the frequencies are equal
    tolerance = (_SAME_FREQUENCY * spread[..., None]).where(spread[..., None] > 0, one_slip)
    tolerance, one_slip = tolerance[..., None], one_slip[..., None]
    rising, order = frequency.sort(-1)
    weight_before = weight[..., None, :].expand_as(frequency).gather(-1, order).cumsum(-1)
    weight_before = torch.nn.functional.pad(weight_before, (1, 0))
    first = torch.searchsorted(rising, rising - tolerance)
    end = torch.searchsorted(rising, rising + tolerance, right=True)
    heaviest = (weight_before.gather(-1, end) - weight_before.gather(-1, first)).argmax(
        -1, keepdim=True
    )
    middle = (first.gather(-1, heaviest) + end.gather(-1, heaviest) - 1) // 2

    gap = (frequency - rising.gather(-1, middle)).abs()

    def from_where_within(limit: Tensor) -> Tensor:
        stays = (gap <= limit).flip(-2).cummin(-2).values.flip(-2)
        return k[..., None].where(stays, torch.inf).amin(-2)

    # A locked node that only sways in a short window has not slipped, so it is with the cluster.
    swaying = torch.maximum(tolerance, torch.minimum(_SIGMAS * error, one_slip))
    joins, earliest = from_where_within(swaying), from_where_within(swaying + _SIGMAS * error)
    is_open = (joins > _OPEN_FACTOR * earliest) & (earliest < k[..., -1:])
    if (share := float(is_open.double().mean())) > _MOST_OPEN:
        warn(
            "uncertain_joining",
            f"the joining couplings of {share:.0%} of the nodes may be too high, as their mean "
            "frequencies are too uncertain to tell whether they have locked; give a longer "
            "duration",
        )
    return joins.nan_to_num(posinf=torch.nan)
