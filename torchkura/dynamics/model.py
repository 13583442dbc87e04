"""The equation that is to be solved: checked once, and then passed along whole."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real
from torchkura.base.batch import Batch
from torchkura.network import Network, as_network, batch_of
from torchkura.terms import Terms


@dataclass(frozen=True, eq=False)
class Model:
    """dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m − θ_n − lag)] dt + √(2·noise) dW_n, for many runs."""

    net: Network
    omega: Tensor
    batch: Batch
    """The couplings, and the axes of the runs."""
    terms: Terms
    theta0: Tensor | None
    """In float64."""

    @classmethod
    def of(
        cls,
        net: Network,
        omega: Array,
        k: Array,
        terms: Terms,
        theta0: Array = None,
        **axes: Tensor,
    ) -> "Model":
        """Convert and check what the caller passed. `axes` are other inputs that shape the runs."""
        device = as_network(net).device
        per_node = {"omega": as_real("omega", omega, device)}
        if theta0 is not None:
            per_node["theta0"] = as_real("theta0", theta0, device).double()
        if terms.noise.ndim:
            per_node["noise"] = terms.noise
        batch = batch_of(net, k, **per_node, **axes)
        return cls(net, per_node["omega"], batch, terms.to(device), per_node.get("theta0"))

    @property
    def dtype(self) -> torch.dtype:
        """The precision of the dynamics."""
        return self.omega.dtype

    @property
    def noise(self) -> Tensor:
        """The noise of each node, `(N,)` or `(R, N)`."""
        noise = self.terms.noise
        return noise if noise.ndim else noise.expand(self.net.n_nodes)
