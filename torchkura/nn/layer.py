"""The Kuramoto model as a layer."""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_float, as_real
from torchkura.base.errors import warn
from torchkura.base.seeds import Seed
from torchkura.dynamics.paths import Input, Solver
from torchkura.labels import Labels, in_node_order
from torchkura.network import Network, as_network, labels_of, matrix_of, wrap
from torchkura.nn.call import Call, times_of
from torchkura.nn.readout import OUTPUTS, order_parameters
from torchkura.nn.wiring import Wiring, mirrors
from torchkura.terms import warn_if_loops_would_act

# How to let a gradient reach a tensor that the layer would only copy.
_PER_CALL = {
    "omega": "pass it with each call, as layer(theta0, omega=...)",
    "k": "pass it with each call, as layer(theta0, k=...)",
    "the weight of net": "pass it with each call, as layer(theta0, weight=...)",
    "noise": "pass a Parameter, or call nn.kuramoto(..., noise=...)",
    "lag": "pass a Parameter, or call nn.kuramoto(..., lag=...)",
    "duration": "scale the values for each call instead, as layer(theta0, omega=..., k=...)",
}


class Kuramoto(torch.nn.Module):
    """Map phases `(..., N)` to the phases, or the complex order parameter, a time `duration` later.

    ω `(N,)`, the scalar k and the edge weights of one network are each a parameter or a buffer,
    in the dtype of `omega` if it is a floating tensor and in torch's default otherwise. With
    `symmetric_positive`, each undirected edge has one parameter: the logarithm of its weight.
    The other keywords are those of `trajectory`. A `Parameter` that is passed for ω, k, `noise` or
    `lag` stays that parameter; any other tensor is copied.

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
    _labels: Labels = None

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
        lag: Array = 0.0,
        method: str | None = None,
        dt: float | None = None,
        adjoint: bool = False,
    ) -> None:
        super().__init__()
        as_choice("output", output, OUTPUTS)
        if as_network(net).realizations is not None:
            raise ValueError(f"net must be a single network, got a batch of {len(net)}")
        if symmetric_positive and (net.directed or not bool((net.adjacency.values() > 0).all())):
            raise ValueError("symmetric_positive needs an undirected network with positive weights")
        self.n_nodes, self.duration = net.n_nodes, as_float("duration", duration, sign="positive")
        self.symmetric_positive, self.output = symmetric_positive, output
        self.method, self.dt, self.adjoint = method, dt, adjoint
        self._labels = labels_of(net)
        omega, noise = self._by_label("omega", omega), self._by_label("noise", noise)
        floating = isinstance(omega, Tensor) and omega.is_floating_point()
        dtype = as_real("omega", omega).dtype if floating else torch.get_default_dtype()

        weight = matrix_of(net).sparse().values
        given = {"omega": omega, "k": k, "noise": noise, "lag": lag}
        for name, value in (given | {"duration": duration, "the weight of net": weight}).items():
            _warn_if_cut_off(name, value, is_held=name in given)

        def hold(name: str, value: Array, learn: bool, *shapes: tuple[int, ...]) -> None:
            copy = as_real(name, value, net.device).detach().to(dtype, copy=True)
            if shapes and copy.shape not in shapes:
                allowed = " or ".join(map(str, shapes))
                raise ValueError(f"{name} must have shape {allowed}, got {tuple(copy.shape)}")
            if learn:
                is_parameter = isinstance(value, torch.nn.Parameter)
                self.register_parameter(name, value if is_parameter else torch.nn.Parameter(copy))
            else:
                self.register_buffer(name, copy)

        hold("omega", omega, learn_omega, (net.n_nodes,))
        hold("k", k, learn_k, ())
        hold("noise", noise, isinstance(noise, torch.nn.Parameter), (), (net.n_nodes,))
        hold("lag", lag, isinstance(lag, torch.nn.Parameter), ())
        warn_if_loops_would_act(net, self.lag)
        edge_index = net.adjacency.indices().flip(0)
        self.register_buffer("edge_index", edge_index)
        if symmetric_positive:
            hold("log_weight", weight[edge_index[0] > edge_index[1]].log(), learn_weights)
        else:
            hold("weight", weight, learn_weights)

    @property
    def network(self) -> Network:
        """The network with the current weights; gradients flow from it to the parameters."""
        weight = as_real("weight", self._weight())
        return wrap(
            Wiring.of(self.edge_index, self.n_nodes).matrix(weight[None]), False, self._labels
        )

    def forward(
        self,
        theta0: Tensor,
        t: Array = None,
        *,
        omega: Array = None,
        k: Array = None,
        weight: Array = None,
        drive: Input = None,
        seed: Seed = None,
    ) -> Tensor:
        """Give the output at `duration` or, along a new first axis, at each of the times `t`.

        `omega`, `k` and `weight` replace the layer's own for this call. Each is shared, or has the
        leading axes of `theta0`: `(B, N)`, `(B,)` and `(B, E)`, in the order of `edge_index`.
        """
        edges, device = self.edge_index, self.edge_index.device
        theta0 = as_real("theta0", self._by_label("theta0", theta0), device)
        omega, drive = self._by_label("omega", omega), self._by_label("drive", drive)
        if theta0.shape[-1:] != (self.n_nodes,):
            raise ValueError(
                f"theta0 must end in N = {self.n_nodes} nodes, got {tuple(theta0.shape)}"
            )
        is_double = any(getattr(x, "dtype", None) is torch.float64 for x in (self.omega, omega))
        omega = as_real("omega", self.omega if omega is None else omega, device)
        call = Call(
            edges,
            theta0,
            omega.to(torch.float64 if is_double else torch.float32),
            as_real("k", self.k if k is None else k, device),
            as_real("weight", self._weight() if weight is None else weight, device),
            as_real("noise", self.noise, device),
            as_real("lag", self.lag, device),
            drive,
            times_of(t, self.duration),
        )
        path = call.solve(Solver(self.method, self.dt, self.adjoint), seed)
        if self.output == "phases":
            result = path.samples.gather(path.phases)
        else:
            result = order_parameters(path, edges, call.weight, None)
        return result[-1] if t is None else result

    def _by_label(self, name: str, given: Any) -> Any:
        """Put values in the order of the nodes. What the compiler traces carries no labels."""
        return given if torch.compiler.is_compiling() else in_node_order(name, given, self._labels)

    def _weight(self) -> Any:
        """Give the layer's own weights, in the order of `edge_index`."""
        if not self.symmetric_positive:
            return self.weight
        is_upper = self.edge_index[0] > self.edge_index[1]
        slot = is_upper.cumsum(0) - 1
        slot = torch.where(is_upper, slot, slot[mirrors(self.edge_index, self.n_nodes)])
        log_weight: Any = self.log_weight
        return log_weight.exp().index_select(-1, slot)

    def extra_repr(self) -> str:
        return f"nodes={self.n_nodes}, duration={self.duration:g}, output={self.output!r}"


def _warn_if_cut_off(name: str, value: Array, is_held: bool) -> None:
    parts = value if isinstance(value, list | tuple) else [value]
    is_tracked = any(isinstance(part, Tensor) and part.requires_grad for part in parts)
    if is_tracked and not (is_held and isinstance(value, torch.nn.Parameter)):
        warn(
            f"{name} requires a gradient, but the layer keeps only a copy of its values, so "
            f"nothing that it came from will learn; {_PER_CALL[name]}, or detach it",
            UserWarning,
        )
