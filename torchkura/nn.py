"""The Kuramoto model as a layer."""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_float, as_real
from torchkura.base.seeds import Seed
from torchkura.dynamics import order_parameter, trajectory
from torchkura.network import Network, as_network, matrix_of

__all__ = ["Kuramoto"]


class Kuramoto(torch.nn.Module):
    """Map phases `(..., N)` to the phases, or the complex order parameter, a time `duration` later.

    ω `(N,)`, the scalar k and the edge weights of one network are each a parameter or a buffer,
    in the dtype of `omega` if it is a floating tensor and in torch's default otherwise. With
    `symmetric_positive`, each undirected edge has one parameter: the logarithm of its weight.
    The other keywords are those of `trajectory`.

    >>> import torchkura as tk
    >>> layer = Kuramoto(tk.generators.complete(3), [0, 1, 2], 0.5, learn_weights=True)
    >>> layer(torch.zeros(8, 3)).shape, [name for name, _ in layer.named_parameters()]
    (torch.Size([8, 3]), ['omega', 'k', 'weight'])
    """

    omega: Tensor
    k: Tensor
    edge_index: Tensor
    noise: Tensor
    lag: Tensor

    def __init__(
        self,
        net: Network,
        omega: Array,
        k: Array,
        *,
        duration: float = 1.0,
        learn_omega: bool = True,
        learn_k: bool = True,
        learn_weights: bool = False,
        symmetric_positive: bool = False,
        output: str = "phases",
        noise: Array = 0.0,
        lag: float = 0.0,
        method: str | None = None,
        dt: float | None = None,
        adjoint: bool = False,
    ) -> None:
        super().__init__()
        as_choice("output", output, ("phases", "order_parameter"))
        if as_network(net).realizations is not None:
            raise ValueError(f"net must be a single network, got a batch of {len(net)}")
        if symmetric_positive and (net.directed or not bool((net.adjacency.values() > 0).all())):
            raise ValueError("symmetric_positive needs an undirected network with positive weights")
        self.n_nodes, self.duration = net.n_nodes, as_float("duration", duration, sign="positive")
        self.symmetric_positive, self.output = symmetric_positive, output
        self.method, self.dt, self.adjoint = method, dt, adjoint
        floating = isinstance(omega, Tensor) and omega.is_floating_point()
        dtype = as_real("omega", omega).dtype if floating else torch.get_default_dtype()

        def hold(name: str, value: Array, learn: bool, *shapes: tuple[int, ...]) -> None:
            value = as_real(name, value, net.device).detach().to(dtype, copy=True)
            if shapes and value.shape not in shapes:
                allowed = " or ".join(map(str, shapes))
                raise ValueError(f"{name} must have shape {allowed}, got {tuple(value.shape)}")
            if learn:
                self.register_parameter(name, torch.nn.Parameter(value))
            else:
                self.register_buffer(name, value)

        hold("omega", omega, learn_omega, (net.n_nodes,))
        hold("k", k, learn_k, ())
        hold("noise", noise, False, (), (net.n_nodes,))
        hold("lag", lag, False, ())
        edge_index, weight = net.adjacency.indices().flip(0), matrix_of(net).sparse().values
        self.register_buffer("edge_index", edge_index)
        if symmetric_positive:
            hold("log_weight", weight[edge_index[0] > edge_index[1]].log(), learn_weights)
        else:
            hold("weight", weight, learn_weights)
        self._structure: tuple[Tensor, Network] | None = None

    @property
    def network(self) -> Network:
        """The network with the current weights; gradients flow from it to the parameters."""
        edges = self.edge_index
        known = self._structure
        if known is None or known[0].device != edges.device or not torch.equal(known[0], edges):
            with torch.inference_mode(False):
                known = edges.clone(), Network.from_edge_index(edges, n_nodes=self.n_nodes)
            self._structure = known
        if not self.symmetric_positive:
            return known[1].reweighted(self.weight)
        upper = edges[0] > edges[1]
        slot = upper.cumsum(0) - 1
        slot = torch.where(upper, slot, slot[matrix_of(known[1]).sparse().pattern.transpose[1]])
        log_weight: Any = self.log_weight
        return known[1].reweighted(log_weight.exp()[slot])

    def forward(self, theta0: Tensor, t: Array = None, *, seed: Seed = None) -> Tensor:
        """Give the output at `duration` or, along a new first axis, at each of the times `t`."""
        theta0, net = as_real("theta0", theta0), self.network
        if theta0.shape[-1:] != (self.n_nodes,):
            raise ValueError(
                f"theta0 must end in N = {self.n_nodes} nodes, got {tuple(theta0.shape)}"
            )
        path = trajectory(
            net,
            self.omega,
            self.k,
            theta0.reshape(-1, self.n_nodes),
            [0.0, self.duration] if t is None else t,
            method=self.method,
            dt=self.dt,
            adjoint=self.adjoint,
            noise=self.noise,
            lag=self.lag,
            seed=seed,
        ).reshape(-1, *theta0.shape)
        phases = path[-1] if t is None else path
        return phases if self.output == "phases" else order_parameter(net, phases)

    def extra_repr(self) -> str:
        return f"nodes={self.n_nodes}, duration={self.duration:g}, output={self.output!r}"
