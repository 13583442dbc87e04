"""The terms of the model that go beyond the paper's equation."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import (
    Array,
    as_real,
    needs_gradient,
    plain,
    require_non_negative,
)
from torchkura.base.errors import warn
from torchkura.base.transforms import stand_in
from torchkura.edge_values import as_edge_values, on_dropped_loops
from torchkura.labels import in_node_order
from torchkura.network import Network, dropped_loops, labels_of, matrix_of

_ALWAYS_NAMED = ("noise", "lag")
_NO_LAG = 1e-7  # the sine of π in float32


@dataclass(frozen=True, eq=False)
class Terms:
    """What is added to the paper's equation. All are float64, and keep their gradients."""

    noise: Tensor
    """`()`, `(N,)` or `(R, N)`."""
    lag: Tensor
    delay: Tensor
    """Both are `()`, or `(E,)` with a value for each stored entry of the network."""
    inertia: Tensor
    """Like the noise."""

    @classmethod
    def of(
        cls, net: Network | None, noise: Array, lag: Array, delay: Array = 0.0, inertia: Array = 0.0
    ) -> "Terms":
        """Convert and check what the caller passed. Without a network, edges share one value."""
        labels = None if net is None else labels_of(net)
        noise = as_real("noise", in_node_order("noise", noise, labels)).double()
        inertia = as_real("inertia", in_node_order("inertia", inertia, labels)).double()
        require_non_negative("noise", noise)
        require_non_negative("inertia", inertia)
        if net is None:
            lag, delay = _for_all_edges("lag", lag), _for_all_edges("delay", delay)
        else:
            given = lag, delay
            lag = as_edge_values("lag", lag, net, complete=False)
            delay = as_edge_values("delay", delay, net, complete=True)
            warn_if_loops_would_act(net, *given)
        require_non_negative("delay", delay)
        return cls(noise, lag, delay, inertia)

    def to(self, device: torch.device) -> "Terms":
        """Give the same terms on a device."""
        return Terms(**{name: term.to(device) for name, term in vars(self).items()})

    def detach(self) -> "Terms":
        """Give the same terms without gradients."""
        return Terms(**{name: term.detach() for name, term in vars(self).items()})

    def of_networks(self, net: Network, indices: list[int]) -> "Terms":
        """Give the terms for some members of a batch, in turn."""
        if net.realizations is None:
            return self
        offsets = matrix_of(net).sparse().pattern.offsets

        def chosen(x: Tensor) -> Tensor:
            return torch.cat([x[offsets[i] : offsets[i + 1]] for i in indices]) if x.ndim else x

        return replace(self, lag=chosen(self.lag), delay=chosen(self.delay))

    def as_given(self) -> dict[str, float | Tensor]:
        """Give the terms by their keywords, with a number for each scalar."""
        named = {name: getattr(self, name) for name in (*_ALWAYS_NAMED, *self.present())}
        return {name: x.detach() if x.ndim else plain(x) for name, x in named.items()}

    def present(self) -> list[str]:
        """Name the terms that are not 0, or whose gradient is wanted. The others cost nothing."""
        return [name for name, x in vars(self).items() if is_present(x)]

    @property
    def has_links(self) -> bool:
        """Whether there are delays, or the edges have lags of their own."""
        return is_present(self.delay) or self.has_edge_lags

    @property
    def has_edge_lags(self) -> bool:
        """Whether the edges have lags of their own."""
        return self.lag.ndim == 1 and is_present(self.lag)

    @property
    def common_lag(self) -> Tensor:
        """The lag, or 0 if the edges have their own."""
        return self.lag.new_zeros(()) if self.lag.ndim == 1 else self.lag

    def beyond_theories(self) -> list[str]:
        """Name the terms that no theory of r covers."""
        found = {"delays": is_present(self.delay), "a lag for each edge": self.has_edge_lags}
        found["inertia"] = is_present(self.inertia)
        return [name for name, is_there in found.items() if is_there]


def warn_if_loops_would_act(net: Network, lag: Array, delay: Array = 0.0) -> None:
    """A self-loop adds sin(θ_n(t − delay) − θ_n − lag), which is 0 only without both."""
    lags, delays = on_dropped_loops("lag", lag, net), on_dropped_loops("delay", delay, net)
    has_delay = bool((np.isfinite(delays) & (delays > 0)).any())
    if has_delay or (np.abs(np.sin(lags[np.isfinite(lags)])) > _NO_LAG).any():
        warn(
            f"the self-loops of {len(dropped_loops(net)):,} node(s) were dropped from the network, "
            f"and with a {'delay' if has_delay else 'lag'} they would have acted; if you do not "
            "mean them, set the diagonal to 0"
            + ", and if you do, subtract k·A[n, n]·sin(lag) from ω_n"
            * (not has_delay)
        )


def _for_all_edges(name: str, given: Array) -> Tensor:
    if math.prod(shape := np.shape(given)) != 1:
        raise ValueError(
            f"each realization draws its own edges, so {name} must be one number, got shape "
            f"{tuple(shape)}; a value for each edge needs a fixed network"
        )
    return as_real(name, given).double().reshape(())


def is_present(term: Tensor) -> bool:
    """Tell whether a term is not 0, or its gradient is wanted."""
    return needs_gradient(term) or bool(stand_in(term).any())
