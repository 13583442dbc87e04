"""A periodic force from outside, which pulls each node towards the phase of a clock."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_integer, as_real
from torchkura.base.batch import Batch
from torchkura.base.transforms import stand_in
from torchkura.labels import in_node_order
from torchkura.linalg.krylov import dot
from torchkura.model import probing, time_series
from torchkura.model.built_in import BuiltIn, one_for_each_run
from torchkura.model.rates import Rates
from torchkura.model.system import Part, Stage, System, Times, largest, wrapped
from torchkura.model.time_series import Input, axes_of, first_value
from torchkura.network import Network, labels_of, shares

FORCING = "a forcing"

_STRENGTH, _FREQUENCY, _PHASE = (f"the forcing's {x}" for x in ("strength", "frequency", "phase"))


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

    def part(self, net: Network | None) -> "Force":
        labels = None if net is None else labels_of(net)
        strength = in_node_order(_STRENGTH, self.strength, labels)
        function = strength if callable(strength) else None
        return Force(
            self,
            function,
            as_real(_STRENGTH, 1.0 if function else strength).double(),
            as_real(_FREQUENCY, self.frequency).double(),
            as_real(_PHASE, in_node_order(_PHASE, self.phase, labels)).double(),
        )


@dataclass(frozen=True, eq=False)
class Force(Part):
    """gain(t)·strength·sin(angle(t) + phase − harmonic·θ), with θ in the turning frame."""

    keyword, adds_rate = "terms", True
    per_run = ("strength", "frequency", "phase")
    differentiable = ("strength", "phase", "angles", "gains")

    given: Forcing
    function: Callable[[Tensor], Array] | None
    """The gain, where the caller's strength is a function. `strength` is then 1."""
    strength: Tensor
    frequency: Tensor
    phase: Tensor
    """Once it is spread, this includes the factor of the harmonic."""
    has_gain_by_node: bool = False
    angles: Any = None
    gains: Any = None
    """For each stage: `(S, B, 1, C)`, and `(S, B, N, C)` with 1 for what is shared."""

    @property
    def name(self) -> str:
        return FORCING

    @property
    def arguments(self) -> dict[str, Any]:
        return {"terms": (self.given,)}

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        return () if self.function is None else (self.function,)

    @property
    def reads_time(self) -> bool:
        return True

    @property
    def needs_clock(self) -> bool:
        return True

    @property
    def may_pulse(self) -> bool:
        return self.function is not None

    @property
    def clock(self) -> float:
        return max(stand_in(self.frequency).flatten().tolist(), key=abs)

    @property
    def is_tabulated(self) -> bool:
        return self.has_gain_by_node

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        given = {_STRENGTH: self.function or self.strength[None]}
        given |= {_FREQUENCY: self.frequency[None], _PHASE: self.phase[None]}
        return {name: axes_of(name, x, start, like) for name, x in given.items()}

    def spread(self, system: System) -> Self:
        like, spread = system.omega, system.batch.spread
        strength, frequency, phase = (
            spread(torch.atleast_1d(x)) for x in (self.strength, self.frequency, self.phase)
        )
        own = replace(
            self,
            strength=strength.to(like.dtype),
            frequency=frequency,
            phase=wrapped(self.given.harmonic * phase).to(like.dtype),
        )
        if self.function is None:
            return own
        first = first_value(_STRENGTH, self.function, system.start, like.mT)
        return replace(own, has_gain_by_node=first.shape[-1] > 1)

    def at(self, system: System, times: Times) -> Self:
        elapsed = times.of_stages(0.0, system.omega.dtype, inside=False)
        elapsed = elapsed if elapsed.ndim > 1 else elapsed[:, None, None, None]
        clock = self.frequency * system.start + (self.frequency - system.centre) * elapsed
        own = replace(self, angles=wrapped(self.given.harmonic * clock).to(system.omega.dtype))
        if self.function is None:
            return own
        return replace(own, gains=time_series.tabulated(_STRENGTH, self.function, system, times))

    @cached_property
    def _each_stage(self) -> list[tuple[Tensor, ...]]:
        return [x.unbind() for x in (self.angles, self.gains) if x is not None]

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        angle, *gain = (rows[stage.number] for rows in self._each_stage)
        pull = (angle + self.phase).sub(theta, alpha=self.given.harmonic).sin()
        if system.coupled is not None:
            pull = pull * system.coupled
        return torch.addcmul(rate, gain[0] if gain else self.strength, pull)

    def check_outcome(self, theta: Tensor) -> None:
        if self.function is not None:
            probing.require_finite_outcome(theta, f"; is {_STRENGTH} finite throughout?")

    def stiffness(self, system: System) -> float:
        return self.given.harmonic * self._largest(system)

    def pace(self, system: System) -> float:
        return self.given.harmonic * largest(self.frequency - system.centre)

    def _largest(self, system: System) -> float:
        if self.function is None:
            return largest(self.strength)
        return largest(time_series.overview(_STRENGTH, self.function, system))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        size = self.strength.abs().double()
        if self.function is not None and probe:
            rates, size = time_series.with_time_scales(rates, _STRENGTH, self.function, system)
        elif self.function is not None:
            size = size * self._largest(system)
        strongest, harmonic = size.amax(1, keepdim=True), self.given.harmonic
        typical = dot(shares(system.matrix), size.expand_as(system.omega))
        return replace(
            rates,
            push=rates.push + strongest,
            slope=rates.slope + harmonic * strongest,
            typical_slope=rates.typical_slope + harmonic * typical,
            pace=rates.pace.maximum(
                harmonic * (self.frequency - system.centre).abs() * (strongest > 0)
            ),
            harmonic=rates.harmonic.clamp(min=harmonic),
        )
