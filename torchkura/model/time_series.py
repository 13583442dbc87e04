"""A quantity that the caller gives over time, as a function or as samples."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, plain
from torchkura.base.errors import warn
from torchkura.base.transforms import stand_in, transforming
from torchkura.model import probing
from torchkura.model.part import (
    Term,
    Times,
    Timing,
)
from torchkura.model.rates import Rates
from torchkura.model.system import System

Input: TypeAlias = Callable[[Tensor], Array] | Array
"""A function of the time, or samples whose first axis is the time."""

_LOOKS = 128  # at a function, for its size
_FEW_TIMES = 16  # at which a function is simply called in turn
_LATE_LOOKS, _STILL = 17, 1e-4  # at a function; a change of this share of it counts as none


@dataclass(frozen=True, eq=False)
class TimeSeries(Term):
    """Samples that are each held for an equal share of the time span, or a function of time."""

    differentiable: ClassVar[tuple[str, ...]] = ("table",)

    given: Any
    table: Tensor | None = None
    """Rows `(S, B, N, C)`, in which B, N and C may be 1: the samples, or those for some steps."""
    places: Any = None
    """The row for each stage of those steps, as an array."""
    is_by_stage: bool = False
    """Whether there is a sample for each stage of each step, in turn."""

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return (self.given,) if callable(self.given) else ()

    @property
    def timing(self) -> Timing:
        is_function = callable(self.given)
        intervals = 0 if is_function or self.is_by_stage else len(self.given)
        return Timing(True, needs_clock=is_function, may_pulse=is_function, intervals=intervals)

    def spread(self, system: System) -> Self:
        if self.timing.intervals > 1 and system.span is None:
            raise ValueError(
                f"the samples of {self.name} each last for an equal share of the whole time, so "
                f"give both transient and duration, or make the {self.keyword} a function of time"
            )
        table = None if self.functions else _laid_out(self.keyword, self.given, system)
        return replace(self, table=table, rows=())

    def at(self, system: System, times: Times) -> Self:
        """Tabulate it for each stage, so that the kernels can read it too."""
        count, stages = len(times.sizes), len(times.shares)
        rows = np.arange(count * stages).reshape(count, stages)
        if self.table is None:
            table = tabulated(self.keyword, self.given, system, times)
        elif self.is_by_stage:
            table = self.table[times.first * stages : (times.first + count) * stages]
        elif times.intervals is not None or len(self.table) == 1:
            held = np.zeros(count, int) if times.intervals is None else times.intervals
            held = held * len(self.table) // system.timing.intervals
            table = _of_runs(self.table[held[0] : held[-1] + 1], system)
            rows = np.repeat(held[:, None] - held[0], stages, 1)
        else:
            table, rows = self._means_over_steps(system, times), rows // stages
        return replace(self, table=table, places=rows.ravel())

    def _means_over_steps(self, system: System, times: Times) -> Tensor:
        """Give the mean of the samples over each step, where steps do not land between them."""
        assert self.table is not None and system.span is not None
        samples, length = _of_runs(self.table, system), system.span / len(self.table)
        begins, sizes = (x.expand(-1, *system.k.shape) for x in (times.begins, times.sizes))
        first, last = (
            (x / length).long().clamp(max=len(samples) - 1) for x in (begins, begins + sizes)
        )
        total, time = 0 * samples[:1], torch.zeros_like(begins)
        for later in range(int((last - first).max()) + 1):
            row = torch.minimum(first + later, last)
            end = sizes.where(row == last, (row + 1).double() * length - begins)
            total = total + _rows_for_each_run(samples, row) * ((end - time) / sizes).nan_to_num()
            time = end
        return total.to(samples.dtype)

    def overview(self, system: System) -> Tensor:
        """Give all its samples, or its values at some times across the span, without gradient."""
        if self.table is not None:
            return stand_in(self.table)
        return overview(self.keyword, self.given, system)

    def with_time_scales(self, rates: Rates, system: System) -> tuple[Rates, Tensor]:
        """Add how fast it changes to the rates. Also give its largest size in each run."""
        if self.table is None:
            return with_time_scales(rates, self.keyword, self.given, system)
        jumps = self.timing.intervals > 1
        pace = len(self.table) / (2 * system.span) if jumps and system.span else 0
        size = self.table.abs().amax((0, 2))[:, None].double().expand_as(rates.k)
        return replace(rates, pace=rates.pace.clamp(min=pace)), size

    def warn_if_it_never_ends(self, rates: Rates, system: System) -> None:
        """Warn of a function that rises or falls for ever, in a run that is to wait for its end."""
        if not self.functions or system.span is not None:
            return
        latest = probing.LATEST * plain(rates.unit.max())
        shares = torch.linspace(0.5, 1, _LATE_LOOKS, device=system.omega.device) ** 2
        values = values_at(self.keyword, self.given, system.start + latest * shares, system.omega)
        changes, least = values.diff(dim=0), _STILL * values.abs().amax(0)
        if bool(((changes > least).all(0) | (changes < -least).all(0)).any()):
            warn(
                "endless_ramp",
                f"the {self.keyword} is still changing steadily at the time {latest:.3g}, so the "
                "run has no stationary state to wait for; give both transient and duration",
            )


def tabulated(name: str, function: Input, system: System, times: Times) -> Tensor:
    """Give a function's values at the stages of some steps, `(S, B, N, C)` with 1 where shared."""
    like, batch = system.omega, system.batch
    at = times.of_stages(system.start, like.dtype)
    if at.ndim == 1:
        return _of_runs(_laid_out(name, values_at(name, function, at, like), system), system)
    distinct, which = at.to(like.dtype).unique(return_inverse=True)
    values = None
    if len(distinct) > _FEW_TIMES:
        with suppress(Exception):  # as it will, if it branches on t or converts it to a number
            values = as_real(name, torch.vmap(function)(distinct), like.device, False)
    values = values_at(name, function, distinct, like) if values is None else values
    values = with_node_axis(name, values.to(like.dtype), system.matrix.n)
    while values.ndim < 4:  # to give (times, R, K, N), in which R and K may be 1
        values = values[..., None, :]
    runs = torch.arange(batch.blocks * batch.columns, device=like.device).view(batch.blocks, -1)
    runs = runs if system.columns is None else runs[:, system.columns]
    realization, coupling = runs // batch.couplings, runs % batch.couplings
    return values[which[:, :, 0], realization % values.shape[1], coupling % values.shape[2]].mT


