"""What reaches the nodes from the past, by the method of `model.delay`, in plain torch.

A row needs only the sum over each node's edges. Any other coupling gets each edge's own e^(iθ).
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.linalg.interpolation import STENCIL_SIZE
from torchkura.model.delay import EARLIER_SUMS, Delay, Stencils, clocks, shares_of_sums
from torchkura.model.row_values import Pair, Powers
from torchkura.model.rows import Neighbours, Z
from torchkura.model.system import System

# Takes rows `(L, B, N, 2·C)` of a signal's two parts, newest first. Gives the two parts of the sum.
_Product: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]

_SLACK = 32  # rows, beyond a history's own length, that are added between two copies of it


class DelayedSums:
    """The sums over all the edges, for runs that may differ in their steps and frames."""

    def __init__(self, system: System, state: State, steps: Steps) -> None:
        self.shares = shares_of_sums(steps.scheme.times(0)).tolist()
        history, counts = state.memory["past"], (steps.sizes > 0).sum(0)
        is_recorded = needs_gradient(state.theta, history, *system.inputs) or (
            system.has_functions and torch.is_grad_enabled()
        )
        self.columns = [*clocks(system)]
        self.order = torch.cat(self.columns).argsort()
        self.lines = [
            [_Line(own, x, history[..., columns], is_recorded) for x in _delayed_sums(own)]
            for columns, own in ((x, system.select(x)) for x in self.columns)
        ]
        self.first, self.history, self.counts = history, history, counts
        self.phases: deque[Tensor] = deque(maxlen=len(history))
        self.endings, self.taken, self.stage = set(counts.unique().tolist()), 0, 0

    def begin_step(self, theta: Tensor) -> None:
        """Take the phases before a step, and before its noise."""
        for lines, own in zip(self.lines, self._split(theta), strict=True):
            for line in lines:
                line.push(own)
        self.phases.appendleft(theta)
        self.taken, self.stage = self.taken + 1, 0
        if self.taken in self.endings:  # a run that idles from now on keeps the history that it has
            window = torch.cat([torch.stack([*self.phases]), self.first])[: len(self.first)]
            self.history = window.where(self.counts == self.taken, self.history)

    def __call__(self, theta: Tensor) -> list[Pair]:
        """Give what is received at the next stage."""
        shares, self.stage = self.shares[self.stage], self.stage + 1
        pairs = zip(self.lines, self._split(theta), strict=True)
        by_clock = [[line.sums(own, shares) for line in lines] for lines, own in pairs]
        return [Pair(*self._joined(sums).unbind(-2)) for sums in zip(*by_clock, strict=True)]

    def _split(self, theta: Tensor) -> list[Tensor]:
        return [theta] if len(self.lines) == 1 else [theta[..., own] for own in self.columns]

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat([*parts], -1)[..., self.order]


def _delayed_sums(system: System) -> Sequence[Neighbours | None]:
    """None stands for the edges themselves."""
    sums = [row.sum for row in system.rows if isinstance(row.sum, Neighbours) and row.is_delayed]
    return sums or [None]


class _Line:
    """The history of one signal, for runs that share their stencils. A row is `(B, N, 2, C)`."""

    def __init__(
        self, system: System, neighbours: Neighbours | None, history: Tensor, is_recorded: bool
    ) -> None:
        delay = system.find(Delay)
        assert delay is not None
        self.signal, self.coupled = Z if neighbours is None else neighbours.signal, system.coupled
        if neighbours is not None and delay.edges_are_alike(system):
            self.present, self.past = _alike_products(system, delay, neighbours)
        else:
            self.present, self.past = _listed_products(system, delay, neighbours)
        self.depth, self.is_recorded = int(delay.reach(system).depth.max()), is_recorded
        self.rows, self.newest = self._row(history[: self.depth]), 0
        earlier = [self._sum(self.past, self.rows[age:]) for age in range(EARLIER_SUMS)]
        self.past_sums = deque(earlier, STENCIL_SIZE)

    def _row(self, theta: Tensor) -> Tensor:
        sin, cos = Powers(theta, self.coupled).signal(self.signal)
        return torch.stack([torch.zeros_like(cos) if sin is None else sin, cos], -2)

    def push(self, theta: Tensor) -> None:
        """Add the newest row, and sum over the past for the end of the step that follows it."""
        row = self._row(theta)
        if self.is_recorded:  # autograd may hold the old rows
            self.rows = torch.cat([row[None], self.rows[:-1]])
        else:
            if self.newest == 0:
                self.newest = self.depth + _SLACK
                room = row.new_empty(self.newest, *row.shape)
                self.rows = torch.cat([room, self.rows[: self.depth]])
            self.newest -= 1
            self.rows[self.newest] = row
        self.past_sums.appendleft(self._sum(self.past, self.rows[self.newest :]))

    def sums(self, theta: Tensor, shares: list[float]) -> Tensor:
        """Give the whole sum at a stage."""
        if self.present is None:
            return _weighted_sum(shares, self.past_sums)
        present = self._sum(self.present, self._row(theta)[None])
        return _weighted_sum([*shares, 1], [*self.past_sums, present])

    @staticmethod
    def _sum(product: _Product, rows: Tensor) -> Tensor:
        return torch.stack(product(rows.flatten(-2)), -2)


def _ages(stencils: Stencils) -> tuple[Tensor, Tensor, Tensor]:
    """Split stencils into the share of the present, and the rows and shares of the past."""
    first, shares, _ = stencils
    ages = first[:, None] + torch.arange(STENCIL_SIZE, device=first.device)
    return shares[:, 0] * (first == 0), (ages - 1).clamp(min=0), shares * (ages > 0)


def _alike_products(
    system: System, delay: Delay, neighbours: Neighbours
) -> tuple[_Product | None, _Product]:
    """Give the products with the present and the past. One delay needs only A itself."""
    assert system.step is not None
    stencils = delay.stencils(system.step[:, 0, 0], system.centre[:, 0, 0], slice(None))
    (now, rows, shares), dtype = _ages(stencils), system.omega.dtype
    blocks = torch.arange(len(now), device=now.device)
    turn = stencils.phasor(neighbours.signal)
    real, imaginary = (x.to(dtype)[:, None, None] for x in (turn.real, turn.imag))
    now, shares = now.to(dtype)[:, None, None], shares.to(dtype).T[..., None, None]

    def turned(delayed: Tensor) -> tuple[Tensor, Tensor]:
        sums = neighbours.matrix @ delayed
        return _complex_product(real * sums, imaginary * sums)

    def present(table: Tensor) -> tuple[Tensor, Tensor]:
        return turned(now * table[0])

    def past(table: Tensor) -> tuple[Tensor, Tensor]:
        return turned((shares * table[rows.T, blocks]).sum(0))

    return present if bool((stencils.first == 0).any()) else None, past


def _listed_products(
    system: System, delay: Delay, neighbours: Neighbours | None
) -> tuple[_Product | None, _Product]:
    """Give the products with the present and the past, where each entry has its own stencil."""
    assert system.step is not None
    pattern, dtype = system.matrix.sparse().pattern, system.omega.dtype
    block, columns = pattern.rows // pattern.n, pattern.columns.long()[:, None]
    stencils = delay.stencils(system.step[block, 0, 0], system.centre[block, 0, 0], slice(None))
    now, rows, shares = _ages(stencils)
    if neighbours is not None:
        shape, receivers = (pattern.blocks, pattern.n), pattern.rows
        weight = stencils.phasor(neighbours.signal) * neighbours.matrix.sparse().values
    else:
        shape, receivers = (1, len(block)), torch.arange(len(block), device=block.device)
        weight = stencils.phasor(Z)
    past = _Bags(shape, receivers, rows * pattern.size + columns, weight, shares, dtype)
    if not len(near := (stencils.first == 0).nonzero()[:, 0]):
        return None, past
    return _Bags(shape, receivers[near], columns[near], weight[near], now[near, None], dtype), past


class _Bags:
    """Each entry adds weight·Σ shares·table[places] to its receiver. Receivers come in order."""

    def __init__(
        self,
        shape: tuple[int, int],
        receivers: Tensor,
        places: Tensor,
        weight: Tensor,
        shares: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self.shape, self.nodes = shape, shape[0] * shape[1]
        self.receivers, self.places = receivers, places
        self.parts = torch.stack([weight.real, weight.imag], 1)[..., None] * shares[:, None]
        self.parts = self.parts.to(dtype)
        nodes = torch.arange(self.nodes, dtype=receivers.dtype, device=receivers.device)
        self.offsets = torch.searchsorted(receivers, nodes) * places.shape[1]
        self.flat_parts = [part.flatten() for part in self.parts.detach().unbind(1)]

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        table, places = rows.flatten(0, 2), self.places.flatten()
        if needs_gradient(table, self.parts):  # these have derivatives of any order
            read = table.index_select(0, places).unflatten(0, self.places.shape)
            terms = (self.parts[..., None] * read[:, None]).sum(2)
            totals = terms.new_zeros(self.nodes, *terms.shape[1:]).index_add(
                0, self.receivers, terms
            )
            sums = list(totals.unbind(1))
        else:
            sums = [
                torch.nn.functional.embedding_bag(
                    places, table, self.offsets, mode="sum", per_sample_weights=part
                )
                for part in self.flat_parts
            ]
        return _complex_product(*(total.view(*self.shape, -1) for total in sums))


def _complex_product(by_real: Tensor, by_imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """Give Im and Re of W·x, from the products of W's two parts with [Im x, Re x]."""
    (real_sin, real_cos), (other_sin, other_cos) = by_real.chunk(2, -1), by_imaginary.chunk(2, -1)
    return real_sin + other_cos, real_cos - other_sin


def _weighted_sum(factors: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Give Σ factor·term, without the work for a factor of 0."""
    used = [(factor, term) for factor, term in zip(factors, terms, strict=True) if factor]
    factor, total = used[0] if used else (0, terms[0])
    total = total if factor == 1 else factor * total
    for factor, term in used[1:]:
        total = total.add(term, alpha=factor)
    return total
