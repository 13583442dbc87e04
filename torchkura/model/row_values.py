"""The value of rows in plain torch, and its change along tangent vectors.

A complex number is a pair of real tensors here, which torch multiplies faster.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.memory import require_memory
from torchkura.base.transforms import transforming
from torchkura.linalg.dense_matrix import DenseMatrix
from torchkura.linalg.matrix import Matrix
from torchkura.model.dense_pull import dense_pull
from torchkura.model.edges import rows_of, sum_by_row
from torchkura.model.rows import Neighbours, OwnEdges, Row, Series, Triangles

TRIANGLE_COPIES = 10
"""Of a value for each corner of each triangle and each run, that one stage holds."""

_NARROW_BYTES = 128  # up to this row length, a CPU gains by taking sines and cosines in one product
_STACKED_VALUES = 2**20  # up to which it pays to take many harmonics in each operation


class Pair(NamedTuple):
    """The imaginary and the real part of a number. The first is None if the number is real."""

    sin: Any
    cos: Tensor


Held: TypeAlias = tuple[Matrix, Tensor | None]
"""A network, and the runs `(B, 1, C)` that have it; None for all that have no other."""


def on_each_network(networks: Sequence[Held], value_on: Callable[[Matrix], Tensor]) -> Tensor:
    """Give each run the value on its own network."""
    (first, _), *others = networks
    total = value_on(first)
    for matrix, runs in others:
        assert runs is not None
        total = value_on(matrix).where(runs, total)
    return total


class Powers:
    """The powers of z = e^(iθ) at one stage. Each is worked out once, for all the rows."""

    def __init__(
        self, theta: Tensor, coupled: Tensor | None, networks: Sequence[Held] = ()
    ) -> None:
        """`networks` are those over which switched rows sum at this stage."""
        self.theta, self.coupled, self.networks = theta, coupled, networks
        self._known: dict[tuple[int, ...], Pair] = {}

    def of(self, orders: tuple[int, ...]) -> Pair:
        """Give one power, or several along a new first axis."""
        if orders not in self._known:
            angle = self.theta if orders == (1,) else self._factors(orders) * self.theta
            sin, cos = angle.sin(), angle.cos()
            if self.coupled is not None:  # z^0 is 1 even where z is 0
                sin, cos = sin * self.coupled, cos * self.coupled ** abs(self._factors(orders))
            self._known[orders] = Pair(sin, cos)
        return self._known[orders]

    def slope_of(self, orders: tuple[int, ...]) -> Pair:
        """Give their derivatives with respect to θ."""
        (sin, cos), factors = self.of(orders), self._factors(orders)
        return Pair(factors * cos, -factors * sin)

    def _factors(self, orders: tuple[int, ...]) -> Any:
        if len(orders) == 1:
            return orders[0]
        device, dtype = self.theta.device, self.theta.dtype
        if orders == tuple(range(orders[0], orders[-1] + 1)):  # which needs no copy from the host
            factors = torch.arange(orders[0], orders[-1] + 1, device=device, dtype=dtype)
        else:
            factors = devices.upload(np.array(orders), device, dtype)
        return factors.view(-1, *(1,) * self.theta.ndim)

    def signal(self, series: Series, slope: bool = False) -> Pair:
        """Give a signal, or its derivative with respect to θ."""
        orders = _orders_of(series)
        sin, cos = powers = self.slope_of(orders) if slope else self.of(orders)
        if not series.count:
            return powers
        assert series.is_real and series.imaginary is not None
        shape = len(orders), *(1,) * (self.theta.ndim - 3), *series.real.shape[2:]
        real, imaginary = series.real[0].view(shape), series.imaginary[0].view(shape)
        return Pair(None, (real * cos - imaginary * sin).sum(0))


class RowValues:
    """Some rows, ready to be evaluated at one stage after another."""

    def __init__(self, rows: Sequence[Row], like: Tensor) -> None:
        """Take rows for phases `like` these, or refuse them if they would not fit."""
        groups: list[list[Row]] = []
        for row in rows:
            has_room = groups and like.numel() * (len(groups[-1]) + 1) <= _STACKED_VALUES
            if has_room and _are_harmonics_of_one_sum(groups[-1][0], row):
                groups[-1].append(row)
            else:
                groups.append([row])
        with torch.enable_grad():  # since an adjoint evaluates them first without it
            self._stacks = [_Stack.of(group) for group in groups]
        for triangles in (row.sum for row in rows if isinstance(row.sum, Triangles)):
            if (corners := triangles.corners) is not None:
                size = TRIANGLE_COPIES * corners.numel() * like.shape[-1] * like.itemsize
                require_memory(f"summing over {corners.shape[1]:,} triangles", size, like.device)

    def add(self, z: Powers, stage: int, received: Sequence[Pair] | None, rate: Tensor) -> Tensor:
        """Add them to a rate. With delays, `received` has the sums of the rows that are delayed."""
        arriving = iter(received or ())
        for stack in self._stacks:
            if stack.row.is_delayed and received:
                rate = stack.add(stage, next(arriving), z.of(stack.orders), rate)
            elif (
                (matrix := stack.dense_matrix) is not None and z.coupled is None and not z.networks
            ):
                angle = z.theta if stack.orders == (1,) else stack.orders[0] * z.theta
                rate = rate + dense_pull(matrix, angle, *stack.coefficients_at(stage))
            else:
                rate = stack.add(stage, stack.sums(stack.signals(z), z), z.of(stack.orders), rate)
        return rate

    def change(self, z: Powers, stage: int, vectors: Tensor) -> Tensor:
        """Give the change of their value along each of `(V, B, N, C)`, by the product rule."""
        total, wide = torch.zeros_like(vectors), Powers(z.theta[None], z.coupled)
        for stack in self._stacks:
            signals = stack.signals(wide)
            sums = stack.sums(signals, z)
            own = stack.add(stage, sums, wide.slope_of(stack.orders), 0 * z.theta, 1)
            total = total.addcmul(own, vectors)
            for place, slope in enumerate(stack.signals(wide, slope=True)):
                moved = [*signals]
                moved[place] = Pair(*(None if x is None else x * vectors for x in slope))  # type: ignore[arg-type]
                total = stack.add(stage, stack.sums(moved, z), wide.of(stack.orders), total, 1)
        return total


@dataclass(frozen=True)
class _Stack:
    """One row, or several harmonics of one coupling. Its orders lie along a first axis."""

    row: Row
    is_coupling: bool
    """Whether each order has a sum of its own."""
    orders: tuple[int, ...]
    coefficients: Sequence[tuple[Tensor, Tensor | None]]
    amplitudes: Sequence[Tensor]
    """Both are taken apart by stages beforehand, so that a gradient is put together only once."""

    @classmethod
    def of(cls, rows: list[Row]) -> "_Stack":
        orders = tuple(order for row in rows for order in _orders_of(row.response))

        def by_stage(parts: list[Any]) -> Sequence[Tensor]:
            return (parts[0].squeeze(1) if len(rows) == 1 else torch.cat(parts, 1)).unbind()

        real, imaginary = [x.response.real for x in rows], [x.response.imaginary for x in rows]
        others = [None] * len(real[0]) if imaginary[0] is None else by_stage(imaginary)
        amplitudes = () if rows[0].amplitude is None else rows[0].amplitude.unbind()
        coefficients = [*zip(by_stage(real), others, strict=True)]
        return cls(rows[0], len(rows) > 1, orders, coefficients, amplitudes)

    @property
    def dense_matrix(self) -> DenseMatrix | None:
        """Its matrix, if `dense_pull` can take the whole row."""
        matrix = getattr(self.row.sum, "matrix", None)
        is_covered = isinstance(matrix, DenseMatrix) and self.row.is_harmonic
        return matrix if is_covered and not self.is_coupling and not transforming() else None

    def coefficients_at(self, stage: int) -> tuple[Tensor, Tensor | None]:
        """Give the real and the imaginary parts of the response's coefficients."""
        return self.coefficients[stage if len(self.coefficients) > 1 else 0]

    def signals(self, z: Powers, slope: bool = False) -> list[Pair]:
        """Give what the nodes send, or its derivative."""
        if self.is_coupling:
            return [z.slope_of(self.orders) if slope else z.of(self.orders)]
        return [] if self.row.sum is None else [z.signal(x, slope) for x in self.row.sum.signals]

    def sums(self, signals: list[Pair], z: Powers) -> Pair | None:
        """Give S, or None for 1."""
        if isinstance(self.row.sum, Triangles):
            return triangle_sums(self.row.sum, *signals)
        if isinstance(self.row.sum, OwnEdges):
            return Pair(*(_own_sums(self.row.sum, x) for x in signals[0]))
        if self.row.sum is None:
            return None
        if self.row.sum.is_switched and z.networks:
            return switched_sums(z.networks, *signals)
        return neighbour_sums(self.row.sum.matrix, *signals)

    def add(self, stage: int, sums: Pair | None, own: Pair, rate: Tensor, axes: int = 0) -> Tensor:
        """Add amplitude·Im[S·conj(R)], for phases that have so many more `axes` than usual."""
        real, imaginary = self.coefficients_at(stage)
        is_stacked = len(self.orders) > 1
        if is_stacked and axes:
            real, imaginary = real[:, None], None if imaginary is None else imaginary[:, None]
        factor = self.amplitudes[self.row.place_of(stage)] if self.amplitudes else None
        is_added_at_once = factor is None and not is_stacked

        if sums is not None and sums.sin is not None:
            across = across_of(sums, own)
            value = rate.addcmul(real, across) if is_added_at_once else real * across
            if imaginary is not None:
                value = value.addcmul(imaginary, along_of(sums, own), value=-1)
            if is_added_at_once:
                return value
            sign = 1
        else:  # a real sum is only a further factor on −Im R
            value, sign = real * own.sin, -1
            value = value if imaginary is None else value.addcmul(imaginary, own.cos)
            if sums is not None:
                factor = sums.cos if factor is None else factor * sums.cos
        value = value.sum(0) if is_stacked else value
        if factor is None:
            return rate.add(value, alpha=sign)
        return rate.addcmul(factor, value, value=sign)


