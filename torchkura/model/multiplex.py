"""Further networks on the same nodes, each with a coupling of its own."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_real
from torchkura.base.batch import Batch
from torchkura.linalg.listed_matrix import under_transforms
from torchkura.model.built_in import BuiltIn, one_for_each_run
from torchkura.model.coupling import Coupling, CouplingFunction
from torchkura.model.lag import Lag
from torchkura.model.part import Bounds, Part, Times
from torchkura.model.rates import Rates, largest_row_norm, of_network
from torchkura.model.system import System
from torchkura.model.time_series import axes_of
from torchkura.network import Network, as_network, matrix_of
from torchkura.network.matching import on_the_nodes_of

EDGES = "further edges"

_STRENGTH = "the strength of Edges"


class Edges(BuiltIn):
    """The term strength·Σ_m B[n, m]·H(θ_m − θ_n − lag), for a further network B on the same nodes.

    Pass it in `terms=`. It makes the model a multiplex. The delays, the lag, the plasticity and
    the switching of the call do not act on it, and r keeps the weights of the call's own network.

    Args:
        net: The network B, or a batch with as many realizations as the call's own network has. If
            both networks have labels, the nodes are matched by them.
        strength: A rate per unit of weight: one number, or `(R, 1)` with one for each realization.
        coupling: H, in any of the forms that `coupling=` takes.
        lag: The phase lag in radians: one number, or one for each edge of `net`.
        relative: Whether the strength is multiplied by k.

    Gradients reach all the numbers and the network's weights, and a layer owns a `Parameter`.

    Example:
        >>> import torchkura as tk
        >>> pair = tk.generators.complete(2)
        >>> run = tk.simulate(pair, [-1, 1], 0.5, terms=[tk.Edges(pair, 1.5)], seed=0)
        >>> (run.theta[1] - run.theta[0]).sin().round(decimals=3)
        tensor(0.5000, dtype=torch.float64)
    """

    keyword, arguments = "terms", ("net", "strength", "coupling", "lag", "relative")

    strength: Tensor
    coupling: Any
    lag: Any

    def __init__(
        self,
        net: Network,
        strength: Array,
        coupling: CouplingFunction = torch.sin,
        lag: Array = 0.0,
        relative: bool = False,
    ) -> None:
        super().__init__()
        as_choice("relative", relative, (True, False))
        if coupling is None:
            raise ValueError("Edges needs a coupling; to have no such term, leave it out of terms")
        self.net, self.relative = as_network(net, "the net of Edges"), relative
        self.hold("strength", one_for_each_run(_STRENGTH, strength))
        self.hold("coupling", coupling)
        self.hold("lag", lag)
        Coupling.of(net, coupling)

    def part(self, net: Network | None) -> "FurtherEdges":
        coupling, lag = Coupling.of(self.net, self.coupling), Lag.of(self.net, self.lag)
        strength, values = as_real(_STRENGTH, self.strength).double(), matrix_of(self.net).values
        functions = coupling.function, coupling.response
        return FurtherEdges(self, *functions, strength=strength, values=values, lag=lag)


@dataclass(frozen=True, eq=False)
class FurtherEdges(Coupling):
    """A coupling on another network than the system's."""

    keyword, per_run = "terms", ("strength",)

    strength: Any = None
    """Once it is spread, this includes k if it is relative."""
    values: Any = None
    lag: Lag | None = None
    matrix: Any = None
    """It takes the place of the `values` once it is spread."""

    @property
    def name(self) -> str:
        return EDGES

    @property
    def arguments(self) -> dict[str, Any]:
        return {"terms": (self.given,)}

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        strength = axes_of(_STRENGTH, self.strength[None], start, like)
        return super().axes(batch, like, start) | {_STRENGTH: strength}

    def spread(self, system: System) -> Part:
        net, lag = self.given.net, None if self.lag is None else self.lag.value
        matrix = matrix_of(net)
        matrix = matrix if matrix.values is self.values else matrix.with_values(self.values)
        matrix, order = on_the_nodes_of(system.net, net, matrix, "Edges")
        if order is not None and lag is not None and lag.ndim == 1:
            lag = lag[order]
        matrix = under_transforms(matrix)
        strength = system.batch.spread(torch.atleast_1d(self.strength))
        strength = strength * system.given_k if self.given.relative else strength
        own = self.on(system, net, matrix, strength, lag, is_main=False)
        if own.edge_sum is not None:
            own = replace(own, edge_sum=replace(own.edge_sum, is_ramped=self.given.relative))
        return replace(own, strength=strength, values=None, lag=None, matrix=matrix)

    def at(self, system: System, times: Times) -> Self:
        return super().at(system, times) if self.given.relative else self

    def bounds(self, system: System) -> Bounds:
        return self.bounds_on(system, self.matrix.strengths(), self.strength)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        strength = self.strength.detach().abs() * (rates.ramp if self.given.relative else 1)
        jitter = strength.amax(1, keepdim=True) * of_network(self.matrix, largest_row_norm)
        return self.with_pace(
            rates.with_term(strength * self.matrix.strengths(), self.shape, jitter)
        )
