"""Terms that depend on a node's own phase alone: a periodic force, or any function of the phase."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_integer, as_real
from torchkura.base.batch import Batch
from torchkura.base.transforms import stand_in
from torchkura.model import probing, time_series
from torchkura.model.built_in import BuiltIn, one_for_each_run
from torchkura.model.edge_sum import at_nodes
from torchkura.model.harmonics import as_function, axes_of_functions
from torchkura.model.part import Bounds, Stage, Term, Times, Timing
from torchkura.model.periodic import FourierSeries, Function, Periodic
from torchkura.model.rates import Rates
from torchkura.model.rows import Row
from torchkura.model.system import System, largest, wrapped
from torchkura.model.time_series import Input, axes_of, first_value
from torchkura.network import Network, labels_of
from torchkura.network.labels import in_node_order

FORCING, NODE_TERM = "a forcing", "a node term"

_STRENGTH, _FREQUENCY, _PHASE = (f"the forcing's {x}" for x in ("strength", "frequency", "phase"))
_NODE_FUNCTION, _NODE_STRENGTH = (f"the {x} of NodeTerm" for x in ("function", "strength"))


class Forcing(BuiltIn):
    """The term strength_n·sin(harmonic·(frequency·t + phase_n − θ_n)).

    Pass it in `terms=`. With a frequency of 0 it pins the phases, as in an active rotator. With
    harmonic 2 it pins each to one of two opposite phases, as in an Ising machine.

    Args:
        strength: A rate: one number, `(N,)`, `(R, N)` or `(R, 1)`, or a function of the time that
            gives one of these. It is not multiplied by k.
        frequency: The clock's angular frequency: one number, or `(R, 1)` for each realization.
        phase: The clock's phase at time 0 in radians, in the same shapes as `strength`.
        harmonic: A whole number, from 1.

    Gradients reach the first three, and a layer owns a `Parameter`.

    Example:
        >>> import torchkura as tk
        >>> pinned = [tk.Forcing(2.0)]
        >>> tk.simulate(tk.generators.complete(2), [1, 1], 0, terms=pinned, seed=0).theta.sin()
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    keyword, arguments = "terms", ("strength", "frequency", "phase", "harmonic")

    strength: Any
    frequency: Tensor
    phase: Any

    def __init__(
        self, strength: Input, frequency: Array = 0.0, phase: Array = 0.0, harmonic: int = 1
    ) -> None:
        super().__init__()
        self.harmonic = as_integer("the forcing's harmonic", harmonic, 1)
        self.hold("strength", strength if callable(strength) else self.numbers(_STRENGTH, strength))
        self.hold("frequency", one_for_each_run(_FREQUENCY, frequency))
        self.hold("phase", self.numbers(_PHASE, phase))

    def forward(self, t: Tensor, theta: Tensor, k: Tensor | None = None) -> Tensor:
        """Give its value, as a term of your own would.

        Args:
            t: The time.
            theta: The phases, `(..., N)`.
            k: The coupling, which a forcing does not use.

        Returns:
            The rate that it adds to each θ'.
        """
        strength = self.strength(t) if callable(self.strength) else self.strength
        strength, frequency, phase = (
            as_real("forcing", x).to(theta) for x in (strength, self.frequency, self.phase)
        )
        return strength * (self.harmonic * (frequency * t + phase - theta)).sin()

    def part(self, net: Network | None) -> "NodeForce":
        labels = None if net is None else labels_of(net)
        frequency = as_real(_FREQUENCY, self.frequency).double()
        phase = as_real(_PHASE, in_node_order(_PHASE, self.phase, labels)).double()
        is_harmonic = torch.arange(self.harmonic + 1, device=phase.device) == self.harmonic
        series = FourierSeries((self.harmonic,), -is_harmonic.double(), 0.0 * is_harmonic.double())
        strength = _strength(_STRENGTH, self.strength, net)
        return NodeForce(self, FORCING, _STRENGTH, series, *strength, frequency, phase)


