"""A sum over the edges of one network: its rows, or else its value edge by edge in plain torch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchkura.base.memory import require_memory
from torchkura.linalg.matrix import Matrix
from torchkura.model.edges import EdgeList, rows_of, sum_by_row
from torchkura.model.part import Stage
from torchkura.model.periodic import Periodic
from torchkura.model.row_values import on_each_network, product
from torchkura.model.rows import Neighbours, Row, Series
from torchkura.model.system import System
from torchkura.model.tensors import Tensors

_EDGE_COPIES = 8  # of a value for each edge and run, that one stage holds


@dataclass(frozen=True, eq=False)
class EdgeSum(Tensors):
    """k·Σ_m A[n, m]·f(θ_m − θ_n − lag), or with pulses k·response(θ_n)·Σ_m A[n, m]·f(θ_m − lag)."""

    per_run = ("k", "common_lag")
    differentiable = ("matrix", "k", "common_lag", "edge_lags")

    matrix: Matrix
    k: Tensor
    common_lag: Tensor | None
    edge_lags: Tensor | None
    function: Periodic
    response: Periodic | None
    is_delayed: bool
    is_plastic: bool
    is_switched: bool
    is_ramped: bool = True

    @classmethod
    def of(
        cls,
        system: System,
        matrix: Matrix,
        k: Tensor,
        lag: Tensor | None,
        function: Periodic,
        response: Periodic | None,
        is_main: bool,
    ) -> Self:
        """Take a lag in any of its shapes. The other parts act only on the main network."""
        common_lag, edge_lags = (None, lag) if lag is not None and lag.ndim == 1 else (lag, None)
        parts = (system.parts.get(keyword) for keyword in ("delay", "plasticity", "switching"))
        is_delayed, is_plastic, is_switched = (is_main and bool(x and x.name) for x in parts)
        lags, functions = (common_lag, edge_lags), (function, response)
        return cls(matrix, k, *lags, *functions, is_delayed, is_plastic, is_switched)

    def lowered(self, system: System) -> tuple[Row, ...] | None:
        """Give its rows, or None if it has no such form."""
        functions = [x for x in (self.function, self.response) if x is not None]
        if self.is_plastic or not all(x.is_series for x in functions):
            return None
        rows = self._harmonics() if self.response is None else self._pulses(self.response)
        return tuple(row.times(self.k[None]).to(system.omega.dtype) for row in rows)

    def _harmonics(self) -> Iterator[Row]:
        """Harmonic p pulls as a sine of p·θ does, with a strength and a lag of its own."""
        for order in self.function.orders:
            response = self.function.harmonic(order)
            if order == 0 and not self.is_switched:
                yield Row(response, amplitude=self.matrix.row_sums()[None])
                continue
            if self.common_lag is not None:
                response = response.shifted(self.common_lag)
            for matrix, is_turned in self._matrices(order):
                own = response.times_i() if is_turned else response
                yield Row(own, Neighbours(matrix, Series(order), self.is_delayed, self.is_switched))

    def _pulses(self, curve: Periodic) -> Iterator[Row]:
        """One sum serves the whole pulse, unless each edge shifts it by a lag of its own."""
        response, orders = curve.as_response(), self.function.orders
        for own_orders in [orders] if self.edge_lags is None else [(order,) for order in orders]:
            signal = self.function.as_signal(own_orders)
            if self.common_lag is not None:
                signal = signal.shifted(-self.common_lag)
            for matrix, is_turned in self._matrices(own_orders[0]):
                own = signal.times_i(-1) if is_turned else signal
                yield Row(response, Neighbours(matrix, own, self.is_delayed, self.is_switched))

    def _matrices(self, order: int) -> Iterator[tuple[Matrix, bool]]:
        """Split A·e^(−i·order·lag) into real matrices, and tell which one has the factor −i."""
        if self.edge_lags is None or order == 0:
            yield self.matrix, False
            return
        a, angle = self.matrix.sparse(), order * self.edge_lags
        yield a.with_values(a.values * angle.cos()), False
        yield a.with_values(a.values * angle.sin()), True

    @property
    def _needs_edges(self) -> bool:
        """Whether a product with A will not do."""
        is_alike = not (self.is_delayed or self.is_plastic) and self.edge_lags is None
        return self.response is None or not is_alike

    def ready(self, system: System) -> Self:
        """Get ready for `add_rate`, or refuse if that would not fit."""
        like, own = system.omega, self
        if self._needs_edges:
            copies = len(like) // self.matrix.blocks
            count = copies * self.matrix.nnz
            size = _EDGE_COPIES * count * like.shape[-1] * like.itemsize
            require_memory(
                f"a coupling that is taken on each of {count:,} edges", size, like.device
            )
            if copies > 1:
                lags = None if self.edge_lags is None else self.edge_lags.repeat(copies)
                own = replace(self, matrix=self.matrix.repeated(copies), edge_lags=lags)
        if own.common_lag is not None:
            own = replace(own, common_lag=own.common_lag.expand_as(system.k))
        return own.changed(lambda x: x.to(like.dtype) if isinstance(x, Tensor) else x)

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        """Add it to a rate, by calling its functions."""
        networks = (self.is_switched and stage.networks) or [(self.matrix, None)]
        total = on_each_network(networks, lambda x: self._sum_on(x, system, theta, stage))
        if self.response is not None:
            total = total * at_nodes(self.response, theta, system)
        return torch.addcmul(rate, stage.ramped(self.k) if self.is_ramped else self.k, total)

    def _sum_on(self, matrix: Matrix, system: System, theta: Tensor, stage: Stage) -> Tensor:
        if not self._needs_edges:
            sent = theta if self.common_lag is None else theta - self.common_lag
            return product(matrix, at_nodes(self.function, sent, system))
        if matrix.blocks < len(theta):
            matrix = matrix.repeated(len(theta))
        edges = EdgeList(matrix, theta, {} if self.is_switched else system.cache)
        angle = self._arguments(edges, theta, stage)
        if self.function.function is torch.sin:
            value = torch.sin(angle, out=edges.scratch("pulls"))
        else:
            value = self.function.at(angle, edges.of_runs)
        if system.coupled is not None:  # an edge from or to a free node gives only the mean
            is_coupled = system.coupled > 0
            acts = (
                edges.join(is_coupled)
                if self.response is None
                else rows_of(is_coupled, edges.senders)
            )
            value = value.where(acts, self.function.mean_like(value, edges.of_runs))
        if self.is_plastic and stage.weight is not None:
            value = torch.mul(value, stage.weight, out=edges.scratch("pulls"))
        return sum_by_row(edges.weighted(value), edges.receivers, theta)

    def _arguments(self, edges: EdgeList, theta: Tensor, stage: Stage) -> Tensor:
        """Give θ_m(t − delay) − θ_n − lag for each entry, or the same without θ_n for a pulse."""
        past = stage.received if self.is_delayed else None
        if self.is_plastic and self.response is None and not past and stage.differences is not None:
            angle = stage.differences  # which the plasticity has worked out already
        else:
            angle = torch.atan2(*past[0])[0] if past else rows_of(theta, edges.senders)
            if self.response is None:
                angle = angle - rows_of(theta, edges.receivers)
        if self.common_lag is not None:
            angle = angle - edges.of_runs(self.common_lag)
        return angle if self.edge_lags is None else angle - self.edge_lags[:, None]

    def graph_copies(self, system: System) -> float:
        """Give what autograd holds in each stage, in copies of the phases."""
        entries = self.matrix.nnz / system.omega[..., 0].numel()
        return _EDGE_COPIES * (entries if self._needs_edges else 1)


def at_nodes(function: Periodic, theta: Tensor, system: System) -> Tensor:
    """Give a function at each node, or its mean for a node that turns freely."""
    if function.function is None:
        value = function.at(theta)
    else:  # which is always given two axes
        value = function.at(theta.flatten(0, 1)).view(theta.shape)
    if system.coupled is None:
        return value
    return value.where(system.coupled > 0, function.mean_like(value))
