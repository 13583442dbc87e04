"""The Kuramoto model as a layer."""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_real
from torchkura.base.errors import warn
from torchkura.base.seeds import Seed
from torchkura.linalg.dense_matrix import DenseMatrix
from torchkura.model.built_in import BuiltIn
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    given,
    keywords_of,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.model.system import is_zero
from torchkura.model.terms import as_functions
from torchkura.network import Network, as_network, labels_of, matrix_of, wrap
from torchkura.network.labels import Labels, in_node_order
from torchkura.nn.inputs import Inputs, times_of
from torchkura.nn.readout import degrees, node_weights, order_parameters
from torchkura.nn.wiring import Wiring, mirrors

_FOR_ONE_CALL = ("drive", "ramp", "past", "velocity0", "switching")

# How to let a gradient reach a tensor that the layer would only copy.
_PER_CALL = {
    "the weight of net": "pass it with each call, as layer(theta0, weight=...)",
    **{
        name: f"pass a Parameter, or call nn.kuramoto(..., {name}=...)"
        for name in ("noise", "lag", "delay", "inertia")
    },
    "weights": "take the phases, and pass it to order_parameter",
    "duration": "scale the values for each call instead, as layer(theta0, omega=..., k=...)",
}


class Kuramoto(torch.nn.Module):
    """A layer that maps phases `(..., N)` to the phases a time `duration` later.

    It integrates dθ_n/dt = ω_n + k Σ_m A[n, m] sin(θ_m − θ_n), with any other parts of the model. A
    `Parameter` that is passed for ω, k, `noise`, `lag`, `delay` or `inertia` stays that parameter,
    and any other tensor is copied. Modules among `terms`, or as the `coupling` or the `plasticity`,
    become part of the layer.

    Args:
        net: One `Network`, or a dense `(N, N)` tensor, which then stays dense as the layer's
            `weight`. Its diagonal is ignored, and its products follow autocast.
        omega: The natural frequencies in radians per unit of time, `(N,)`. If they are a floating
            tensor, the layer takes their dtype, and otherwise torch's default.
        k: The coupling, one number.
        duration: The time over which a call integrates.
        learn_omega: Whether ω is a parameter. Otherwise it is a buffer.
        learn_k: The same for k.
        learn_weights: The same for the weights of the edges.
        symmetric_positive: Whether each undirected edge has one parameter, which is the logarithm
            of its weight.
        output: "phases", or "order_parameter" for the complex Z.
        weights: How much each node counts in the order parameter: "degree" for the sum of its
            column of |A|, "equal" for the plain mean, or a number for each node, `(N,)`.
        method: A method of torchdiffeq or a scheme of `simulate`. By default it is "dopri5", which
            is adaptive, or "rk4" if there is a `dt`, noise, a delay, inertia or plasticity.
        dt: The longest time step of a method with fixed steps.
        adjoint: Whether gradients come from the adjoint equation, in the place of backpropagation
            through the steps.
        dynamics: The rest of the model, as a `Dynamics`. By default it is the plain sine.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> layer = tk.nn.Kuramoto(tk.generators.complete(3), [0, 1, 2], 0.5, learn_weights=True)
        >>> layer(torch.zeros(8, 3)).shape, [name for name, _ in layer.named_parameters()]
        (torch.Size([8, 3]), ['omega', 'k', 'weight'])
    """

    omega: Tensor
    k: Tensor
    edge_index: Any
    noise: Tensor
    lag: Tensor
    # The defaults also serve a layer that was pickled before it had these.
    _labels: Labels = None
    _functions: tuple[Any, ...] = ()
    _others: tuple[str, ...] = ("coupling", "plasticity", "ramp")

    @takes_keywords()
    def __init__(
        self,
        net: Network | Tensor,
        omega: Array,
        k: Array,
        *,
        duration: float = 1.0,
        learn_omega: bool = True,
        learn_k: bool = True,
        learn_weights: bool = False,
        symmetric_positive: bool = False,
        output: str = "phases",
        weights: Array = "degree",
        dynamics: Dynamics | None = None,
        method: str | None = None,
        dt: float | None = None,
        adjoint: bool = False,
        **keywords: Any,
    ) -> None:
        super().__init__()
        dynamics = as_dynamics(dynamics, keywords)
        noise, lag, delay, inertia = dynamics.noise, dynamics.lag, dynamics.delay, dynamics.inertia
        matrix = net if isinstance(net, Tensor) else None
        if isinstance(net, Tensor):
            net = _as_dense_network(net, symmetric_positive, lag, delay)
        if as_network(net).realizations is not None:
            raise ValueError(f"net must be a single network, got a batch of {len(net)}")
        if symmetric_positive and (net.directed or not bool((net.adjacency.values() > 0).all())):
            raise ValueError("symmetric_positive needs an undirected network with positive weights")
        self.n_nodes, self.duration = net.n_nodes, as_float("duration", duration, sign="positive")
        self.symmetric_positive, self.output = symmetric_positive, output
        self.method, self.dt, self.adjoint = method, dt, adjoint
        self._labels = labels_of(net)
        influence = node_weights(weights, output, net.n_nodes, self._labels, net.device)
        if influence is not None:
            _warn_if_cut_off("weights", weights, is_held=False)
            self.register_buffer("_influence", influence.detach().clone(), persistent=False)
        omega, noise = self._by_label("omega", omega), self._by_label("noise", noise)
        inertia = self._by_label("inertia", inertia)
        floating = isinstance(omega, Tensor) and omega.is_floating_point()
        dtype = as_real("omega", omega).dtype if floating else torch.get_default_dtype()

        weight = matrix_of(net).sparse().values if matrix is None else matrix
        numbers = {
            "omega": omega,
            "k": k,
            "noise": noise,
            "lag": lag,
            "delay": delay,
            "inertia": inertia,
        }
        for name, value in (numbers | {"duration": duration, "the weight of net": weight}).items():
            _warn_if_cut_off(name, value, is_held=name in numbers or value is matrix)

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
        if callable(noise):
            self.noise = noise
        else:
            hold("noise", noise, isinstance(noise, torch.nn.Parameter), (), (net.n_nodes,))
        # A layer without delays or inertia has no such entries in its state dict.
        if not is_zero(inertia):
            hold("inertia", inertia, isinstance(inertia, torch.nn.Parameter), (), (net.n_nodes,))
        parts = Parts.of(
            net, Dynamics(lag=lag, delay=delay, coupling=dynamics.coupling, ramp=dynamics.ramp)
        )
        for name in ["lag"] if is_zero(delay) else ["lag", "delay"]:
            is_parameter = isinstance(numbers[name], torch.nn.Parameter)
            hold(
                name, numbers[name] if is_parameter else parts[name], is_parameter, (), weight.shape
            )
        others = {name: x for name, x in given(dynamics).items() if name not in (*numbers, "terms")}
        self._others = tuple(others)
        for name, value in others.items():
            if value is None or callable(value) or isinstance(value, str):
                setattr(self, name, value)
            else:
                _warn_if_cut_off(name, value, is_held=True)
                value = value if name == "ramp" else self._by_label(name, value)
                hold(name, value, isinstance(value, torch.nn.Parameter))
        self._functions = as_functions(dynamics.terms)
        modules = {
            str(i): x for i, x in enumerate(self._functions) if isinstance(x, torch.nn.Module)
        }
        if modules:
            self.terms = torch.nn.ModuleDict(modules)
        for module in (*others.values(), *self._functions):
            _warn_if_stale(module)
        edge_index = net.adjacency.indices().flip(0) if matrix is None else None
        self.register_buffer("edge_index", edge_index)
        if symmetric_positive and edge_index is not None:
            hold("log_weight", weight[edge_index[0] > edge_index[1]].log(), learn_weights)
        else:
            hold("weight", weight, learn_weights)

    @property
    def network(self) -> Network:
        """The network with the current weights; gradients flow from it to the parameters."""
        weight = as_real("weight", self._weight())
        if self.edge_index is None:
            return Network(weight)
        return wrap(
            Wiring.of(self.edge_index, self.n_nodes).matrix(weight[None]), False, self._labels
        )

    @takes_keywords(*_FOR_ONE_CALL)
    def forward(
        self,
        theta0: Tensor,
        t: Array = None,
        *,
        dynamics: Dynamics | None = None,
        omega: Array = None,
        k: Array = None,
        weight: Array = None,
        seed: Seed = None,
        **keywords: Any,
    ) -> Tensor:
        """Integrate from the given phases.

        Each input is shared, or has the leading axes of `theta0`.

        Args:
            theta0: The initial phases in radians, `(N,)` or `(B, N)`.
            t: Increasing times `(T,)` at which to give the output. The first is that of `theta0`.
            omega: Frequencies in the place of the layer's own, `(N,)` or `(B, N)`.
            k: A coupling in the place of the layer's own, `()` or `(B,)`.
            weight: Weights in the place of the layer's own: `(E,)` or `(B, E)` in the order of
                `edge_index`, or a dense `(N, N)` or `(B, N, N)`.
            seed: From which the noise follows. By default each call has its own.
            dynamics: A `Dynamics` with those parts of the model that may change from call to call.
                They take the place of the layer's own.
            **keywords: Shorthand for its fields: `drive`, `ramp`, `past`, `velocity0` and
                `switching`.

        Returns:
            The phases `(B, N)` or the order parameter `(B,)` at `duration`. With `t` there is a
            first axis T.
        """
        edges, device = self.edge_index, self.k.device
        theta0 = as_real("theta0", self._by_label("theta0", theta0), device, finite=False)
        omega = self._by_label("omega", omega)
        if theta0.shape[-1:] != (self.n_nodes,):
            raise ValueError(
                f"theta0 must end in N = {self.n_nodes} nodes, got {tuple(theta0.shape)}"
            )
        is_double = any(getattr(x, "dtype", None) is torch.float64 for x in (self.omega, omega))
        omega = as_real("omega", self.omega if omega is None else omega, device, finite=False)
        weight = self._weight() if weight is None else as_real("weight", weight, device, False)
        # Where a layer has as many edges as nodes, (N, N) means N samples of its weights.
        is_square = weight.shape[-2:] == (self.n_nodes, self.n_nodes)
        edges = None if edges is None or (is_square and edges.shape[1] != self.n_nodes) else edges
        arguments = dict(
            theta0=theta0,
            omega=omega.to(torch.float64 if is_double else torch.float32),
            k=self.k if k is None else k,
            noise=self.noise,
            delay=getattr(self, "delay", None),
            inertia=getattr(self, "inertia", None),
            terms=self._terms(),
            **{"edge_lag" if self.lag.ndim else "lag": self.lag},
        )
        for name in self._others:
            if hasattr(self, name):
                arguments[name] = getattr(self, name)
        for name, value in keywords_of(dynamics, keywords).items():
            if name not in _FOR_ONE_CALL:
                raise TypeError(f"a layer takes {name} when it is made, and not with each call")
            if value is not None:
                arguments[name] = value if name == "ramp" else self._by_label(name, value)
        times = times_of(t, self.duration)
        if edges is None:
            inputs = Inputs.of_matrix(weight, device, times, **arguments)
            inputs.warn_of_loops()
        else:
            inputs = Inputs.of(edges, times, weight=weight, **arguments)
        result = inputs.solve(self.method, self.dt, self.adjoint, seed)
        if self.output == "order_parameter":
            influence = getattr(self, "_influence", None)
            influence = degrees(edges, weight, self.n_nodes) if influence is None else influence
            result = order_parameters(result, influence, None)
        return result[-1] if t is None else result

    def _by_label(self, name: str, given: Any) -> Any:
        """Put values in the order of the nodes. What the compiler traces carries no labels."""
        return given if torch.compiler.is_compiling() else in_node_order(name, given, self._labels)

    def _terms(self) -> tuple[Any, ...]:
        """Give the terms in order. Modules are looked up, as torch may have replaced them."""
        is_module = [isinstance(x, torch.nn.Module) for x in self._functions]
        return tuple(
            self.terms[str(i)] if is_module[i] else x for i, x in enumerate(self._functions)
        )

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
        """Describe the layer when it is printed."""
        return f"nodes={self.n_nodes}, duration={self.duration:g}, output={self.output!r}"


