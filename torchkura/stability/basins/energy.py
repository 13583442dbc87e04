"""An energy that proves that a run will lock, long before it has.

Let δ be the difference of θ across an edge, and δ* its value in the locked state. Then

    W = Σ_n M_n (θ'_n − Ω)²/2 + k Σ_edges A·(cos δ* − cos δ − (δ − δ*)·sin δ*)

never rises on an undirected network. Each edge's term is positive between its two peaks, at
δ = ±π − δ*. So once W is below the lowest peak of all, no edge can ever slip again, and the damping
brings the network to rest.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.model.system import wrapped
from torchkura.network import Network, matrix_of

_MARGIN = 0.95  # for the errors of the steps


@dataclass(frozen=True, eq=False)
class Energy:
    """Tensors are `(E, 1)` for each edge, or `(N, 1)` for each node."""

    heads: Tensor
    tails: Tensor
    capacity: Tensor
    locked: Tensor
    """δ*."""
    mass: Tensor
    barrier: float

    @classmethod
    def of(cls, net: Network, k: float, mass: Tensor, theta: Tensor) -> "Energy | None":
        """Give the energy about the locked phases, or None if the network has no such energy."""
        if net.directed or matrix_of(net).signed:
            return None
        (heads, tails), weights = net.adjacency.indices(), net.adjacency.values().detach()
        heads, tails, weights = (
            x[(heads > tails) & (weights > 0)] for x in (heads, tails, weights)
        )
        capacity, locked = k * weights.double(), wrapped(theta[tails] - theta[heads])
        if float((size := locked.abs()).max()) >= math.pi / 2:
            return None
        peaks = capacity * (2 * size.cos() - (math.pi - 2 * size) * size.sin())
        barrier = _MARGIN * float(peaks.min())
        return cls(heads, tails, capacity[:, None], locked[:, None], mass[:, None], barrier)

    def of_runs(self, theta: Tensor, velocity: Tensor | None) -> Tensor:
        """Give W `(C,)` for the phases and for θ' − Ω, which are both `(N, C)`."""
        locked = self.locked
        gap = wrapped(theta[self.tails] - theta[self.heads] + locked) - locked
        terms = locked.cos() - gap.cos() - (gap - locked) * locked.sin()
        potential = (self.capacity * terms).sum(0)
        return potential if velocity is None else potential + (self.mass * velocity**2).sum(0) / 2

    def top_speed(self, energy: Tensor) -> Tensor:
        """Give the largest |θ' − Ω| that a node with inertia can ever reach with this energy."""
        return (2 * energy / self.mass.where(self.mass > 0, torch.inf).min()).sqrt()
