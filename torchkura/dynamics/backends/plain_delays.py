"""What reaches the nodes from the past, by the method of `model.delay`, in plain torch.

The sine needs only the sums over each node's edges. Any other coupling gets each edge's own phase.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.dynamics.backends.interface import State, Steps
from torchkura.linalg.interpolation import STENCIL_SIZE
from torchkura.model.coupling import Sine, complex_product
from torchkura.model.delay import EARLIER_SUMS, Delay, Stencils, clocks, shares_of_sums
from torchkura.model.system import System

# Takes rows `(L, B, N, 2·C)` of sines and cosines, newest first. Gives the field's two parts.
_Product: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]

_SLACK = 32  # rows, beyond a history's own length, that are added between two copies of it


class DelayedSums:
    """The sums over all the edges, for runs that may differ in their steps and frames."""

    def __init__(self, system: System, state: State, steps: Steps) -> None:
        self.system, self.shares = system, shares_of_sums(steps.scheme.times(0)).tolist()
        history, counts = state.memory["past"], (steps.sizes > 0).sum(0)
        is_recorded = needs_gradient(state.theta, history, *system.inputs.values()) or (
            system.has("functions") and torch.is_grad_enabled()
        )
        self.columns = [*clocks(system)]
        self.order = torch.cat(self.columns).argsort()
        self.lines = [
            _Line(system.select(own), history[..., own], is_recorded) for own in self.columns
        ]
        self.history, self.counts = history, counts
        self.endings, self.taken, self.stage = set(counts.unique().tolist()), 0, 0

    def begin_step(self, theta: Tensor) -> None:
        """Take the phases before a step, and before its noise."""
        for line, row in zip(self.lines, self._rows(*self.system.sin_and_cos(theta)), strict=True):
            line.push(row)
        self.taken, self.stage = self.taken + 1, 0
        if self.taken in self.endings:  # a run that idles from now on keeps the history that it has
            windows = [line.window(len(self.history)) for line in self.lines]
            is_ending = (self.counts == self.taken)[..., None, :]
            self.history = self._joined(windows).where(is_ending, self.history)

    def __call__(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Give the sines and the cosines that are received at the next stage."""
        (sin, cos), shares = self.system.sin_and_cos(theta), self.shares[self.stage]
        self.stage += 1
        pairs = zip(self.lines, self._rows(sin, cos), strict=True)
        sums = self._joined([line.sums(row, shares) for line, row in pairs])
        return sums[..., 0, :], sums[..., 1, :]

    def _rows(self, sin: Tensor, cos: Tensor) -> list[Tensor]:
        both = torch.stack([sin, cos], -2)
        return [both] if len(self.lines) == 1 else [both[..., own] for own in self.columns]

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)[..., self.order]


class _Line:
    """The history of runs that share their stencils. A row is `(B, N, 2, C)`."""

    def __init__(self, system: System, history: Tensor, is_recorded: bool) -> None:
        delay = system.find(Delay)
        assert delay is not None
        products = _alike_products if delay.edges_are_alike(system) else _listed_products
        self.present, self.past = products(system, delay)
        self.depth, self.is_recorded = int(delay.reach(system).depth.max()), is_recorded
        self.rows, self.newest = history[: self.depth].contiguous(), 0
        earlier = [self._sum(self.past, self.rows[age:]) for age in range(EARLIER_SUMS)]
        self.past_sums = deque(earlier, STENCIL_SIZE)

    def push(self, row: Tensor) -> None:
        """Add the newest row, and sum over the past for the end of the step that follows it."""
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

    def sums(self, row: Tensor, shares: list[float]) -> Tensor:
        """Give the whole field at a stage."""
        if self.present is None:
            return _weighted_sum(shares, self.past_sums)
        return _weighted_sum([*shares, 1], [*self.past_sums, self._sum(self.present, row[None])])

    def window(self, length: int) -> Tensor:
        """Give the history, with zeros for what these runs never read."""
        rows = self.rows[self.newest : self.newest + self.depth]
        return torch.cat([rows, rows.new_zeros(length - self.depth, *rows.shape[1:])])

    @staticmethod
    def _sum(product: _Product, rows: Tensor) -> Tensor:
        return torch.stack(product(rows.flatten(-2)), -2)


def _ages(stencils: Stencils) -> tuple[Tensor, Tensor, Tensor]:
    """Split stencils into the share of the present, and the rows and shares of the past."""
    first, shares, _ = stencils
    ages = first[:, None] + torch.arange(STENCIL_SIZE, device=first.device)
    return shares[:, 0] * (first == 0), (ages - 1).clamp(min=0), shares * (ages > 0)


def _alike_products(system: System, delay: Delay) -> tuple[_Product | None, _Product]:
    """Give the products with the present and the past. One delay needs only A itself."""
    assert system.step is not None
    stencils = delay.stencils(system.step[:, 0, 0], system.centre[:, 0, 0], slice(None))
    (now, rows, shares), dtype = _ages(stencils), system.omega.dtype
    blocks = torch.arange(len(now), device=now.device)
    real, imaginary = (x.to(dtype)[:, None, None] for x in (stencils.turn.real, stencils.turn.imag))
    now, shares = now.to(dtype)[:, None, None], shares.to(dtype).T[..., None, None]

    def turned(delayed: Tensor) -> tuple[Tensor, Tensor]:
        sums = system.matrix @ delayed
        return complex_product(real * sums, imaginary * sums)

    def present(table: Tensor) -> tuple[Tensor, Tensor]:
        return turned(now * table[0])

    def past(table: Tensor) -> tuple[Tensor, Tensor]:
        return turned((shares * table[rows.T, blocks]).sum(0))

    return present if bool((stencils.first == 0).any()) else None, past


def _listed_products(system: System, delay: Delay) -> tuple[_Product | None, _Product]:
    """Give the products with the present and the past, where each entry has its own stencil."""
    assert system.step is not None
    pattern, dtype = system.matrix.sparse().pattern, system.omega.dtype
    block, columns = pattern.rows // pattern.n, pattern.columns.long()[:, None]
    stencils = delay.stencils(system.step[block, 0, 0], system.centre[block, 0, 0], slice(None))
    now, rows, shares = _ages(stencils)
    if (sine := system.find(Sine)) is not None:
        shape, receivers = (pattern.blocks, pattern.n), pattern.rows
        weight = stencils.turn * sine.weights(system)
    else:
        shape, receivers = (1, len(block)), torch.arange(len(block), device=block.device)
        weight = stencils.turn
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
        return complex_product(*(total.view(*self.shape, -1) for total in sums))


def _weighted_sum(factors: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Give Σ factor·term, without the work for a factor of 0."""
    used = [(factor, term) for factor, term in zip(factors, terms, strict=True) if factor]
    factor, total = used[0] if used else (0, terms[0])
    total = total if factor == 1 else factor * total
    for factor, term in used[1:]:
        total = total.add(term, alpha=factor)
    return total
