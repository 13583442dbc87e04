"""The delayed field of `dynamics.links`, as tensor operations on any device."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.dynamics.backends.tensor_steps import weighted_sum
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.history import reach_of
from torchkura.dynamics.links import EARLIER_SUMS, Links, clocks, combined, shares_of_sums
from torchkura.linalg.interpolation import TAPS
from torchkura.linalg.matrix import Matrix

# Takes rows `(L, B, N, 2·C)` of sines and cosines, newest first. Gives the field's two parts.
_Product: TypeAlias = Callable[[Tensor], tuple[Tensor, Tensor]]

_SLACK = 32  # rows, beyond a history's own length, that are added between two copies of it


class DelayedField:
    """The sums over all the edges, for runs that may differ in their steps and frames."""

    def __init__(
        self, flow: Flow, theta: Tensor, history: Tensor, stage_times: list[float], counts: Tensor
    ) -> None:
        """`counts` is the number of steps that each run is to take."""
        assert flow.step is not None
        self.flow, self.shares = flow, shares_of_sums(stage_times).tolist()
        is_recorded = needs_gradient(theta, history, *flow.inputs.values())
        self.columns = [*clocks(flow.step, flow.centre)]
        self.order = torch.cat(self.columns).argsort()
        undriven = replace(flow, drive=None)  # whose one column may stand for all the runs
        self.lines = [
            _Line(undriven.select(own), history[..., own], is_recorded) for own in self.columns
        ]
        self.history, self.counts = history, counts
        self.endings, self.taken, self.stage = set(counts.unique().tolist()), 0, 0

    def begin_step(self, theta: Tensor) -> None:
        """Take the phases before a step, and before its noise."""
        for line, row in zip(self.lines, self._rows(*self.flow.sin_and_cos(theta)), strict=True):
            line.push(row)
        self.taken, self.stage = self.taken + 1, 0
        if self.taken in self.endings:  # a run that idles from now on keeps the history that it has
            windows = [line.window(len(self.history)) for line in self.lines]
            is_ending = (self.counts == self.taken)[..., None, :]
            self.history = self._joined(windows).where(is_ending, self.history)

    def __call__(self, theta: Tensor) -> Tensor:
        """Give dθ/dt for the next stage."""
        (sin, cos), shares = self.flow.sin_and_cos(theta), self.shares[self.stage]
        self.stage += 1
        pairs = zip(self.lines, self._rows(sin, cos), strict=True)
        sums = self._joined([line.sums(row, shares) for line, row in pairs])
        return self.flow.rate(sin, cos, *sums.unbind(-2))

    def _rows(self, sin: Tensor, cos: Tensor) -> list[Tensor]:
        both = torch.stack([sin, cos], -2)
        return [both] if len(self.lines) == 1 else [both[..., own] for own in self.columns]

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)[..., self.order]


class _Line:
    """The history of runs that share their taps. A row is `(B, N, 2, C)`."""

    def __init__(self, flow: Flow, history: Tensor, is_recorded: bool) -> None:
        assert flow.links is not None and flow.step is not None
        step, centre = flow.step[:, 0, 0], flow.centre[:, 0, 0]
        products = _alike_products if flow.links.are_alike else _listed_products
        self.present, self.past = products(flow.links, step, centre, history.dtype)
        self.depth, self.is_recorded = int(reach_of(flow).depth.max()), is_recorded
        self.rows, self.newest = history[: self.depth].contiguous(), 0
        earlier = [self._sum(self.past, self.rows[age:]) for age in range(EARLIER_SUMS)]
        self.past_sums = deque(earlier, TAPS)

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
            return weighted_sum(shares, self.past_sums)
        return weighted_sum([*shares, 1], [*self.past_sums, self._sum(self.present, row[None])])

    def window(self, length: int) -> Tensor:
        """Give the history, with zeros for what these runs never read."""
        rows = self.rows[self.newest : self.newest + self.depth]
        return torch.cat([rows, rows.new_zeros(length - self.depth, *rows.shape[1:])])

    @staticmethod
    def _sum(product: _Product, rows: Tensor) -> Tensor:
        return torch.stack(product(rows.flatten(-2)), -2)


def _ages(first: Tensor, shares: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Part taps into the share of the present, and the rows and shares of the past."""
    ages = first[:, None] + torch.arange(TAPS, device=first.device)
    return shares[:, 0] * (first == 0), (ages - 1).clamp(min=0), shares * (ages > 0)


def _alike_products(
    links: Links, step: Tensor, centre: Tensor, dtype: torch.dtype
) -> tuple[_Product | None, _Product]:
    """Give the products with the present and the past. One delay needs only A itself."""
    taps, blocks = links.taps(step, centre, None), torch.arange(len(step), device=step.device)
    now, rows, shares = _ages(taps.first, taps.shares)
    real, imaginary = (x.to(dtype)[:, None, None] for x in (taps.weight.real, taps.weight.imag))
    now, shares = now.to(dtype)[:, None, None], shares.to(dtype).T[..., None, None]

    def turned(delayed: Tensor) -> tuple[Tensor, Tensor]:
        sums = links.real @ delayed
        return combined(real * sums, imaginary * sums)

    def present(table: Tensor) -> tuple[Tensor, Tensor]:
        return turned(now * table[0])

    def past(table: Tensor) -> tuple[Tensor, Tensor]:
        return turned((shares * table[rows.T, blocks]).sum(0))

    return present if bool((taps.first == 0).any()) else None, past


def _listed_products(
    links: Links, step: Tensor, centre: Tensor, dtype: torch.dtype
) -> tuple[_Product | None, _Product]:
    """Give the products with the present and the past, where each entry has its own taps."""
    pattern = links.real.sparse().pattern
    block, columns = pattern.rows // pattern.n, pattern.columns.long()[:, None]
    taps = links.taps(step[block], centre[block], slice(None))
    now, rows, shares = _ages(taps.first, taps.shares)
    past = _Bags(
        links.real, pattern.rows, rows * pattern.size + columns, taps.weight, shares, dtype
    )
    if not len(near := (taps.first == 0).nonzero()[:, 0]):
        return None, past
    parts = pattern.rows[near], columns[near], taps.weight[near], now[near, None]
    return _Bags(links.real, *parts, dtype), past


class _Bags:
    """Each entry adds weight·Σ shares·table[places] to its receiver. Receivers come in order."""

    def __init__(
        self,
        matrix: Matrix,
        receivers: Tensor,
        places: Tensor,
        weight: Tensor,
        shares: Tensor,
        dtype: torch.dtype,
    ) -> None:
        self.receivers, self.places, self.nodes = receivers, places, matrix.blocks * matrix.n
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
        return combined(*(total.view(rows.shape[1:]) for total in sums))
