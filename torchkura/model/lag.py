"""A phase lag, which the coupling subtracts from each difference of phases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.errors import warn
from torchkura.base.transforms import transforming
from torchkura.model.part import Part
from torchkura.model.rates import Rates
from torchkura.model.system import System, is_present, is_zero
from torchkura.network import Network, dropped_loops
from torchkura.network.edge_values import as_edge_values, on_dropped_loops

LAG, EDGE_LAGS = "a lag", "a lag for each edge"

_NO_LAG = 1e-7  # the sine of π in float32


@dataclass(frozen=True, eq=False)
class Lag(Part):
    """H(θ_m − θ_n − lag)."""

    keyword = "lag"

    given: Tensor
    """`()`, `(E,)` for each entry of the network, or `(B, 1, C)` for each sample of a layer."""

    @classmethod
    def of(cls, net: Network | None, lag: Array = 0.0, **_: Any) -> "Lag | None":
        if is_zero(lag):
            return None
        part = cls(as_edge_values("lag", lag, net, complete=False))
        if net is not None:
            warn_if_loops_would_act(net, lag)
        return part

    @property
    def name(self) -> str | None:
        if not self.is_for_each_edge:
            return LAG if is_present(self.given) else None
        return EDGE_LAGS if transforming() or is_present(self.given) else None

    @property
    def is_for_each_edge(self) -> bool:
        """Whether the edges have lags of their own."""
        return self.given.ndim == 1

    @property
    def value(self) -> Tensor | None:
        """The lag, or None if there is none to speak of."""
        if not (self.name or transforming()):  # which may hide a wanted derivative
            return None
        if self.is_for_each_edge and transforming():
            raise NotImplementedError(f"torch.func and forward mode do not cover {EDGE_LAGS}")
        return self.given

    def of_entries(self, chosen: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, given=chosen(self.given))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        lag = torch.full_like(rates.k, math.pi / 2) if self.is_for_each_edge else self.given
        return replace(rates, lag=lag.detach().expand_as(rates.k))


def lag_of(system: System) -> Tensor | None:
    """Give the lag of a system that is being spread, or None if it has none to speak of."""
    part = system.find(Lag)
    return None if part is None else part.value


def warn_if_loops_would_act(net: Network, lag: Array) -> None:
    """A self-loop adds sin(−lag), which is 0 only without a lag."""
    lags = on_dropped_loops("lag", lag, net)
    if (np.abs(np.sin(lags[np.isfinite(lags)])) > _NO_LAG).any():
        warn(
            "dropped_loops",
            f"the self-loops of {len(dropped_loops(net)):,} node(s) were dropped from the network, "
            "and with a lag they would have acted; if you do not mean them, set the diagonal to 0, "
            "and if you do, subtract k·A[n, n]·sin(lag) from ω_n",
        )
