"""The layer as a function, for graphs that change with every call."""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_integer, as_real
from torchkura.base.memory import require_memory
from torchkura.base.seeds import Seed
from torchkura.base.transforms import stand_in
from torchkura.dynamics.order_parameter import as_labels
from torchkura.model.dynamics import Dynamics, keywords_of, takes_keywords
from torchkura.nn.inputs import Inputs, times_of
from torchkura.nn.readout import Graphs, degrees, node_weights, order_parameters
from torchkura.nn.samples import common_shape
from torchkura.nn.wiring import as_edges, merged, require_nodes


@takes_keywords()
def kuramoto(
    theta0: Array,
    edge_index: Array,
    omega: Array,
    k: Array,
    weight: Array = None,
    *,
    dynamics: Dynamics | None = None,
    duration: float = 1.0,
    dt: float | None = None,
    t: Array = None,
    batch: Array = None,
    n_graphs: int | None = None,
    output: str = "phases",
    weights: Array = "degree",
    method: str | None = None,
    adjoint: bool = False,
    seed: Seed = None,
    **keywords: Any,
) -> Tensor:
    """Integrate the model on a graph that may change with every call.

    This is the layer `Kuramoto` as a function.

    Args:
        theta0: The initial phases in radians, `(N,)` or `(B, N)`.
        edge_index: Node numbers `(2, E)`, in which row 0 drives row 1. Loops are dropped, and
            repeats add their weights, or collapse without any. None means that `weight` is dense.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(B, N)`.
        k: The coupling, `()` or `(B,)`. With `batch` it may have a last axis of G graphs.
        weight: `(E,)` or `(B, E)`, in the order of `edge_index`. Without `edge_index` it is a dense
            `(N, N)` or `(B, N, N)`, in which entry [n, m] is the influence of m on n. Its diagonal
            is then ignored, and its products follow autocast.
        duration: The time over which to integrate.
        dt: The longest time step of a method with fixed steps.
        t: Increasing times `(T,)` at which to give the output. The first is that of `theta0`.
        batch: The graph of each node, `(N,)`, as in PyTorch Geometric.
        n_graphs: Their number G. It spares looking for G, which `torch.compile` cannot trace.
        output: "phases", or "order_parameter" for the complex Z.
        weights: How much each node counts in the order parameter: "degree" for the sum of its
            column of |A|, "equal" for the plain mean, or a number for each node, `(N,)`.
        method: A method of torchdiffeq or a scheme of `simulate`. By default it is "dopri5", which
            is adaptive, or "rk4" if there is a `dt`, noise, a delay, inertia or plasticity.
        adjoint: Whether gradients come from the adjoint equation, in the place of backpropagation
            through the steps.
        seed: From which the noise follows. By default each call has its own.
        dynamics: The rest of the model, as a `Dynamics`. Here a `lag` is one number, one for each
            sample, or `(E,)`, and a `delay` is one number or `(E,)`.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        The phases `(B, N)`, or Z, which has a last axis G if there is a `batch`. With `t` there is
        a first axis T.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> edges, batch = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]]), torch.tensor([0, 0, 1, 1])
        >>> z = tk.nn.kuramoto(torch.tensor([0.0, 2, 0, 2]), edges, torch.zeros(4), [0, 5], dt=0.1,
        ...              batch=batch, output="order_parameter")
        >>> z.abs().round(decimals=2)
        tensor([0.5400, 1.0000])
    """
    given = [x for x in (theta0, omega, edge_index, weight) if isinstance(x, Tensor)]
    device = given[0].device if given else None
    dtype = _precision(theta0, omega)
    theta0 = as_real("theta0", theta0, device, finite=False)
    if not theta0.ndim:
        raise ValueError("theta0 must end in N nodes, got one number")
    n, device = theta0.shape[-1], theta0.device
    influence = node_weights(weights, output, n, None, device)
    if edge_index is None and (weight is None or batch is not None):
        raise ValueError(
            "without an edge_index, weight must be a dense (N, N) or (B, N, N) matrix, and several "
            "graphs go along that first axis, not in batch"
        )
    edges = None if edge_index is None else as_edges(edge_index, device)
    arguments = {
        "theta0": theta0,
        "omega": as_real("omega", omega, device, finite=False).to(dtype),
        "k": k,
        **keywords_of(dynamics, keywords),
    }
    if edges is None:
        inputs = Inputs.of_matrix(weight, device, times_of(t, duration), **arguments)
        inputs.warn_of_loops()
        result = inputs.solve(method, dt, adjoint, seed)
        if output == "order_parameter":
            if influence is None:
                influence = degrees(None, inputs.given["matrix"], n)
            result = order_parameters(result, influence, None)
        return result[-1] if t is None else result

    own = merged(edges, None, n, dtype) if weight is None else as_real("weight", weight, device)
    inputs = Inputs.of(edges, times_of(t, duration), weight=own, **arguments)
    inputs.warn_of_loops()
    graphs = None if batch is None else _as_graphs(batch, n_graphs, edges, n)
    scaled = inputs if graphs is None else _with_couplings_of(graphs, inputs)
    result = scaled.solve(method, dt, adjoint, seed)
    if output == "order_parameter":
        if influence is None:
            influence = degrees(edges, own if weight is None else merged(edges, own, n, dtype), n)
        result = order_parameters(result, influence, graphs)
    return result[-1] if t is None else result


