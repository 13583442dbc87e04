"""The equation that is to be solved: checked once, and then passed along whole."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.arguments import (
    Array,
    Scalar,
    as_real,
    as_scalar,
    double,
    needs_gradient,
    plain,
)
from torchkura.base.batch import Batch
from torchkura.network import Network, as_network, batch_of


@dataclass(frozen=True, eq=False)
class Terms:
    """What is added to the paper's equation. Both are float64, and keep their gradients."""

    noise: Tensor
    """`()`, `(N,)` or `(R, N)`."""
    lag: Tensor

    @classmethod
    def of(cls, noise: Array, lag: Scalar) -> "Terms":
        """Convert and check what the caller passed."""
        noise = as_real("noise", noise).double()
        if bool((noise < 0).any()):
            raise ValueError(f"noise must be non-negative, got {float(noise.detach().min()):g}")
        return cls(noise, double(as_scalar("lag", lag), noise.device))

    def to(self, device: torch.device) -> "Terms":
        """Give the same terms on a device."""
        return Terms(**{name: term.to(device) for name, term in vars(self).items()})

    def detach(self) -> "Terms":
        """Give the same terms without gradients."""
        return Terms(**{name: term.detach() for name, term in vars(self).items()})

    def as_given(self) -> dict[str, float | Tensor]:
        """Give the terms by their keywords, with a number for each scalar."""
        return {name: x.detach() if x.ndim else plain(x) for name, x in vars(self).items()}

    def present(self) -> list[str]:
        """Name the terms that are not 0, or whose gradient is wanted. The others cost nothing."""
        return [name for name, x in vars(self).items() if needs_gradient(x) or bool(x.any())]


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
        cls, net: Network, omega: Array, k: Array, terms: Terms, theta0: Array = None
    ) -> "Model":
        """Convert and check what the caller passed."""
        device = as_network(net).device
        per_node = {"omega": as_real("omega", omega, device)}
        if theta0 is not None:
            per_node["theta0"] = as_real("theta0", theta0, device).double()
        if terms.noise.ndim:
            per_node["noise"] = terms.noise
        batch = batch_of(net, k, **per_node)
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