class NodeTerm(BuiltIn):
    """The term strength_n(t)·function(θ_n).

    Pass it in `terms=`. It makes a node excitable, or lets a stimulus act through a response curve.

    Args:
        function: `Harmonics`, or a function or module with a period of 2π that acts on each element
            of a tensor.
        strength: A rate: one number, `(N,)`, `(R, N)` or `(R, 1)`, or a function of the time that
            gives one of these. It is not multiplied by k.

    Gradients reach the strength and the function's parameters, and a layer owns a `Parameter`.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> held = [tk.NodeTerm(torch.cos, -2.0)]
        >>> tk.simulate(tk.generators.complete(2), [1, 1], 0, terms=held, seed=0).theta.cos()
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    keyword, arguments = "terms", ("function", "strength")

    function: Any
    strength: Any

    def __init__(self, function: Callable[[Tensor], Tensor], strength: Input = 1.0) -> None:
        super().__init__()
        as_function(_NODE_FUNCTION, function)
        self.function = function
        own = strength if callable(strength) else self.numbers(_NODE_STRENGTH, strength)
        self.hold("strength", own)

    def forward(self, t: Tensor, theta: Tensor, k: Tensor | None = None) -> Tensor:
        """Give its value, as a term of your own would.

        Args:
            t: The time.
            theta: The phases, `(..., N)`.
            k: The coupling, which this term does not use.

        Returns:
            The rate that it adds to each θ'.
        """
        strength = self.strength(t) if callable(self.strength) else self.strength
        return as_real(_NODE_STRENGTH, strength).to(theta) * self.function(theta)

    def part(self, net: Network | None) -> "NodeForce":
        function = as_function(_NODE_FUNCTION, self.function)
        gain, strength = _strength(_NODE_STRENGTH, self.strength, net)
        zero = strength.new_zeros(())
        return NodeForce(self, NODE_TERM, _NODE_STRENGTH, function, gain, strength, zero, zero)


def _strength(name: str, given: Input, net: Network | None) -> tuple[Any, Tensor]:
    """Split a strength into a function of time, or None, and numbers."""
    given = in_node_order(name, given, None if net is None else labels_of(net))
    if callable(given):
        return given, as_real(name, 1.0).double()
    return None, as_real(name, given).double()


@dataclass(frozen=True, eq=False)
class NodeForce(Term):
    """gain(t)·strength·function(θ − frequency·t − phase), with θ in the laboratory's frame."""

    keyword = "terms"
    per_run = ("strength", "frequency", "phase")
    differentiable = ("strength", "phase", "angles", "gains")

    given: BuiltIn
    kind: str
    strength_name: str
    function: Function
    gain: Callable[[Tensor], Array] | None
    """The caller's strength, if that is a function. `strength` is then 1."""
    strength: Tensor
    frequency: Tensor
    phase: Tensor
    """Only a single harmonic may have one that differs between the nodes."""
    periodic: Any = None
    """The function, once it is spread."""
    has_gain_by_node: bool = False
    angles: Any = None
    gains: Any = None
    """If it has no rows, for each stage: `(S, B, 1, C)`, and `(S, B, N, C)` with 1 where shared."""

    @property
    def name(self) -> str:
        return self.kind

    @property
    def arguments(self) -> dict[str, Any]:
        return {"terms": (self.given,)}

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        own = self.gain, self.function if self.rows is None else None
        return tuple(x for x in own if callable(x))

    @property
    def timing(self) -> Timing:
        has_gain = self.gain is not None
        is_tabulated = self.has_gain_by_node or (has_gain and self.rows is None)
        return Timing(True, needs_clock=True, may_pulse=has_gain, is_tabulated=is_tabulated)

    @property
    def clock(self) -> float:
        return max(stand_in(self.frequency).flatten().tolist(), key=abs)

    @property
    def coefficient_count(self) -> int:
        return self.periodic.as_signal().count if self.periodic.is_series else 0

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        given = {self.strength_name: self.gain or self.strength[None]}
        given |= {_FREQUENCY: self.frequency[None], _PHASE: self.phase[None]}
        found = {name: axes_of(name, x, start, like) for name, x in given.items()}
        return found | axes_of_functions(like.shape[-1], function=self.function)

    def spread(self, system: System) -> Self:
        strength, frequency, phase = (
            system.batch.spread(torch.atleast_1d(x))
            for x in (self.strength, self.frequency, self.phase)
        )
        periodic, by_node = Periodic.of(_NODE_FUNCTION, self.function, system), False
        if self.gain is not None:
            first = first_value(self.strength_name, self.gain, system.start, system.omega.mT)
            by_node = first.shape[-1] > 1
        own = replace(self, strength=strength, frequency=frequency, phase=phase, periodic=periodic)
        return replace(own, has_gain_by_node=by_node, rows=() if periodic.is_series else None)

    def at(self, system: System, times: Times) -> Self:
        dtype = system.omega.dtype
        elapsed = times.of_stages(0.0, dtype, inside=False)
        elapsed = elapsed if elapsed.ndim > 1 else elapsed[:, None, None, None]
        angles = (system.centre - self.frequency) * elapsed - self.frequency * system.start
        gains = self.strength[None]
        if self.gain is not None:
            gains = time_series.tabulated(self.strength_name, self.gain, system, times)
        if self.rows is None:
            return replace(self, angles=wrapped(angles).to(dtype), gains=gains.to(dtype))
        return replace(self, rows=self._rows(angles, gains, dtype))

    def _rows(self, angles: Tensor, gains: Tensor, dtype: torch.dtype) -> tuple[Row, ...]:
        """A phase for each node takes two rows, for its cosine and for its sine."""
        has_common_phase = self.phase.shape[1] == 1
        angles = wrapped(angles - self.phase if has_common_phase else angles)
        response = self.periodic.as_response().to(dtype).shifted(angles[:, None])
        row = Row(response).times(gains.to(dtype))
        if has_common_phase:
            return (row,)
        turned = replace(row, response=row.response.times_i(-1))
        phase = response.order * self.phase[None]
        return row.times(phase.cos().to(dtype)), turned.times(phase.sin().to(dtype))

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        if self.rows is not None:
            return super().add_rate(system, theta, stage, rate)
        value = at_nodes(self.periodic, theta + self.angles[stage.number], system)
        return rate.addcmul(self.gains[stage.number if self.gain else 0], value)

    def check_outcome(self, theta: Tensor) -> None:
        if self.gain is not None:
            probing.require_finite_outcome(theta, f"; is {self.strength_name} finite throughout?")
        elif self.functions:
            probing.require_finite_outcome(theta)

    def bounds(self, system: System) -> Bounds:
        size, slope, harmonic = self.periodic.shape
        sharpness = (harmonic - 1) * largest(system.omega) if harmonic > 1 else 0
        pace = max(harmonic, 1) * largest(self.frequency - system.centre) + sharpness
        return Bounds(max(size, slope) * self._largest(system), pace)

    def _largest(self, system: System) -> float:
        if self.gain is None:
            return largest(self.strength)
        return largest(time_series.overview(self.strength_name, self.gain, system))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        size = self.strength.abs()
        if self.gain is not None and probe:
            rates, size = time_series.with_time_scales(rates, self.strength_name, self.gain, system)
        elif self.gain is not None:
            size = size * self._largest(system)
        is_there, shape = size.amax(1, keepdim=True) > 0, self.periodic.shape
        pace = max(shape.harmonic, 1) * (self.frequency - rates.centre).abs() * is_there
        return replace(rates.with_term(size, shape), pace=rates.pace.maximum(pace))
