"""The families of networks that can be named."""

from dataclasses import dataclass, fields

from torchkura import generators
from torchkura.base.arguments import as_choice
from torchkura.base.seeds import Seed
from torchkura.jobs.describe import Described
from torchkura.network import Network

PARAMETERS: dict[str, dict[str, float]] = {
    "uniform": {"d_min": 50, "d_max": 149},
    "power-law": {"gamma": 2.5, "d_min": 50, "d_max": 2000},
    "regular": {"degree": 100},
    "erdos-renyi": {"degree": 100},
    "barabasi-albert": {"degree": 100},
    "complete": {},
    "ring": {"gamma": 0.5},
}
"""Each family's parameters, with their defaults."""


@dataclass(frozen=True, repr=False)
class Model(Described):
    """A family of networks. Parameters that are left out take the paper's values.

    Args:
        name: "uniform" (the paper's network), "power-law", "regular", "erdos-renyi",
            "barabasi-albert", "complete" or "ring".
        nodes: The number of nodes.
        degree: The mean degree of a regular, Erdős–Rényi or Barabási–Albert network.
        gamma: The exponent γ of a power law, or of a ring whose weights fall as distance^−γ.
        d_min: The least degree of a uniform or power-law distribution.
        d_max: Its largest degree.

    Example:
        >>> import torchkura as tk
        >>> tk.ensemble.Model("power-law", 500, gamma=3)
        Model('power-law', nodes=500, gamma=3, d_min=50, d_max=2000)
    """

    name: str = "uniform"
    nodes: int = 2000
    degree: float | None = None
    gamma: float | None = None
    d_min: int | None = None
    d_max: int | None = None

    def __post_init__(self) -> None:
        as_choice("the model", self.name, PARAMETERS)
        defaults = PARAMETERS[self.name]
        for name in (field.name for field in fields(self)[2:]):
            if getattr(self, name) is None:
                object.__setattr__(self, name, defaults.get(name))
            elif name not in defaults:
                takes = ", ".join(defaults) or "no parameters"
                raise ValueError(f"the {self.name} model has no {name}; it takes {takes}")
        for name in ["d_max"] if self.name == "uniform" else set(defaults) & {"degree", "d_min"}:
            if getattr(self, name) >= self.nodes:
                raise ValueError(
                    f"the {self.name} model has {name} = {getattr(self, name):g}, which needs more "
                    f"than {self.nodes} nodes; lower {name} or raise nodes"
                )

    @property
    def is_random(self) -> bool:
        """Whether its realizations differ."""
        return self.name not in ("complete", "ring")

    def draw(self, seed: Seed = None, realizations: int | None = None) -> Network:
        """Draw from the family.

        Args:
            seed: An integer from which all the random numbers follow. `(seed, i)` starts at
                realization i. By default one is drawn from torch's global generator.
            realizations: The size R of a batch of independent draws. By default there is one draw,
                without that axis.

        Returns:
            One `Network`, or a batch if the family is random and `realizations` is given.
        """
        n, p = self.nodes, {name: getattr(self, name) for name in PARAMETERS[self.name]}
        if self.name == "complete":
            return generators.complete(n)
        if self.name == "ring":
            return generators.ring(n, lambda distance: distance ** -p["gamma"])
        if self.name == "regular":
            return generators.regular(n, p["degree"], realizations=realizations, seed=seed)
        if self.name == "erdos-renyi":
            return generators.erdos_renyi(n, p["degree"], realizations=realizations, seed=seed)
        if self.name == "barabasi-albert":
            if p["degree"] % 2:
                raise ValueError(f"degree must be even for this model, got {p['degree']:g}")
            return generators.barabasi_albert(
                n, p["degree"] // 2, realizations=realizations, seed=seed
            )
        if self.name == "uniform":
            degrees = generators.uniform_degrees(
                n, p["d_min"], p["d_max"], realizations=realizations, seed=seed
            )
        else:
            degrees = generators.power_law_degrees(n, **p, realizations=realizations, seed=seed)
        return generators.configuration_model(degrees, seed=seed)

    def __repr__(self) -> str:
        given = "".join(f", {name}={getattr(self, name):.12g}" for name in PARAMETERS[self.name])
        return f"Model({self.name!r}, nodes={self.nodes}{given})"
