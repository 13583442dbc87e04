"""The samples of one call in the engine's layout, as nothing but tensors."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import require_non_negative
from torchkura.base.seeds import Seed
from torchkura.base.transforms import transforming
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.links import Links
from torchkura.dynamics.noise import keys
from torchkura.nn.wiring import matrix_for
from torchkura.terms import is_present


class Runs(NamedTuple):
    """What a `Flow` holds, with a list of edges for its matrix, and the phases at the start."""

    edges: Tensor
    weight: Tensor
    """`(B, E)`."""
    start: Tensor
    omega: Tensor
    centre: Tensor
    k_cos: Tensor
    k_sin: Tensor
    noise: Tensor

    def flow(self, has_lag: bool) -> Flow:
        """Sort the edges, and leave out the terms that are absent."""
        matrix = matrix_for(self.edges, self.weight, self.omega.shape[1])
        noise = self.noise if is_present(self.noise) else None
        if noise is not None:
            require_non_negative("noise", noise)
        return Flow(
            matrix, self.omega, self.centre, self.k_cos, self.k_sin if has_lag else None, noise
        )

    def with_edge_lags(self, flow: Flow, lag: Tensor) -> Flow:
        """Give each edge a lag of its own, `(E,)`. Repeated edges each keep theirs."""
        if transforming():
            raise NotImplementedError(
                "torch.func and forward mode do not cover a lag for each edge"
            )
        n, lag = self.omega.shape[1], lag.double()
        real = matrix_for(self.edges, self.weight * lag.cos(), n)
        imaginary = matrix_for(self.edges, -self.weight * lag.sin(), n)
        return replace(flow, links=Links(real, imaginary, None))

    def counters(self, flow: Flow, seed: Seed) -> Tensor:
        """Give each sample its own stream of noise, if there is noise."""
        shape, device = self.k_cos.shape, self.k_cos.device
        if flow.noise is None:
            return torch.zeros(shape, dtype=torch.long, device=device)
        return keys(seed, shape.numel(), device).view(shape)