def _as_dense_network(
    matrix: Tensor, symmetric_positive: bool, lag: Array, delay: Array
) -> Network:
    """Check a dense matrix that is given in the place of a network."""
    if matrix.layout != torch.strided or matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(
            f"net must be a Network or a dense (N, N) tensor, got shape {tuple(matrix.shape)} in "
            f"{matrix.layout}; wrap a sparse one in tk.Network(...)"
        )
    if symmetric_positive or any(as_real("lag or delay", x).numel() > 1 for x in (lag, delay)):
        raise ValueError(
            "symmetric_positive, and a lag or a delay for each edge, need a list of edges: wrap "
            "the matrix in tk.Network(...)"
        )
    return wrap(DenseMatrix(as_real("net", matrix)[None]))


def _warn_if_cut_off(name: str, value: Array, is_held: bool) -> None:
    parts = value if isinstance(value, list | tuple) else [value]
    is_tracked = any(isinstance(part, Tensor) and part.requires_grad for part in parts)
    if is_tracked and not (is_held and isinstance(value, torch.nn.Parameter)):
        advice = _PER_CALL.get(name, f"pass it with each call, as layer(theta0, {name}=...)")
        warn(
            "gradient_cut_off",
            f"{name} requires a gradient, but the layer keeps only a copy of its values, so "
            f"nothing that it came from will learn; {advice}, or detach it",
            UserWarning,
        )


def _warn_if_stale(module: object) -> None:
    values = module.values if isinstance(module, BuiltIn) else {}
    for name in (name for name, x in values.items() if isinstance(x, Tensor) and not x.is_leaf):
        warn(
            "gradient_cut_off",
            f"the {name} of {type(module).__name__} was computed from other tensors, and will not "
            "follow them as they learn; pass a Parameter, or build it anew for each call of "
            "nn.kuramoto",
            UserWarning,
        )