def _orders_of(series: Series) -> tuple[int, ...]:
    return tuple(range(series.order, series.order + max(series.count, 1)))


def _are_harmonics_of_one_sum(first: Row, second: Row) -> bool:
    if not (first.is_harmonic and second.is_harmonic):
        return False
    assert isinstance(first.sum, Neighbours) and isinstance(second.sum, Neighbours)
    is_one_sum = first.sum.matrix is second.sum.matrix
    is_one_sum &= first.sum.is_switched == second.sum.is_switched
    return is_one_sum and _shapes(first) == _shapes(second)


def _shapes(row: Row) -> list[torch.Size]:
    return [x.shape for x in row.response.parts]


def along_of(sums: Pair, own: Pair) -> Tensor:
    """Give Re[S·conj(z)], which for the sine is Σ_m A[n, m]·cos(θ_m − θ_n)."""
    return torch.addcmul(sums.cos * own.cos, sums.sin, own.sin)


def across_of(sums: Pair, own: Pair) -> Tensor:
    """Give Im[S·conj(z)], which for the sine is Σ_m A[n, m]·sin(θ_m − θ_n)."""
    return torch.addcmul(sums.sin * own.cos, sums.cos, own.sin, value=-1)


def product(matrix: Matrix, x: Tensor) -> Tensor:
    """Give A·x for `(..., B, N, C)`. The matrix has B blocks, or one for them all."""
    if x.ndim == 3 and len(x) == matrix.blocks:
        return matrix @ x
    columns = x.reshape(-1, matrix.blocks, *x.shape[-2:]).movedim(0, 2)
    return (matrix @ columns.flatten(2)).view_as(columns).movedim(2, 0).reshape(x.shape)


