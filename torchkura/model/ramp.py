"""A factor on k that changes with time. It acts wherever k does, in the terms too."""

from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real
from torchkura.base.batch import Batch
from torchkura.base.devices import upload
from torchkura.model import probing
from torchkura.model.part import Bounds, Term, Times
from torchkura.model.rates import Rates
from torchkura.model.system import System, largest
from torchkura.model.time_series import Input, TimeSeries, axes_of, first_value
from torchkura.network import Network

AnyTerm = TypeVar("AnyTerm", bound=Term)

RAMP = "a ramp"


@dataclass(frozen=True, eq=False)
class Ramp(TimeSeries):
    """ramp(t)·k takes the place of k. It has one value for all the nodes of a run."""

    keyword = "ramp"
    per_run, differentiable = ("factors",), ("table", "factors")

    factors: Tensor | None = None
    """`(S, B, 1, C)` for the stages that it is ready for, with 1 for what is shared."""

    @classmethod
    def of(cls, net: Network | None, ramp: Input = None, **_: Any) -> "Ramp | None":
        if ramp is None:
            return None
        return cls(ramp if callable(ramp) else as_factors(ramp))

    @property
    def name(self) -> str:
        return RAMP

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        if first_value("ramp", self.given, start, like).shape[-1] > 1:
            raise ValueError("ramp must give one factor for all the nodes, and gave one for each")
        return {"ramp": axes_of("ramp", self.given, start, like)}

    def at(self, system: System, times: Times) -> Self:
        ready = super().at(system, times)
        assert ready.table is not None
        if len(ready.table) in (1, len(ready.places)):
            return replace(ready, factors=ready.table)
        return replace(ready, factors=ready.table[upload(ready.places, ready.table.device)])

    def check_outcome(self, theta: Tensor) -> None:
        if self.functions:
            probing.require_finite_outcome(theta, "; is the ramp finite throughout?")

    def bounds(self, system: System) -> Bounds:
        return Bounds(gain=max(largest(self.overview(system)), 1.0))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        """The steps are those of the strongest coupling."""
        size = torch.full_like(rates.k, largest(self.overview(system)))
        if probe:
            self.warn_if_it_never_ends(rates, system)
            rates, size = self.with_time_scales(rates, system)
        return replace(rates, k=rates.k * size, ramp=size)


def ramped(term: AnyTerm, system: System) -> AnyTerm:
    """Put the system's ramp on the rows of a term whose strength is multiplied by k."""
    if system.ramp is None or not term.rows:
        return term
    return replace(term, rows=tuple(row.times(system.ramp) for row in term.rows))


def as_factors(given: Array) -> Tensor:
    """Convert and check samples in time, and give them a last axis of 1."""
    samples = as_real("ramp", given)
    samples = samples[:, None] if samples.ndim == 1 else samples
    if samples.ndim < 2 or samples.shape[-1] != 1 or not len(samples):
        raise ValueError(
            "ramp must be a function of time, samples (S,), or samples (S, R, 1) for each "
            f"realization; got shape {tuple(samples.shape)}. A constant factor belongs in k"
        )
    return samples
