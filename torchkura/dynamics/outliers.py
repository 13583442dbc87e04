"""Nodes whose frequencies lie far from the bulk.

To follow the last node of a Lorentzian sample would take thousands of times more steps. But a node
that a step merely skips over may seem to stand still, and lock. So each outlier is either followed,
or is shown to be so fast and so alone that its coupling averages to nothing. Such a node turns
freely: it neither feels nor pulls its neighbours, and still counts in Z. Samples of Z could catch
it standing still too, so it is stepped at a stand-in frequency, and given its lead afterwards.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.batch import Batch
from torchkura.dynamics.flow import Flow

_FREE_BEYOND = 4  # times the rate that the step follows
_STAND_INS = (1.01, 1.16)  # times that limit: beyond it, and well short of a turn in each step

_FAST = 8  # times its pull. Coupling would then change a node's frequency by less than 1/128
_LONELY = 0.003  # the weight in Z of the nodes that it might lock with: the most that r can lose
_HEAVY = 0.02  # a crowd of this weight is followed as closely as the bulk
_LOOSEST = 3  # a light one this many times less closely, which is still far from aliasing
_CAPTURE = 3  # two nodes lock within twice their coupling, and slow each other a little beyond


class Nodes(NamedTuple):
    """Properties of each node, which broadcast to `(R, N)`."""

    omega: Tensor
    """Taken from the median."""
    weight: Tensor
    """Its share of Z."""
    strength: Tensor
    """The larger of its sums of incoming and of outgoing weights."""
    heaviest_edge: Tensor
    """No edge of its network weighs more."""


def set_free(flow: Flow, followed: Tensor) -> tuple[Flow, Tensor | None]:
    """Free the nodes that are far beyond the rate that a step follows, `(B, 1, C)`.

    Also gives how much faster than its stand-in each node really turns; None if none is free.
    """
    limit = (_FREE_BEYOND * followed).to(flow.omega.dtype)
    is_free = flow.omega.abs() > limit
    if not bool(is_free.any()):
        return flow, None
    # Each has its own stand-in, or they would seem locked to each other.
    place = (flow.omega.abs() / limit).frac().nan_to_num()
    stand_in = limit * (_STAND_INS[0] + place * (_STAND_INS[1] - _STAND_INS[0]))
    omega = stand_in.copysign(flow.omega).where(is_free, flow.omega)
    return replace(flow, omega=omega, far=limit), flow.omega.double() - omega.double()


def detuning(batch: Batch, nodes: Nodes, bulk: Tensor) -> Tensor:
    """Give the rate `(B, 1, C)` that a step must follow for the nodes beyond `bulk`, `(R, 1)`."""
    nodes = Nodes(*(x.expand(batch.realizations, nodes.omega.shape[-1]) for x in nodes))
    k = batch.k.abs().reshape(batch.realizations, batch.couplings, 1)
    upper = _upper_tail(nodes, bulk, k)
    lower = _upper_tail(nodes._replace(omega=-nodes.omega), bulk, k)
    return batch.spread(torch.maximum(upper, lower))


def _upper_tail(nodes: Nodes, bulk: Tensor, k: Tensor) -> Tensor:
    """Give the rate for the nodes above the bulk, `(R, K, 1)`."""
    count = int((nodes.omega > bulk).sum(1).max())
    if count == 0:
        return torch.zeros_like(k)
    order = nodes.omega.argsort(1)
    rising = Nodes(*(x.gather(1, order) for x in nodes))
    tail = Nodes(*(x[:, None, -count:] for x in rising))
    own, pull = tail.omega, k * tail.strength

    # A node can lock only with others near its frequency, and a few of them pull only so hard.
    band = _CAPTURE * pull
    others = _between(rising, own - band, own + band)[0] - 1
    band = torch.minimum(band, _CAPTURE * k * tail.heaviest_edge * others)
    companions = _between(rising, own - band, own + band)[1] - tail.weight
    may_turn_freely = (own >= _FAST * pull) & (companions <= _LONELY)

    # The error in r grows as the weight of a crowd times the square of its turn in one step.
    crowd = _between(rising, own.expand_as(band), own + band)[1]
    closeness = (crowd.clamp(min=0) / _HEAVY).sqrt().clamp(1 / _LOOSEST, 1)
    followed = (own > bulk[:, None]) & ~may_turn_freely
    return (own * closeness * followed).amax(-1, keepdim=True)


def _between(rising: Nodes, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Give the number and the weight of the nodes in each band of frequencies, `(R, K, M)`."""
    first = torch.searchsorted(rising.omega, low.flatten(1).contiguous())
    end = torch.searchsorted(rising.omega, high.flatten(1).contiguous(), right=True)
    weight_before = torch.nn.functional.pad(rising.weight.cumsum(1), (1, 0))
    weight = weight_before.gather(1, end) - weight_before.gather(1, first)
    return (end - first).view_as(high), weight.view_as(high)