def neighbour_sums(matrix: Matrix, signal: Pair) -> Pair:
    """Give Σ_m A[n, m]·signal_m."""
    sin, cos = signal
    if sin is None:
        return Pair(None, product(matrix, cos))
    if devices.is_host(sin.device) and sin.shape[-1] * sin.element_size() > _NARROW_BYTES:
        return Pair(product(matrix, sin), product(matrix, cos))
    return Pair(*product(matrix, torch.cat([sin, cos], -1)).chunk(2, -1))


def _own_sums(edges: OwnEdges, x: Tensor) -> Tensor:
    sent = edges.weight * x.gather(-2, edges.senders)
    return torch.zeros_like(x).scatter_add_(-2, edges.receivers, sent)


def switched_sums(networks: Sequence[Held], signal: Pair) -> Pair:
    """Give the same sums, with each run on its own network."""
    if len(networks) == 1:
        return neighbour_sums(networks[0][0], signal)

    def sums_of(x: Tensor) -> Tensor:
        return on_each_network(networks, lambda matrix: product(matrix, x))

    return Pair(None if signal.sin is None else sums_of(signal.sin), sums_of(signal.cos))


def triangle_sums(triangles: Triangles, first: Pair, second: Pair) -> Pair:
    """Give the sums over the triangles, for two signals `(..., B, N, C)`."""
    x, y = torch.broadcast_tensors(*(torch.complex(s.cos, s.sin) for s in (first, second)))
    if triangles.corners is None:  # the sum over all the pairs of other nodes
        of_x, of_y, of_both = (s.sum(-2, keepdim=True) - s for s in (x, y, x * y))
        total = of_x * of_y - of_both
        return Pair(total.imag, total.real)

    corners, shape = triangles.corners, x.shape
    x, y = (s.reshape(-1, *shape[-3:]).movedim(0, 2).flatten(2) for s in (x, y))
    one, other = corners.roll(1, 0).flatten(), corners.roll(2, 0).flatten()
    terms = rows_of(x, one) * rows_of(y, other)
    terms = 2 * terms if first is second else terms + rows_of(x, other) * rows_of(y, one)
    if triangles.weight is not None:
        terms = terms * triangles.weight.repeat(3, 1)
    total = sum_by_row(terms, corners.flatten(), x)
    total = total.unflatten(2, (-1, shape[-1])).movedim(2, 0).reshape(shape)
    return Pair(total.imag, total.real)
