"""Nodes whose frequencies lie far from the bulk.

To follow the last node of a Lorentzian sample would take thousands of times more steps. But a node
that a step merely skips over may seem to stand still, and lock. So each outlier is either followed,
or is shown to be so fast and so alone that its coupling averages to nothing. Such a node turns
freely: it neither feels nor pulls its neighbours, and still counts in Z. Samples of Z could catch
it standing still too, so it is stepped at a substitute frequency, and given its lead afterwards.

Alone means three things. The nodes that it might lock with hardly count in Z. Its own neighbours
among them hardly shift its frequency. And where groups or pairs are measured, none of those would
miss it either.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.batch import Batch
from torchkura.dynamics.order_parameter import Groups
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.pattern import Pattern, entries_in_rows
from torchkura.model.delay import DELAYS
from torchkura.model.inertia import inertia_of
from torchkura.model.lag import EDGE_LAGS
from torchkura.model.plasticity import PLASTICITY
from torchkura.model.rates import Rates
from torchkura.model.system import System

_ON_EACH_EDGE = {DELAYS, EDGE_LAGS, PLASTICITY}

_FREE_BEYOND = 4  # times the rate that the step follows
_FREE_WITH_PAIRS = 4 / 3  # so that samples follow the beat of any two nodes that are not free
_SUBSTITUTES = (1.01, 1.16)  # times that limit: beyond it, and well short of a turn in each step

_FAST = 8  # times its pull. Coupling would then change a node's frequency by less than 1/128
_LONELY = 0.003  # the weight in Z of the nodes that it might lock with: the most that r can lose
_HEAVY = 0.02  # a crowd of this weight is followed as closely as the bulk
_LOOSEST = 3  # a light one this many times less closely, which is still far from aliasing
_CAPTURE = 3  # two nodes lock within twice their coupling, and slow each other a little beyond

_FAST_WITH_PAIRS = 16  # the cluster then leaves it a phase-locking value below 1/32
_SHIFT = 0.02  # of the spread: the most by which its neighbours may change a free node's frequency
_SMALL_GROUP = 1000  # nodes' worth of weight, below which a group shows any two that lock
_FREE_IN_A_GROUP = 0.05  # of its weight. Their substitute frequencies beat at other rates
_NARROWINGS = 3  # of the band in which a node's neighbours could hold it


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


class Needs(NamedTuple):
    """What decides how closely the nodes must be followed."""

    bulk: Tensor
    """The |ω| up to which all are, `(R, 1)`."""
    groups: Groups | None
    pairs: bool


def set_free(system: System, followed: Tensor, pairs: bool) -> System:
    """Free the nodes that are far beyond the rate that a step follows, `(B, 1, C)`."""
    limit = ((_FREE_WITH_PAIRS if pairs else _FREE_BEYOND) * followed).to(system.omega.dtype)
    is_free = system.omega.abs() > limit
    if not bool(is_free.any()):
        return system
    # Each has its own substitute, or they would seem locked to each other.
    place = (system.omega.abs() / limit).frac().nan_to_num()
    stand_in = limit * (_SUBSTITUTES[0] + place * (_SUBSTITUTES[1] - _SUBSTITUTES[0]))
    omega = stand_in.copysign(system.omega).where(is_free, system.omega)
    return replace(system, omega=omega, far=limit, lead=system.omega.double() - omega.double())


def slowing(system: System, detuning: Tensor, field: Tensor) -> Tensor | float:
    """Give by how much the cluster's field would have slowed each free node; 0 for the others."""
    is_known = not system.parts["coupling"].name and not _ON_EACH_EDGE & {*system.names}
    if system.coupled is None or not is_known:
        return 0.0
    power = field.double() ** 2
    if (inertia := inertia_of(system)) is not None:
        power = power / (1 + (inertia * detuning) ** 2)
    return (detuning - detuning.sign() * (detuning**2 - power).clamp(min=0).sqrt()) * (
        1 - system.coupled
    )


def detuning(batch: Batch, rates: Rates, nodes: Nodes, needs: Needs) -> Tensor:
    """Give the rate `(B, 1, C)` that a step must follow for the nodes beyond the bulk."""
    nodes = Nodes(*(x.expand(batch.realizations, nodes.omega.shape[-1]) for x in nodes))
    if not bool((nodes.omega.abs() > needs.bulk).any()):
        return torch.zeros_like(rates.k)
    parts = rates.k.abs(), rates.push, rates.slope, rates.spread
    k, push, slope, spread = (x.reshape(batch.realizations, batch.couplings, 1) for x in parts)
    care, pulls = _care(nodes, needs, spread[:, 0]), (k, push, slope)
    sides = [nodes, nodes._replace(omega=-nodes.omega)]
    return batch.spread(torch.maximum(*(_upper_tail(rates, x, care, needs, pulls) for x in sides)))


