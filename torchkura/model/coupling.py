"""The sum over the neighbours, k·Σ_m A[n, m]·H(θ_m − θ_n − lag), or that of their pulses."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import plain
from torchkura.base.batch import Batch
from torchkura.base.errors import warn
from torchkura.linalg.matrix import Matrix
from torchkura.model import probing
from torchkura.model.built_in import BuiltIn
from torchkura.model.edge_sum import EdgeSum
from torchkura.model.harmonics import Harmonics, as_function, axes_of_functions
from torchkura.model.lag import lag_of
from torchkura.model.part import Bounds, Part, Stage, Term, Times, Timing
from torchkura.model.periodic import FourierSeries, Function, Periodic
from torchkura.model.ramp import ramped
from torchkura.model.rates import NO_SHAPE, Rates, Shape, of_network
from torchkura.model.system import System, largest
from torchkura.network import Network, dropped_loops

HARMONICS, FUNCTION, PULSES = "harmonics", "a coupling function", "a pulse coupling"
NO_COUPLING = "coupling=None"

CouplingFunction: TypeAlias = Callable[..., Tensor] | None

_RESPONSE, _PULSE = "the response of PulseCoupling", "the pulse of PulseCoupling"
_ON_THE_EDGES = "lag", "delay", "plasticity", "switching"


class PulseCoupling(BuiltIn):
    """The coupling k·response(θ_n)·Σ_m A[n, m]·pulse(θ_m(t − delay) − lag).

    Pass it as `coupling=`, or to `Edges`. Winfree's model and theta neurons have this form.

    Args:
        response: The phase response curve: `Harmonics`, or a function or module with a period of
            2π that acts on each element of a tensor.
        pulse: What a node sends at each phase, in the same forms.

    Gradients reach the parameters of both, and a layer owns those of a module.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> winfree = tk.PulseCoupling(tk.Harmonics(sin=[-1]), lambda x: 1 + x.cos())
        >>> winfree(torch.tensor(torch.pi / 2), torch.tensor(0.0))
        tensor(-2.)
    """

    keyword, arguments = "coupling", ("response", "pulse")

    response: Any
    pulse: Any

    def __init__(self, response: CouplingFunction, pulse: CouplingFunction) -> None:
        super().__init__()
        for name, function in ((_RESPONSE, response), (_PULSE, pulse)):
            as_function(name, function)
        self.response, self.pulse = response, pulse

    def forward(self, theta: Tensor, sender: Tensor) -> Tensor:
        """Give what one edge of weight 1 adds to the rate, at k = 1.

        Args:
            theta: The phase of the node that receives the pulse.
            sender: That of the node that sends it.

        Returns:
            response(theta)·pulse(sender).
        """
        return self.response(theta) * self.pulse(sender)


@dataclass(frozen=True, eq=False)
class Coupling(Term):
    """It is lowered to rows, unless a function has no short series or the edges are plastic."""

    keyword = "coupling"

    given: Any
    function: Function | None
    """H, or the pulse."""
    response: Function | None = None
    shape: Shape = NO_SHAPE
    edge_sum: EdgeSum | None = None
    """What is evaluated in the place of rows."""

    @classmethod
    def of(cls, net: Network | None, coupling: Any = torch.sin, **_: Any) -> Self:
        if coupling is None:
            return cls(None, None)
        if isinstance(coupling, PulseCoupling):
            response = as_function(_RESPONSE, coupling.response)
            return cls(coupling, as_function(_PULSE, coupling.pulse), response)
        if isinstance(coupling, BuiltIn):
            coupling.require_place("coupling")
        if not callable(coupling):
            raise TypeError(
                "coupling must be a function of the difference of two phases, a module or None, "
                f"got {coupling!r:.60}; its strength is k"
            )
        return cls(coupling, as_function("coupling", coupling))

    @property
    def name(self) -> str | None:
        if self.given is None:
            return NO_COUPLING
        if self.response is not None:
            return PULSES
        if self.given is torch.sin:
            return None
        return HARMONICS if isinstance(self.given, Harmonics) else FUNCTION

    @property
    def series(self) -> FourierSeries | None:
        """The coefficients of H, if the caller gave it as `Harmonics`."""
        return self.function if self.name == HARMONICS else None  # type: ignore[return-value]

    @property
    def callables(self) -> tuple[Callable[..., Any], ...]:
        """The caller's own functions in it, even if their series now stand for them."""
        return tuple(
            x for x in (self.function, self.response) if callable(x) and x is not torch.sin
        )

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return self.callables if self.rows is None else ()

    @property
    def timing(self) -> Timing:
        return Timing(needs_clock=bool(self.callables))

    @property
    def needs_laboratory_frame(self) -> bool:
        return self.response is not None

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        return axes_of_functions(like.shape[-1], coupling=self.function, response=self.response)

    def spread(self, system: System) -> Part:
        if self.function is None:
            on_edges = (system.parts.get(keyword) for keyword in _ON_THE_EDGES)
            if idle := [part.name for part in on_edges if part and part.name]:
                warn(
                    "idle_edges",
                    f"with coupling=None there is no sum over the edges for {' or '.join(idle)} to "
                    "act on; terms of your own see the present phases as they are",
                )
            return replace(self, rows=())
        return self.on(system, system.net, system.matrix, system.k, lag_of(system), is_main=True)

    def on(
        self,
        system: System,
        net: Network,
        matrix: Matrix,
        k: Tensor,
        lag: Tensor | None,
        is_main: bool,
    ) -> Self:
        """Spread it over some network. Delays, plasticity and switches act only on the main one."""
        assert self.function is not None
        name, response = "coupling" if self.response is None else _PULSE, None
        function = Periodic.of(name, self.function, system)
        shape = function.shape
        if self.response is not None:
            response = Periodic.of(_RESPONSE, self.response, system)
            shape = _shape_of_product(response.shape, shape)
        if len(loops := dropped_loops(net)):
            _warn_if_loops_would_act(len(loops), function, response, system.omega)
        edge_sum = EdgeSum.of(system, matrix, k, lag, function, response, is_main)
        if (rows := edge_sum.lowered(system)) is not None:
            return replace(self, shape=shape, rows=rows)
        return replace(self, shape=shape, edge_sum=edge_sum.ready(system))

    def at(self, system: System, times: Times) -> Self:
        return ramped(self, system)

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        if self.edge_sum is None:
            return super().add_rate(system, theta, stage, rate)
        return self.edge_sum.add_rate(system, theta, stage, rate)

    def check_outcome(self, theta: Tensor) -> None:
        if self.functions:
            probing.require_finite_outcome(theta)

    def bounds(self, system: System) -> Bounds:
        strengths = system.matrix.strengths()
        if system.switches is not None:
            for others in system.switches.measured(system):
                strengths = strengths.maximum(of_network(others, Matrix.row_sums).max())
        return self.bounds_on(system, strengths, system.k)

    def bounds_on(self, system: System, strengths: Tensor, k: Tensor) -> Bounds:
        """For the sine, no eigenvalue of the Jacobian exceeds 2·k·d_max."""
        degree = strengths.amax(1, keepdim=True)
        pull = max(self.shape.size, self.shape.slope) * plain((k.detach().abs() * degree).max())
        pace = 0 if self.response is None else self.shape.harmonic * largest(system.omega)
        return Bounds(2 * pull, pace)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        """A function gets the steps of a sine that is as large and as steep, at the worst lag."""
        if self.function is None:
            return replace(rates, k=torch.zeros_like(rates.k))
        if self.name is None and self.rows is not None:
            return rates
        k = rates.k * max(self.shape.size, self.shape.slope)
        harmonic = rates.harmonic.clamp(min=self.shape.harmonic)
        return self.with_pace(replace(rates, k=k, is_sine=False, harmonic=harmonic))

    def with_pace(self, rates: Rates) -> Rates:
        """Pulses come as fast as the phases turn in the laboratory."""
        if self.response is None:
            return rates
        return replace(rates, pace=rates.pace.maximum(self.shape.harmonic * rates.centre.abs()))

    def graph_copies(self, system: System) -> float:
        if self.edge_sum is not None:
            return self.edge_sum.graph_copies(system)
        return super().graph_copies(system)


def _shape_of_product(response: Shape, pulse: Shape) -> Shape:
    """The sine has its slope both at the receiver and at the sender, so the mean of two counts."""
    slope = (response.slope * pulse.size + response.size * pulse.slope) / 2
    return Shape(response.size * pulse.size, slope, max(response.harmonic, pulse.harmonic, 1))


def _warn_if_loops_would_act(
    count: int, function: Periodic, response: Periodic | None, like: Tensor
) -> None:
    if response is not None:
        reason = "a node feels its own pulse; if you mean them, add that as a NodeTerm"
    elif function.at_zero(like) > 1e-6 * function.shape.size:
        reason = "the coupling function is not 0 at 0; if you mean them, add k·A[n, n]·H(0) to ω_n"
    else:
        return
    warn(
        "dropped_loops",
        f"the self-loops of {count:,} node(s) were dropped from the network, and they would have "
        f"acted, as {reason}",
    )
