"""The model's right-hand side, spread over its runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.transforms import transforming, varies
from torchkura.dynamics.links import Links
from torchkura.dynamics.model import Model
from torchkura.linalg.listed_matrix import ListedMatrix
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.statistics import weighted_quantiles
from torchkura.network import matrix_of, shares
from torchkura.terms import is_present

_NARROW_BYTES = 128  # up to this row length, a CPU gains by taking sines and cosines in one product
_DIFFERENTIABLE = ("omega", "k_cos", "k_sin", "noise", "drive", "inertia")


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
    far: Tensor | None = None
    """Nodes whose |ω| exceeds this turn freely, as `outliers` explains. None if there are none."""
    drive: Tensor | None = None
    """Rows `(S, B, N, C)`, in which B and C may be 1. A solver adds the one of the moment to ω."""
    links: Links | None = None
    """What stands for the matrix in the sums, where there are delays or lags for each edge."""
    step: Tensor | None = None
    """The size of all a run's steps, in float64, where there are delays."""
    inertia: Tensor | None = None
    """With it, what this gives as dθ/dt is the force F in inertia·θ'' + θ' = F."""

    @classmethod
    def of(cls, model: Model) -> "Flow":
        """Spread a model over its runs, in its dtype."""
        batch, dtype, lag = model.batch, model.dtype, model.terms.common_lag
        matrix, terms = matrix_of(model.net), model.terms
        if terms.has_links and (terms.lag.ndim or terms.delay.ndim):
            matrix = matrix.sparse()
        if transforming():
            if terms.has_links or terms.lag.ndim or varies(terms.delay):
                raise NotImplementedError(
                    "torch.func and forward mode cover neither delays nor a lag for each edge"
                )
            if isinstance(matrix, SparseMatrix):
                matrix = ListedMatrix(matrix.listed(matrix.values))
        has_lag = transforming() or is_present(lag)  # a transform may hide a wanted derivative
        has_inertia = is_present(terms.inertia) or varies(terms.inertia)
        omega, centre = detuning(model)
        return cls(
            matrix,
            batch.spread(omega.to(dtype)),
            batch.spread(centre),
            (batch.k * lag.cos()).to(dtype),
            (batch.k * lag.sin()).to(dtype) if has_lag else None,
            batch.spread(model.noise.to(dtype)) if is_present(terms.noise) else None,
            links=Links.of(matrix, terms) if terms.has_links else None,
            inertia=batch.spread(torch.atleast_1d(terms.inertia)) if has_inertia else None,
        )

    def __call__(self, t: Tensor | None, theta: Tensor) -> Tensor:
        sin, cos = self.sin_and_cos(theta)
        return self.rate(sin, cos, *self.neighbour_sums(sin, cos))

    def rate(self, sin: Tensor, cos: Tensor, sum_sin: Tensor, sum_cos: Tensor) -> Tensor:
        """Give dθ/dt from each node's own phase and the sums over its neighbours."""
        across = torch.addcmul(sum_sin * cos, sum_cos, sin, value=-1)
        rate = torch.addcmul(self.omega, self.k_cos, across)
        if self.k_sin is None:
            return rate
        along = torch.addcmul(sum_cos * cos, sum_sin, sin)
        return torch.addcmul(rate, self.k_sin, along, value=-1)

    def field(self, theta: Tensor, seen_from: Tensor) -> tuple[Tensor, Tensor]:
        """Give k·Σ_m A[n, m]·e^(i(θ_m − φ_n − lag)), real and imaginary, for φ = `seen_from`."""
        sum_sin, sum_cos = self.neighbour_sums(*self.sin_and_cos(theta))
        sin, cos = self.sin_and_cos(seen_from)
        along = torch.addcmul(sum_cos * cos, sum_sin, sin)
        across = torch.addcmul(sum_sin * cos, sum_cos, sin, value=-1)
        if self.k_sin is None:
            return self.k_cos * along, self.k_cos * across
        return self.k_cos * along + self.k_sin * across, self.k_cos * across - self.k_sin * along

    def sin_and_cos(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Give sin θ and cos θ, or 0 for a node that turns freely."""
        if self.coupled is None:
            return theta.sin(), theta.cos()
        return theta.sin() * self.coupled, theta.cos() * self.coupled

    def neighbour_sums(self, sin: Tensor, cos: Tensor) -> tuple[Tensor, Tensor]:
        """Give A·sin θ and A·cos θ."""
        if self.links is not None:
            return self.links.sums(sin, cos)
        runs = sin.shape[-1]
        if devices.is_host(sin.device) and runs * sin.element_size() > _NARROW_BYTES:
            return self.matrix @ sin, self.matrix @ cos
        sum_sin, sum_cos = (self.matrix @ torch.cat([sin, cos], -1)).split(runs, -1)
        return sum_sin, sum_cos

    def constants(self) -> Tensor:
        """Give k·cos(lag), k·sin(lag) and `far` as the kernels read them, `(3, B, 1, C)`."""
        k_sin = torch.zeros_like(self.k_cos) if self.k_sin is None else self.k_sin
        far = torch.full_like(self.k_cos, torch.inf) if self.far is None else self.far
        return torch.stack([self.k_cos, k_sin, far]).detach()

    @cached_property
    def coupled(self) -> Tensor | None:
        """0 for the nodes that turn freely and 1 for the others; None if all are coupled."""
        return None if self.far is None else (self.omega.abs() <= self.far).to(self.omega.dtype)

    @property
    def delay(self) -> Tensor | None:
        """`()` or `(E,)`; None without delays."""
        return None if self.links is None else self.links.delay

    @property
    def needs_rk4(self) -> str | None:
        """The name of a term that only RK4 covers, if there is one."""
        if self.links is not None:
            return "a lag for each edge" if self.delay is None else "delays"
        return None if self.inertia is None else "inertia"

    @property
    def inputs(self) -> dict[str, Tensor]:
        """Everything that a gradient may flow to, by name."""
        parts = {name: getattr(self, name) for name in _DIFFERENTIABLE}
        weights = {"values": self.matrix.values} if self.links is None else self.links.inputs
        return weights | {name: x for name, x in parts.items() if x is not None}

    def tracking(self, inputs: Sequence[Tensor]) -> "Flow":
        """Give the same flow, with its gradients sent to other tensors of the same values."""
        parts: dict[str, Any] = dict(zip(self.inputs, inputs, strict=True))
        own = {name: x for name, x in parts.items() if name in _DIFFERENTIABLE}
        if self.links is not None:
            return replace(self, links=self.links.tracking(parts), **own)
        return replace(self, matrix=self.matrix.tracking(parts["values"]), **own)

    def select(self, columns: Tensor | slice) -> "Flow":
        """Give the flow of some of the runs, with each tensor in one piece of memory."""
        parts = {name: getattr(self, name) for name in self.__dataclass_fields__}
        chosen = {
            n: x[..., columns].contiguous() for n, x in parts.items() if isinstance(x, Tensor)
        }
        return replace(self, **chosen)  # type: ignore[arg-type]


def detuning(model: Model) -> tuple[Tensor, Tensor]:
    """Give ω less its weighted median, `(R, N)`, and that median, `(R, 1)`, in float64."""
    omega = model.omega.double().reshape(-1, model.net.n_nodes)
    with torch.no_grad():
        weight = shares(matrix_of(model.net))[..., 0]
    from_below = weighted_quantiles(omega, weight, [0.5])
    from_above = -weighted_quantiles(-omega, weight, [0.5])
    centre = (from_below + from_above).T / 2
    return omega - centre, centre


def whole_turns(theta: Tensor) -> Tensor:
    """Give the number of turns that is nearest to each phase, without gradient."""
    return (theta.detach() / math.tau).round()


def wrapped(theta: Tensor) -> Tensor:
    """Give the same phases in [−π, π]."""
    return theta - math.tau * whole_turns(theta)