class _Care(NamedTuple):
    """What the results ask for each node, `(R, N)`."""

    shift: Tensor
    """By which its neighbours may change its frequency, if it is to turn freely."""
    closeness: Tensor
    """With which it must at least be followed, if it is not."""


def _care(nodes: Nodes, needs: Needs, spread: Tensor) -> _Care:
    shift = (_SHIFT * spread).expand_as(nodes.omega)
    closeness = torch.full_like(shift, 1 if needs.pairs else 1 / _LOOSEST)
    if needs.pairs:
        shift = torch.zeros_like(shift)
    if needs.groups is not None:
        weight = needs.groups.weight[..., 0].expand_as(shift)
        shift = shift * (weight < 1 / _SMALL_GROUP)
        is_one_too_many = _weight_beyond(nodes.omega.abs(), weight, needs.groups) > _FREE_IN_A_GROUP
        shift = shift.masked_fill(is_one_too_many, -torch.inf)
        closeness = torch.maximum(closeness, (weight / _HEAVY).sqrt().clamp(max=1))
    return _Care(shift, closeness)


def _weight_beyond(distance: Tensor, weight: Tensor, groups: Groups) -> Tensor:
    """Give the weight of the nodes in each node's group that lie farther out."""
    order = distance.argsort(1, descending=True)
    labels, by_group = groups.labels[order].sort(dim=1, stable=True)
    order = order.gather(1, by_group)
    own = weight.gather(1, order)
    before = own.cumsum(1) - own
    first = torch.searchsorted(labels, labels)
    return torch.empty_like(own).scatter_(1, order, before - before.gather(1, first))


def _upper_tail(
    rates: Rates, nodes: Nodes, care: _Care, needs: Needs, pulls: tuple[Tensor, Tensor, Tensor]
) -> Tensor:
    """Give the rate for the nodes above the bulk, `(R, K, 1)`, like k, the push and the slope."""
    matrix, (k, push, slope) = rates.matrix, pulls
    count = int((nodes.omega > needs.bulk).sum(1).max())
    if count == 0:
        return torch.zeros_like(k)
    order = nodes.omega.argsort(1)
    rising = Nodes(*(x.gather(1, order) for x in nodes))
    tail = Nodes(*(x[:, None, -count:] for x in rising))
    care = _Care(*(x.gather(1, order[:, -count:])[:, None] for x in care))
    own, pull = tail.omega, k * tail.strength + push + slope

    # A node can lock only with others near its frequency, and a few of them pull only so hard.
    band = _CAPTURE * pull
    others = _between(rising, own - band, own + band)[0] - 1
    band = torch.minimum(band, _CAPTURE * (k * tail.heaviest_edge * others + slope))
    companions = _between(rising, own - band, own + band)[1] - tail.weight
    fast = _FAST_WITH_PAIRS if needs.pairs else _FAST
    may_turn_freely = (own >= fast * pull) & (companions <= _LONELY)

    # Those that are its neighbours shift its frequency, by at most their pull.
    held_by = band / _CAPTURE
    for _ in range(_NARROWINGS):
        others = _between(rising, own - _CAPTURE * held_by, own + _CAPTURE * held_by)[0] - 1
        held_by = torch.minimum(held_by, k * tail.heaviest_edge * others)
    if isinstance(matrix, SparseMatrix) and bool((may_turn_freely & (held_by > care.shift)).any()):
        in_doubt = (own >= _FAST * pull) & (held_by > care.shift)
        tail_nodes = order[:, -count:]
        held_by = _pull_of_near_neighbours(matrix, nodes.omega, tail_nodes, held_by, k, in_doubt)
    # Any other part might join any two nodes, whatever the edges.
    is_near = _between(rising, own - _CAPTURE * slope, own + _CAPTURE * slope)[0] > 1
    is_held = held_by + slope * is_near > care.shift

    # The error in r grows as the weight of a crowd times the square of its turn in one step.
    crowd = _between(rising, own.expand_as(band), own + band)[1]
    closeness = torch.maximum((crowd.clamp(min=0) / _HEAVY).sqrt().clamp(max=1), care.closeness)
    closeness = closeness.masked_fill(is_held & (own >= _FAST * pull), 1)
    followed = (own > needs.bulk[:, None]) & (is_held | ~may_turn_freely)
    return (own * closeness * followed).amax(-1, keepdim=True)