def with_time_scales(
    rates: Rates, name: str, function: Input, system: System
) -> tuple[Rates, Tensor]:
    """Add how fast a function changes to the rates. Also give its largest size in each run."""

    def read(system: System, elapsed: Tensor) -> Tensor:
        return tabulated(name, function, system, Times.instants(elapsed))

    return probing.with_time_scales(rates, name, system, read)[:2]


@torch.no_grad()
def overview(name: str, function: Input, system: System) -> Tensor:
    """Give a function's values at some times across the span, without gradient."""
    key = "overview", id(function)
    if key not in system.cache or transforming():
        times = float(system.start) + torch.linspace(0, system.span or 0, _LOOKS, device="cpu")
        values = values_at(name, function, times.to(system.omega.device), system.omega)
        system.cache[key] = torch.stack(stand_in(as_real(name, values)).aminmax())
    return system.cache[key]


def values_at(name: str, function: Input, times: Tensor, like: Tensor) -> Tensor:
    """Call a function with each time in turn, in the dtype and on the device of the dynamics."""
    values = [as_real(name, function(now), like.device, False) for now in times.to(like).unbind()]
    return torch.stack(torch.broadcast_tensors(*values))


def first_value(name: str, given: Input, time: Array, like: Tensor) -> Tensor:
    """Give a function or samples at the start, `(..., N)` or `(..., 1)`. `like` is `(..., N)`."""
    if callable(given):
        now = torch.as_tensor(time, dtype=like.dtype, device=like.device)
        values = as_real(name, given(now), like.device)[None]
    else:
        values = given[:1]
    return with_node_axis(name, values, like.shape[-1])[0]


def axes_of(name: str, given: Input, time: Array, like: Tensor) -> Tensor:
    """Give that value for each node, as `Part.axes` does."""
    first = first_value(name, given, time, like)
    return first.expand(*first.shape[:-1], like.shape[-1])


def with_node_axis(name: str, values: Tensor, n: int) -> Tensor:
    """Check rows that are numbers, or that end in 1 or N, and give them such a last axis."""
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[-1] not in (1, n):
        raise ValueError(
            f"{name} must end in N = {n} nodes, or in 1 for all alike; "
            f"at one time it has shape {tuple(values.shape[1:])}"
        )
    return values


def for_each_node(name: str, values: Tensor, n: int) -> Tensor:
    """Turn such rows into `(S, ..., N)`."""
    values = with_node_axis(name, values, n)
    return values.expand(*values.shape[:-1], n)


def _laid_out(name: str, values: Tensor, system: System) -> Tensor:
    """Turn `(S, ..., N)` into `(S, B, N, C)` for the whole batch, or `(S, 1, N, 1)` if shared."""
    values = with_node_axis(name, values.to(system.omega.dtype), system.matrix.n)
    if values[0].numel() == values.shape[-1]:
        return values.reshape(len(values), 1, -1, 1)
    return system.batch.spread_rows(name, values)


def _of_runs(table: Tensor, system: System) -> Tensor:
    return table if system.columns is None or table.shape[-1] == 1 else table[..., system.columns]


def _rows_for_each_run(table: Tensor, rows: Tensor) -> Tensor:
    """Pick each run's own rows, `(S, B, 1, C)`."""
    shape = rows.shape[1], table.shape[2], rows.shape[3]
    return table.expand(-1, *shape).gather(0, rows.expand(-1, *shape))
