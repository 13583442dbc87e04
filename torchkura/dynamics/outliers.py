"""Nodes whose frequencies lie far from the bulk.

To follow the last node of a Lorentzian sample would take thousands of times more steps. But a node
that a step merely skips over may seem to stand still, and lock. So each outlier is either followed,
or is shown to be so fast and so alone that its coupling averages to nothing. Such a node turns
freely: it neither feels nor pulls its neighbours, and still counts in Z.
"""

import torch
from torch import Tensor

from torchkura.base.batch import Batch

FREE_BEYOND = 4
"""A node turns freely if its detuning is this many times the rate that the step follows."""

_FAST = 8  # times its pull. Coupling would then change a node's frequency by less than 1/128
_LONELY = 0.003  # the weight in Z of the nodes that it might lock with: the most that r can lose
_HEAVY = 0.02  # a crowd of this weight is followed as closely as the bulk
_LOOSEST = 3  # a light one this many times less closely, which is still far from aliasing


def detuning(batch: Batch, omega: Tensor, bulk: Tensor, weight: Tensor, reach: Tensor) -> Tensor:
    """Give the rate that a step must follow for the sake of the outliers, `(B, 1, C)`.

    `omega` `(R, N)` is taken from its median, and outliers lie beyond `bulk` `(R, 1)`. `weight` is
    each node's share of Z, and `reach` its strongest pull for k = 1, both `(B, N, 1)`.
    """
    shape = batch.realizations, omega.shape[-1]
    omega, weight, reach = (x.expand(shape) for x in (omega, weight[..., 0], reach[..., 0]))
    k = batch.k.abs().reshape(batch.realizations, batch.couplings, 1)
    upper, lower = (_one_tail(side, bulk, weight, reach, k) for side in (omega, -omega))
    return batch.spread(torch.maximum(upper, lower))


def _one_tail(omega: Tensor, bulk: Tensor, weight: Tensor, reach: Tensor, k: Tensor) -> Tensor:
    """Give the rate for the nodes above the bulk, `(R, K, 1)`."""
    count = int((omega > bulk).sum(1).max())
    if count == 0:
        return torch.zeros_like(k)
    omega, order = omega.sort(1)
    weight, reach = weight.gather(1, order), reach.gather(1, order)
    weight_before = torch.nn.functional.pad(weight.cumsum(1), (1, 0))

    def weight_between(low: Tensor, high: Tensor) -> Tensor:
        first = torch.searchsorted(omega, low.flatten(1).contiguous())
        end = torch.searchsorted(omega, high.flatten(1).contiguous(), right=True)
        return (weight_before.gather(1, end) - weight_before.gather(1, first)).view_as(high)

    pull = k * reach[:, None, -count:]
    own = omega[:, None, -count:].expand_as(pull)
    companions = weight_between(own - pull, own + pull) - weight[:, None, -count:]
    may_turn_freely = (own >= _FAST * pull) & (companions <= _LONELY)

    # The error in r grows as the weight of a crowd times the square of its turn in one step.
    crowd = weight_between(own, own + 2 * pull)
    closeness = (crowd.clamp(min=0) / _HEAVY).sqrt().clamp(1 / _LOOSEST, 1)
    followed = (own > bulk[:, None]) & ~may_turn_freely
    return (own * closeness * followed).amax(-1, keepdim=True)
