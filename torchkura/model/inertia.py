"""Inertia, which gives each node a velocity. `schemes.inertial` has the steps that advance it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.batch import Batch
from torchkura.base.transforms import varies
from torchkura.model.part import StatefulPart
from torchkura.model.rates import Rates
from torchkura.model.system import System, is_present, is_zero
from torchkura.network import Network, as_node_values, as_strengths

INERTIA = "inertia"


@dataclass(frozen=True, eq=False)
class Inertia(StatefulPart):
    """inertia·θ'' + θ' takes the place of θ'."""

    keyword = "inertia"
    per_run = differentiable = ("value",)
    state, needs_equal_steps = "velocity", True

    given: Tensor
    """`()`, `(N,)` or `(R, N)`."""
    velocity0: Tensor | None
    """None stands for ω."""
    value: Tensor | None = None
    """`(B, N, C)`, or `(B, 1, C)` if the nodes are alike."""

    @classmethod
    def of(
        cls, net: Network | None, inertia: Array = 0.0, velocity0: Array = None, **_: Any
    ) -> "Inertia | None":
        part = None if is_zero(inertia) else cls(as_strengths("inertia", inertia, net), None)
        if velocity0 is None:
            return part
        if net is None:
            raise ValueError(
                "velocity0 belongs to the nodes of one network, so it needs a fixed one"
            )
        if part is None or not part.name:
            raise ValueError("velocity0 needs inertia: without it, the phases set the velocity")
        velocity0 = as_node_values("velocity0", velocity0, net)
        return part.resumed(velocity0 if velocity0.ndim else velocity0.expand(net.n_nodes))

    @property
    def name(self) -> str | None:
        return INERTIA if is_present(self.given) or varies(self.given) else None

    @property
    def arguments(self) -> dict[str, Any]:
        start = {} if self.velocity0 is None else {"velocity0": self.velocity0}
        return {"inertia": self.given} | start

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        own = {} if self.velocity0 is None else {"velocity0": self.velocity0}
        return own | ({"inertia": self.given} if self.given.ndim else {})

    def spread(self, system: System) -> Self:
        return replace(self, value=system.batch.spread(torch.atleast_1d(self.given)))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        assert self.value is not None
        if self.velocity0 is not None:
            rates = rates.starting_at(self.initial_state(system), system.centre, system.omega)
        lightest, heaviest = self.value.aminmax(dim=1, keepdim=True)
        return replace(rates, lightest=lightest, heaviest=heaviest)

    def initial_state(self, system: System) -> Tensor:
        return system.batch.spread(system.frequencies if self.velocity0 is None else self.velocity0)

    def to_backend(self, system: System, theta: Tensor, state: Tensor) -> Tensor:
        return (state - system.rotation).to(theta.dtype).contiguous()

    def from_backend(self, system: System, theta: Tensor, stored: Tensor) -> Tensor:
        return stored + system.rotation

    def tangent_scale(self, system: System) -> Tensor:
        assert self.value is not None
        return self.value.expand_as(system.omega)

    def resumed(self, result: Tensor) -> Self:
        return replace(self, velocity0=result.double())


def inertia_of(system: System) -> Tensor | None:
    """Give the inertia of a system's runs, or None if they have none."""
    part = system.find(Inertia)
    return None if part is None else part.value
