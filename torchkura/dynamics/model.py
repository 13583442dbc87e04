"""The equation that is to be solved: checked once, and then passed along whole."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.batch import Batch
from torchkura.dynamics.past import (
    GivenPast,
    Past,
    Reach,
    checked,
    last_phases,
    past_of,
    require_ends_at,
)
from torchkura.labels import in_node_order
from torchkura.network import Network, as_network, as_node_values, batch_of, labels_of
from torchkura.terms import Terms


@dataclass(frozen=True, eq=False)
class Model:
    """inertia·θ''_n + θ'_n = ω_n + k Σ_m A[n, m] sin(θ_m(t − delay) − θ_n − lag) + noise."""

    net: Network
    omega: Tensor
    batch: Batch
    """The couplings, and the axes of the runs."""
    terms: Terms
    theta0: Tensor | None
    """In float64."""
    past: GivenPast = "free"
    """What came before `theta0`, which ends at the time `start`. Only delays read it."""
    start: float = 0.0
    velocity0: Tensor | None = None
    """In float64. Only inertia reads it."""

    @classmethod
    def of(
        cls,
        net: Network,
        omega: Array,
        k: Array,
        terms: Terms,
        theta0: Array = None,
        past: GivenPast = "free",
        start: float = 0.0,
        velocity0: Array = None,
        **axes: Tensor,
    ) -> "Model":
        """Convert and check what the caller passed. `axes` are other inputs that shape the runs."""
        device = as_network(net).device
        per_node = {"omega": as_node_values("omega", omega, net)}
        past = checked(in_node_order("past", past, labels_of(net)), device)
        last = last_phases(past, start, device)
        if theta0 is not None or last is not None:
            per_node["theta0"] = as_node_values("theta0", last if theta0 is None else theta0, net)
            per_node["theta0"] = per_node["theta0"].double()
        if last is not None:
            require_ends_at(per_node["theta0"], last)
        if velocity0 is not None:
            if "inertia" not in terms.present():
                raise ValueError("velocity0 needs inertia: without it, the phases set the velocity")
            per_node["velocity0"] = as_node_values("velocity0", velocity0, net).double()
        per_node |= {name: x for name in ("noise", "inertia") if (x := getattr(terms, name)).ndim}
        batch = batch_of(net, k, **per_node, **axes)
        omega, theta0 = per_node["omega"], per_node.get("theta0")
        return cls(
            net, omega, batch, terms.to(device), theta0, past, start, per_node.get("velocity0")
        )

    @property
    def velocities(self) -> Tensor:
        """Those of all the runs at the start, `(B, N, C)` in float64."""
        return self.batch.spread(self.omega.double() if self.velocity0 is None else self.velocity0)

    def past_for(self, reach: Reach) -> Past:
        """Give the past of all the runs."""
        return past_of(self.past, self.omega, self.batch, reach, self.start)

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the dynamics."""
        return self.omega.dtype

    @property
    def noise(self) -> Tensor:
        """The noise of each node, `(N,)` or `(R, N)`."""
        noise = self.terms.noise
        return noise if noise.ndim else noise.expand(self.net.n_nodes)