def _pull_of_near_neighbours(
    matrix: SparseMatrix, omega: Tensor, tail: Tensor, bound: Tensor, k: Tensor, in_doubt: Tensor
) -> Tensor:
    """Narrow a `bound` `(R, K, M)` on the pull between each `tail` node and those near its ω.

    Only the nodes that are `in_doubt` and their neighbours are looked at, as they are usually few.
    """
    realizations, _, count = bound.shape
    place = torch.full_like(omega, -1, dtype=torch.long)
    place.scatter_(1, tail, torch.arange(count, device=tail.device).expand_as(tail))
    lowest = (omega.gather(1, tail) - _CAPTURE * bound.amax(1)).amin(1, keepdim=True)
    is_near = omega >= lowest
    is_chosen = torch.zeros_like(is_near).scatter_(1, tail, in_doubt.any(1))
    owner, _, head, sender = _entries_at(matrix, is_chosen, is_near)
    is_chosen[owner, head] = is_chosen[owner, sender] = True
    owner, entry, head, sender = _entries_at(matrix, is_chosen & (place >= 0), is_near)
    gap = (omega[owner, head] - omega[owner, sender]).abs()[:, None]
    pull = k[owner, :, 0] * matrix.values[entry].abs()[:, None]

    # Rows run through each realization's tail. One more takes the ends that lie outside it.
    spare = realizations * count
    rows = [
        (owner * count + place[owner, x]).where(place[owner, x] >= 0, spare) for x in (head, sender)
    ]
    held_by, doubts = (
        torch.nn.functional.pad(x.mT.flatten(0, 1), (0, 0, 0, 1))
        for x in (bound, in_doubt.to(bound))
    )
    is_narrowed = (
        doubts.index_add(0, rows[0], doubts[rows[1]]).index_add(0, rows[1], doubts[rows[0]]) > 0
    )
    for _ in range(_NARROWINGS):
        is_captured = gap <= _CAPTURE * torch.maximum(held_by[rows[0]], held_by[rows[1]])
        received, sent = (
            torch.zeros_like(held_by).index_add(0, x, pull * is_captured) for x in rows
        )
        held_by = torch.minimum(held_by, torch.maximum(received, sent)).where(is_narrowed, held_by)
    return held_by[:-1].unflatten(0, (realizations, count)).mT


def _entries_at(matrix: SparseMatrix, is_chosen: Tensor, is_near: Tensor) -> tuple[Tensor, ...]:
    """List the entries between near nodes of which one is chosen. Both masks are `(R, N)`.

    Gives each one's realization, the place of its value, and its two ends.
    """
    owner, entry, head, sender = received = _entries_of_nodes(matrix.pattern, is_chosen & is_near)
    if matrix.symmetric:
        sent = owner, entry, sender, head
    else:
        transposed, order = matrix.pattern.transpose
        owner, entry, sender, head = _entries_of_nodes(transposed, is_chosen & is_near)
        sent = owner, order[entry].long(), head, sender
    is_new = (is_near & ~is_chosen)[sent[0], sent[2]]
    wanted = torch.cat([is_near[received[0], received[3]], is_new]).nonzero()[:, 0]
    return tuple(torch.cat(both)[wanted] for both in zip(received, sent, strict=True))


def _entries_of_nodes(pattern: Pattern, is_chosen: Tensor) -> tuple[Tensor, ...]:
    """Give the realization, place, row and column of each entry in the chosen rows."""
    owner, node = is_chosen.nonzero().T
    rows = node + owner * pattern.n * (pattern.blocks > 1)
    row, entry = entries_in_rows(pattern.pointers, rows)
    return owner[row], entry, node[row], pattern.columns[entry].long() % pattern.n


def _between(rising: Nodes, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Give the number and the weight of the nodes in each band of frequencies, `(R, K, M)`."""
    first = torch.searchsorted(rising.omega, low.flatten(1).contiguous())
    end = torch.searchsorted(rising.omega, high.flatten(1).contiguous(), right=True)
    weight_before = torch.nn.functional.pad(rising.weight.cumsum(1), (1, 0))
    weight = weight_before.gather(1, end) - weight_before.gather(1, first)
    return (end - first).view_as(high), weight.view_as(high)
