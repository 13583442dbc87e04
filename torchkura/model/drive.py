"""An input that is added to ω and varies in time."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, as_tensor, plain
from torchkura.base.batch import Batch
from torchkura.base.errors import warn
from torchkura.base.transforms import outside, stand_in
from torchkura.labels import in_node_order
from torchkura.linalg.krylov import TINY
from torchkura.model import probing
from torchkura.model.rates import ALIASING, Rates
from torchkura.model.system import Part, Stage, System, Times
from torchkura.network import Network, labels_of

DRIVE = "a drive"

Input: TypeAlias = Callable[[Tensor], Array] | Array
"""A function from a time to what is added to ω, or samples `(S, ..., N)` of that."""

_LOOKS = 128  # at a function, for its size
_FEW_TIMES = 16  # at which a function is simply called in turn


@dataclass(frozen=True, eq=False)
class Drive(Part):
    """Samples that are each held for an equal share of the time span, or a function of time."""

    keyword, differentiable, adds_rate = "drive", ("table",), True
    is_tabulated = True

    given: Any
    table: Tensor | None = None
    """Rows `(S, B, N, C)`, in which B and C may be 1: all the samples, or those for some steps."""
    rows: Any = None
    """The row for each of those steps and each of its stages, as an array."""
    is_by_stage: bool = False
    """Whether there is a sample for each stage of each step, in turn."""
    seen: list[Tensor] = field(default_factory=list)
    """For each table since the last check: how far it sets nodes apart, and its longest step."""

    @classmethod
    def of(cls, net: Network | None, drive: Input = None, **_: Any) -> "Drive | None":
        if drive is None:
            return None
        drive = in_node_order("drive", drive, None if net is None else labels_of(net))
        return cls(drive if callable(drive) else as_samples(drive, None))

    @property
    def name(self) -> str:
        return DRIVE

    @property
    def arguments(self) -> dict[str, Any]:
        return {"drive": self.given}

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return (self.given,) if callable(self.given) else ()

    @property
    def reads_time(self) -> bool:
        return True

    @property
    def may_pulse(self) -> bool:
        return callable(self.given)

    @property
    def intervals(self) -> int:
        return 0 if self.functions or self.is_by_stage else len(self.given)

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        first = first_value(self.given, start, like)
        is_sweep = batch.given_k.ndim == 1 and len(batch.shape) == 1 and batch.couplings > 1
        if is_sweep and first.shape[:-1] == batch.shape:
            raise ValueError(
                f"drive has an axis of {len(first)}, which could mean realizations or couplings; "
                "give it the axes (R, 1, N) or (1, K, N) at each time"
            )
        return {"drive": first}

    def spread(self, system: System) -> Self:
        warn_if_first_axis_is_ambiguous(self.given, system.batch.shape, "realization or coupling")
        if self.intervals > 1 and system.span is None:
            raise ValueError(
                "the samples of a drive each last for an equal share of the whole time, so give "
                "both transient and duration, or pass the drive as a function of time"
            )
        table = None if self.functions else _laid_out(self.given, system)
        return replace(self, table=table, seen=[])

    def at(self, system: System, times: Times) -> Self:
        """Tabulate it for each stage, so that the kernels can read it too."""
        count, stages = len(times.sizes), len(times.shares)
        rows = np.arange(count * stages).reshape(count, stages)
        if self.table is None:
            table = self._called(system, times.of_stages(system.start, system.omega.dtype))
        elif self.is_by_stage:
            table = self.table[times.first * stages : (times.first + count) * stages]
        elif times.intervals is not None or len(self.table) == 1:
            held = np.zeros(count, int) if times.intervals is None else times.intervals
            table = _of_runs(self.table[held[0] : held[-1] + 1], system)
            rows = np.repeat(held[:, None] - held[0], stages, 1)
        else:
            table, rows = self._means_over_steps(system, times), rows // stages
        values = stand_in(table)
        with outside():
            apart = (values.amax(2) - values.amin(2)) / 2
            if times.sizes.ndim == 1:
                self.seen.append(torch.stack([apart.max().double(), times.sizes.max()]))
            else:  # each run answers for its own step
                turn = apart.amax(0)[:, None] * times.sizes.amax(0)
                self.seen.append(
                    torch.stack([turn.max() / times.sizes.max().clamp(min=TINY), times.sizes.max()])
                )
        return replace(self, table=table, rows=rows)

    def _called(self, system: System, times: Tensor) -> Tensor:
        """Give the function's values at times `(S,)`, or at each run's own, `(S, B, 1, C)`."""
        if times.ndim == 1:
            return _of_runs(_laid_out(values_at(self.given, times, system.omega), system), system)
        distinct, which = times.to(system.omega.dtype).unique(return_inverse=True)
        values = None
        if len(distinct) > _FEW_TIMES:
            with suppress(Exception):  # as it will, if it branches on t or converts it to a number
                values = as_real("drive", torch.vmap(self.given)(distinct), times.device, False)
        values = values_at(self.given, distinct, system.omega) if values is None else values
        values, batch = for_each_node(values.to(system.omega.dtype), system.matrix.n), system.batch
        while values.ndim < 4:  # to give (times, R, K, N), in which R and K may be 1
            values = values[..., None, :]
        runs = torch.arange(batch.blocks * batch.columns, device=which.device).view(
            batch.blocks, -1
        )
        runs = runs if system.columns is None else runs[:, system.columns]
        realization, coupling = runs // batch.couplings, runs % batch.couplings
        return values[which[:, :, 0], realization % values.shape[1], coupling % values.shape[2]].mT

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

    @cached_property
    def _each_row(self) -> tuple[Tensor, ...]:
        assert self.table is not None
        return self.table.unbind()  # whose gradient is put together once, and not for each row

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        if self.table is not None and len(self.table) == 1:
            return rate + self.table[0]
        return rate + self._each_row[self.rows.flat[stage.number]]

    def check_outcome(self, theta: Tensor) -> None:
        """Refuse NaN, and warn if some nodes turn against others faster than steps can follow."""
        if not self.seen:
            return
        with outside():
            apart, dt = torch.stack(self.seen).amax(0).tolist()
        self.seen.clear()
        if not math.isfinite(apart):
            raise ValueError("drive must be finite, got NaN or infinite value(s)")
        if apart * dt > ALIASING:
            warn(
                f"dt = {dt:g} is too large for a drive of this size, and the results are "
                f"unreliable; use at most {1 / apart:.3g}"
            )

    def push(self, system: System) -> float:
        if self.table is not None:
            return plain(stand_in(self.table).abs().max())
        times = float(system.start) + torch.linspace(0, system.span or 0, _LOOKS, device="cpu")
        with torch.no_grad():
            values = values_at(self.given, times.to(system.omega.device), system.omega)
        return plain(as_real("drive", values).abs().max())

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        if not probe:
            return rates
        if self.table is None:
            return probing.with_time_scales(rates, replace(self, seen=[]), system)[0]
        size = self.table.abs().amax((0, 2))[:, None].double()
        pace = len(self.table) / (2 * system.span) if self.intervals > 1 and system.span else 0
        return replace(rates, push=rates.push + size, pace=rates.pace.clamp(min=pace))


def values_at(function: Callable[[Tensor], Array], times: Tensor, like: Tensor) -> Tensor:
    """Call a function with each time in turn, in the dtype and on the device of the dynamics."""
    values = [
        as_real("drive", function(now), like.device, False) for now in times.to(like).unbind()
    ]
    return torch.stack(torch.broadcast_tensors(*values))


def first_value(given: Input, time: Array, like: Tensor) -> Tensor:
    """Give the drive at the start, `(..., N)`, for its axes. `like` is `(..., N)`."""
    if callable(given):
        now = torch.as_tensor(time, dtype=like.dtype, device=like.device)
        values = as_real("drive", given(now), like.device)[None]
    else:
        values = as_samples(given, like.device)[:1]
    return for_each_node(values, like.shape[-1])[0]


def warn_if_first_axis_is_ambiguous(given: Input, runs: tuple[int, ...], noun: str) -> None:
    """Warn of samples in time whose shape is also that of a constant for each of the `runs`."""
    if callable(given) or torch.compiler.is_compiling():
        return
    shape = tuple(as_tensor("drive", given).shape)
    if len(runs) == 1 and runs[0] > 1 and shape[:-1] == runs:
        constant = "drive[None]" + " (for couplings, drive[None, None])" * ("coupling" in noun)
        warn(
            f"drive has the shape {shape}, and is read as {shape[0]} moments in time, which you "
            f"can confirm with drive[:, None]; for a constant in each {noun}, pass {constant}",
            UserWarning,
        )


def as_samples(given: Array, device: torch.device | None) -> Tensor:
    """Convert and check samples in time."""
    samples = as_real("drive", given, device)
    if samples.ndim < 2 or not len(samples):
        raise ValueError(
            f"drive must be a function of time or samples (S, ..., N), got shape "
            f"{tuple(samples.shape)}; (S, 1) drives all nodes alike, and (1, N) is constant"
        )
    return samples


def for_each_node(values: Tensor, n: int) -> Tensor:
    """Turn rows that are numbers, or that end in 1 or N, into `(S, ..., N)`."""
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[-1] not in (1, n):
        raise ValueError(
            f"drive must end in N = {n} nodes, or in 1 for all alike; "
            f"at one time it has shape {tuple(values.shape[1:])}"
        )
    return values.expand(*values.shape[:-1], n)


def _laid_out(values: Tensor, system: System) -> Tensor:
    """Turn `(S, ..., N)` into `(S, B, N, C)` for the whole batch, or `(S, 1, N, 1)` if shared."""
    values = for_each_node(values.to(system.omega.dtype), system.matrix.n)
    if values[0].numel() == system.matrix.n:
        return values.reshape(len(values), 1, -1, 1)
    return system.batch.spread_rows("drive", values)


def _of_runs(table: Tensor, system: System) -> Tensor:
    return table if system.columns is None or table.shape[-1] == 1 else table[..., system.columns]


def _rows_for_each_run(table: Tensor, rows: Tensor) -> Tensor:
    """Pick each run's own rows, `(S, B, 1, C)`."""
    shape = rows.shape[1], table.shape[2], rows.shape[3]
    return table.expand(-1, *shape).gather(0, rows.expand(-1, *shape))
