"""The model's right-hand side for a batch of runs."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchkura.base.arguments import Array, Scalar, as_real, as_scalar, double, needs_gradient
from torchkura.base.batch import Batch
from torchkura.dynamics.order_parameter import shares
from torchkura.linalg.matrix import Matrix
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.network import Network, as_network, batch_of, matrix_of


@dataclass(frozen=True, eq=False)
class Flow:
    """dθ/dt, in the frame that turns at `centre`. Tensors are `(B, N, C)` or `(B, 1, C)`."""

    matrix: Matrix
    omega: Tensor
    centre: Tensor
    k_cos: Tensor
    k_sin: Tensor | None
    """k·sin(lag), or None without a lag."""
    noise: Tensor | None

    def __call__(self, t: Tensor, theta: Tensor) -> Tensor:
        sin, cos, runs = theta.sin(), theta.cos(), theta.shape[-1]
        if theta.device.type == "cpu" and runs * theta.element_size() > 128:
            sum_sin, sum_cos = self.matrix @ sin, self.matrix @ cos  # as fast, without the copy
        else:
            sum_sin, sum_cos = (self.matrix @ torch.cat([sin, cos], -1)).split(runs, -1)
        pull = torch.addcmul(sum_sin * cos, sum_cos, sin, value=-1)
        rate = torch.addcmul(self.omega, self.k_cos, pull)
        if self.k_sin is None:
            return rate
        return torch.addcmul(rate, self.k_sin, torch.addcmul(sum_cos * cos, sum_sin, sin), value=-1)

    @property
    def tensors(self) -> list[Tensor]:
        """Everything that a gradient may flow to."""
        parts = (self.matrix.values, self.omega, self.k_cos, self.k_sin, self.noise)
        return [part for part in parts if part is not None]

    def select(self, columns: Tensor) -> "Flow":
        """Give the flow of some of the runs."""
        parts = {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}
        return replace(self, **{name: part[..., columns] for name, part in parts.items()})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Problem:
    """The checked inputs of a call, before they are spread over its runs."""

    net: Network
    batch: Batch
    omega: Tensor
    theta0: Tensor | None
    noise: Tensor
    lag: Scalar

    @classmethod
    def of(
        cls, net: Network, omega: Array, k: Array, theta0: Array, noise: Array, lag: Scalar
    ) -> "Problem":
        """Convert and check what the caller passed."""
        device = as_network(net).device
        per_node = {"omega": as_real("omega", omega, device)}
        if theta0 is not None:
            per_node["theta0"] = as_real("theta0", theta0, device).double()
        noise = as_real("noise", noise, device).double()
        if bool((noise < 0).any()):
            raise ValueError(f"noise must be non-negative, got {float(noise.detach().min()):g}")
        if noise.ndim:
            per_node["noise"] = noise
        batch = batch_of(net, k, **per_node)
        noise = noise if noise.ndim else noise.expand(net.n_nodes)
        return cls(
            net, batch, per_node["omega"], per_node.get("theta0"), noise, as_scalar("lag", lag)
        )

    def detuning(self) -> tuple[Tensor, Tensor]:
        """Give ω less its weighted median, `(R, N)`, and that median, `(R, 1)`, in float64."""
        omega = self.omega.double().reshape(-1, self.net.n_nodes)
        with torch.no_grad():
            weight = shares(matrix_of(self.net))[..., 0]
            low, high = (weighted_quantiles(side, weight, [0.5]) for side in (omega, -omega))
            centre = (low - high).T / 2
        return omega - centre, centre

    def flow(self) -> Flow:
        """Spread the inputs over the runs, in the dtype of ω."""
        batch, dtype, lag = self.batch, self.omega.dtype, double(self.lag, self.net.device)
        omega, centre = self.detuning()
        lagged = needs_gradient(lag) or bool(lag != 0)
        noisy = needs_gradient(self.noise) or bool(self.noise.any())
        return Flow(
            matrix_of(self.net),
            batch.spread(omega.to(dtype)).contiguous(),
            batch.spread(centre),
            (batch.k * lag.cos()).to(dtype),
            (batch.k * lag.sin()).to(dtype) if lagged else None,
            batch.spread(self.noise) if noisy else None,
        )


def turns(theta: Tensor) -> Tensor:
    """Give the multiple of 2π nearest to each phase, without gradient."""
    return (theta.detach() / math.tau).round() * math.tau


def wrapped(theta: Tensor) -> Tensor:
    """Give the same phases in [−π, π]."""
    return theta - turns(theta)
