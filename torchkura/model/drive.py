"""An input that is added to ω and varies in time."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, as_tensor
from torchkura.base.batch import Batch
from torchkura.base.errors import warn
from torchkura.base.transforms import outside, stand_in
from torchkura.linalg.krylov import TINY
from torchkura.model.part import Times, Timing
from torchkura.model.rates import ALIASING, Rates
from torchkura.model.rows import Row, Series
from torchkura.model.system import System, largest
from torchkura.model.time_series import Input, TimeSeries, axes_of
from torchkura.network import Network, labels_of
from torchkura.network.labels import in_node_order

DRIVE = "a drive"


@dataclass(frozen=True, eq=False)
class Drive(TimeSeries):
    """ω_n + drive_n(t) takes the place of ω_n."""

    keyword = "drive"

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
    def timing(self) -> Timing:
        return super().timing._replace(is_tabulated=True)

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        first = axes_of("drive", self.given, start, like)
        is_sweep = batch.given_k.ndim == 1 and len(batch.shape) == 1 and batch.couplings > 1
        if is_sweep and first.shape[:-1] == batch.shape:
            raise ValueError(
                f"drive has an axis of {len(first)}, which could mean realizations or couplings; "
                "give it the axes (R, 1, N) or (1, K, N) at each time"
            )
        return {"drive": first}

    def spread(self, system: System) -> Self:
        warn_if_first_axis_is_ambiguous(self.given, system.batch.shape, "realization or coupling")
        return replace(super().spread(system), seen=[])

    def at(self, system: System, times: Times) -> Self:
        ready = super().at(system, times)
        assert ready.table is not None
        values = stand_in(ready.table)
        with outside():
            apart = (values.amax(2) - values.amin(2)) / 2
            if times.sizes.ndim == 1:
                self.seen.append(torch.stack([apart.max().double(), times.sizes.max()]))
            else:  # each run answers for its own step
                turn = apart.amax(0)[:, None] * times.sizes.amax(0)
                self.seen.append(
                    torch.stack([turn.max() / times.sizes.max().clamp(min=TINY), times.sizes.max()])
                )
        one = system.omega.new_ones(1, 1, 1, 1, 1)
        response = Series(0, 0 * one, -one)  # with which a row adds just its amplitude
        return replace(ready, rows=(Row(response, None, ready.table, ready.places),))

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
                "large_step_for_drive",
                f"dt = {dt:g} is too large for a drive of this size, and the results are "
                f"unreliable; use at most {1 / apart:.3g}",
            )

    def push(self, system: System) -> float:
        return largest(self.overview(system))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        if not probe:
            return rates
        rates, size = self.with_time_scales(rates, system)
        return replace(rates, push=rates.push + size)


def warn_if_first_axis_is_ambiguous(given: Input, runs: tuple[int, ...], noun: str) -> None:
    """Warn of samples in time whose shape is also that of a constant for each of the `runs`."""
    if callable(given) or torch.compiler.is_compiling():
        return
    shape = tuple(as_tensor("drive", given).shape)
    if len(runs) == 1 and runs[0] > 1 and shape[:-1] == runs:
        constant = "drive[None]" + " (for couplings, drive[None, None])" * ("coupling" in noun)
        warn(
            "ambiguous_axes",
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
