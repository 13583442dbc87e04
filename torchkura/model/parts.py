"""A `Dynamics` on one network: converted, checked, and split into its parts."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import CPU, plain
from torchkura.model.built_in import BuiltIn
from torchkura.model.dynamics import DEFAULTS, Dynamics
from torchkura.model.part import Part, StatefulPart, Term
from torchkura.model.periodic import FourierSeries
from torchkura.model.terms import as_functions
from torchkura.network import Network, as_network, matrix_of

_ALWAYS_IN_SETTINGS = {"noise": 0.0, "lag": 0.0}


@dataclass(frozen=True, eq=False)
class Parts:
    """The parts that the caller gave, in the caller's shapes. Their numbers are float64."""

    given: dict[str, Part]
    """By their keywords."""
    device: torch.device = CPU

    @classmethod
    def of(cls, net: Network | None, dynamics: Dynamics) -> "Parts":
        """Let each kind of part convert and check the fields that were declared for it."""
        arguments: dict[type[Part], dict[str, Any]] = {}
        for own in fields(dynamics):
            arguments.setdefault(own.metadata["part"], {})[own.name] = getattr(dynamics, own.name)
        given = {}
        for kind, values in arguments.items():
            if (part := kind.of(net, **values)) is not None:
                given[kind.keyword] = part
        for index, term in enumerate(as_functions(dynamics.terms)):
            if isinstance(term, BuiltIn):
                term.require_place("terms")
                given[f"terms[{index}]"] = term.part(net)
        return cls(given) if net is None else cls(given).to(as_network(net).device)

    def __getitem__(self, keyword: str) -> Tensor:
        """Give the numbers of one part, or 0 if it was left out or is a function of time."""
        if isinstance(value := getattr(self.given.get(keyword), "given", None), Tensor):
            return value
        return torch.zeros((), dtype=torch.float64, device=self.device)

    def with_values(self, **values: Tensor) -> "Parts":
        """Give some of the parts that are there other numbers."""
        given: dict[str, Any] = dict(self.given)
        for keyword in values.keys() & given.keys():
            given[keyword] = replace(given[keyword], given=values[keyword])
        return replace(self, given=given)

    def with_parts(self, **parts: Part) -> "Parts":
        """Add parts by their keywords, or put them in the place of others."""
        given = self.given | parts
        in_order = {keyword: given[keyword] for keyword in DEFAULTS if keyword in given}
        return replace(self, given=in_order | given)

    def covered_by(self, names: Collection[str]) -> "Parts":
        """Keep only the parts with these names."""
        return replace(
            self, given={k: x for k, x in self.given.items() if x.name in (None, *names)}
        )

    def to(self, device: torch.device) -> "Parts":
        """Give the same parts on a device."""
        return Parts({k: x.changed(lambda x: x.to(device)) for k, x in self.given.items()}, device)

    def detach(self) -> "Parts":
        """Give the same parts without gradients."""
        given = {k: part.changed(lambda x: x.detach()) for k, part in self.given.items()}
        return replace(self, given=given)

    def of_networks(self, net: Network, indices: list[int]) -> "Parts":
        """Give the parts for some members of a batch, in turn."""
        if net.realizations is None:
            return self
        offsets = matrix_of(net).sparse().pattern.offsets

        def chosen(x: Tensor) -> Tensor:
            return torch.cat([x[offsets[i] : offsets[i + 1]] for i in indices]) if x.ndim else x

        return replace(self, given={k: x.of_entries(chosen) for k, x in self.given.items()})

    def resumed(self, states: Mapping[str, Tensor]) -> "Parts":
        """Start each part that has a state from the one of that name."""
        given = {
            keyword: part.resumed(states[part.state])
            if isinstance(part, StatefulPart) and part.state in states
            else part
            for keyword, part in self.given.items()
        }
        return replace(self, given=given)

    @property
    def names(self) -> list[str]:
        """The names of the parts that have an effect, or whose gradient is wanted."""
        return [*dict.fromkeys(name for part in self.given.values() if (name := part.name))]

    @property
    def states(self) -> dict[str, StatefulPart]:
        """The parts that have an effect and a state of their own, by the name of that."""
        return {x.state: x for x in self.given.values() if isinstance(x, StatefulPart) and x.name}

    @property
    def terms(self) -> list[Term]:
        """The parts that add to the rate."""
        return [part for part in self.given.values() if isinstance(part, Term)]

    @property
    def series(self) -> FourierSeries | None:
        """The coefficients of the coupling, if the caller gave it as `Harmonics`."""
        return getattr(self.given.get("coupling"), "series", None)

    @property
    def tensors(self) -> list[Tensor]:
        """All those that the caller gave."""
        return [x for part in self.given.values() for x in part.tensors()]

    @property
    def has_functions(self) -> bool:
        """Whether any of them is code of the caller's."""
        return any(term.functions for term in self.terms)

    def beyond(self, covered: Collection[str]) -> list[str]:
        """Name the parts that a theory leaves out, from the list of those that it covers."""
        return [name for name in self.names if name not in covered]

    @property
    def common_lag(self) -> Tensor:
        """The lag, or 0 if the edges have their own."""
        lag = self["lag"]
        return lag.new_zeros(()) if lag.ndim == 1 else lag

    def arguments(self) -> dict[str, Any]:
        """Give the parts by their keywords, with a number for each scalar."""
        found: dict[str, Any] = dict(_ALWAYS_IN_SETTINGS)
        for keyword, part in self.given.items():
            if keyword in found or part.name:
                own = part.arguments
                if "terms" in own:  # of which several parts may each hold some
                    own = {"terms": (*found.get("terms", ()), *own["terms"])}
                found |= own
        for name, x in found.items():
            if isinstance(x, Tensor):
                found[name] = x.detach() if x.ndim else plain(x)
        return found

    def settings(self) -> dict[str, Any]:
        """Give the same with each function's name in its place, so that a result can be pickled."""
        return {keyword: _named(x) for keyword, x in self.arguments().items()}


def _named(value: Any) -> Any:
    if isinstance(value, tuple):
        return [*map(_named, value)]
    if isinstance(value, BuiltIn):
        return repr(value)
    return getattr(value, "__name__", type(value).__name__) if callable(value) else value