def _precision(theta0: Array, omega: Array) -> torch.dtype:
    """Give float64 if either is a tensor of that type, or if neither is a floating tensor."""
    dtypes = [x.dtype for x in (theta0, omega) if isinstance(x, Tensor) and x.is_floating_point()]
    return torch.float32 if dtypes and torch.float64 not in dtypes else torch.float64


def _as_graphs(batch: Array, n_graphs: int | None, edges: Tensor, n: int) -> Graphs:
    labels = as_labels("batch", batch, n, edges.device)
    if torch.compiler.is_compiling():
        return Graphs(labels, int(labels.max()) + 1 if n_graphs is None else n_graphs)
    require_nodes(edges, n)
    if bool(stand_in((labels[edges[0]] != labels[edges[1]]).any())):
        raise ValueError("edge_index joins nodes that batch puts in different graphs")
    least = int(stand_in(labels.max())) + 1
    count = least if n_graphs is None else as_integer("n_graphs", n_graphs, least)
    require_memory(f"a batch of {count:,} graphs", 64 * count, edges.device)
    return Graphs(labels, count)


def _with_couplings_of(graphs: Graphs, inputs: Inputs) -> Inputs:
    """Move a k that has a value for each graph into the weights."""
    k, weight = inputs.given["k"], inputs.given["weight"]
    shape, samples = tuple(k.shape), common_shape(inputs.axes())
    fits_graphs = shape[-1:] == (graphs.number,)
    if len(shape) == 1 and fits_graphs and samples in (shape, (1,)) and graphs.number > 1:
        raise ValueError(
            f"k of shape {shape} could mean graphs or samples; pass (1, G) for graphs, or (B, 1)"
        )
    if len(shape) <= len(samples) and not (len(shape) == 1 and fits_graphs):
        return inputs
    if shape[-1] == 1:
        return inputs.with_values(k=k[..., 0])
    if not fits_graphs:
        raise ValueError(f"k must end in G = {graphs.number} graphs, got shape {shape}")
    common_shape({"k": shape[:-1], "weight": tuple(weight.shape[:-1])})
    if "terms" in inputs.given:  # which are to see k and the weights as they were given
        inputs = inputs.with_values(
            node_k=k.index_select(-1, graphs.labels), unscaled_weight=weight
        )
    of_each_edge = k.index_select(-1, graphs.labels[inputs.edges[1]])
    return inputs.with_values(k=k.new_ones(()), weight=weight * of_each_edge)
