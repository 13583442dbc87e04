"""Build the problem of one call of the layer, and solve it as `trajectory` does.

Here the samples are one axis of R realizations, each with one coupling.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchkura.base.arguments import Array, require_finite
from torchkura.base.seeds import Seed
from torchkura.base.times import as_times
from torchkura.base.transforms import lower_precision, transforming
from torchkura.dynamics.settings import Request
from torchkura.dynamics.solve.paths import integrate
from torchkura.linalg.dense_matrix import DenseMatrix
from torchkura.linalg.statistics import median
from torchkura.model.drive import Drive
from torchkura.model.dynamics import DEFAULTS, Dynamics
from torchkura.model.lag import Lag
from torchkura.model.part import Part
from torchkura.model.parts import Parts
from torchkura.model.plasticity import PlasticEdges, Plasticity
from torchkura.model.problem import Problem
from torchkura.network import Network, matrix_of, wrap
from torchkura.nn.wiring import Wiring, matrix_for

# Listed edges that fill this share of a matrix of at least this size are faster as a dense one,
# unless the model has something that is worked out on each edge.
_DENSE_SHARE, _DENSE_NODES = 0.5, 512
_ON_EACH_EDGE = ("edge_lag", "delay", "coupling", "plasticity", "terms")


def phases_of(
    edges: Tensor,
    given: Mapping[str, Any],
    t: Array,
    request: Request,
    seed: Seed,
    shape: tuple[int, ...] | None = None,
) -> Tensor:
    """Give the phases `(T, R, N)`, or with the samples in a `shape`, which terms then see too.

    `given` has the model's keywords, with `theta0` `(R, N)`, and `weight` `(1, E)` or `(R, E)`.
    A dense `matrix`, `(1, N, N)` or `(R, N, N)`, may take the place of the edges and their weights.
    A `lag` is `(R, 1)`, whereas an `edge_lag` is `(E,)`. A `drive_by_stage` has a sample for each
    stage of each step. A `node_k`, `(R, N)`, is a coupling that has gone into the weights already.
    """
    theta0, omega, times = given["theta0"], given["omega"], as_times(t)
    net = _network_of(edges, given)
    arguments = {x: given[x] for x in DEFAULTS if x in given and x not in ("lag", "plasticity")}
    for name, keyword in (("edge_lag", "lag"), ("delay", "delay")):
        if name in given:
            arguments[keyword] = _for_each_entry(keyword, given[name], edges, net)
    parts = Parts.of(net, Dynamics(**arguments))
    if "plasticity" in given:
        parts = parts.with_parts(plasticity=_plastic_edges(given["plasticity"], edges, net))
    problem = Problem.of(net, omega, given["k"], parts, theta0, float(times[0]))

    batch, parts = problem.batch, problem.parts
    if batch.realizations * batch.couplings != len(theta0):
        raise ValueError(
            f"a term or the ramp has values for {batch.realizations * batch.couplings} samples, "
            f"and theta0 has {len(theta0)}; give theta0 that axis too"
        )
    batch.shape = (len(theta0),) if shape is None else shape
    if "lag" in given:
        require_finite("lag", given["lag"])
        parts = parts.with_parts(lag=Lag(batch.spread(given["lag"].double())))
    if "drive_by_stage" in given:
        parts = parts.with_parts(drive=Drive(given["drive_by_stage"], is_by_stage=True))
    problem = replace(problem, parts=parts)
    if "node_k" in given:
        unscaled = _network(edges, given["unscaled_weight"], net.n_nodes)
        problem = replace(problem, unfolded=(unscaled, batch.spread(given["node_k"])))
    # Any frame will do, and this one is found quickly. Only delays' steps depend on the frame.
    centre = None if "delay" in given else median(omega.detach()).double()[:, None]
    return batch.per_node(integrate(problem, times, request, seed, centre).phases)


def _network_of(edges: Tensor, given: Mapping[str, Any]) -> Network:
    weight, n = given["matrix" if "matrix" in given else "weight"], given["theta0"].shape[-1]
    require_finite("weight", weight)
    if "matrix" in given:
        matrix = DenseMatrix(weight, lower_precision(weight.device)).with_harmless_diagonal()
        return wrap(matrix, batched=len(weight) > 1)
    net = _network(edges, weight, n)
    is_large_and_full = n >= _DENSE_NODES and edges.shape[1] >= _DENSE_SHARE * n * n
    if not is_large_and_full or given.keys() & _ON_EACH_EDGE or transforming():
        return net
    listed = matrix_of(net).sparse()
    flat = listed.values.new_zeros(listed.blocks * n * n).index_add_(
        0, listed.pattern.places, listed.values
    )
    return wrap(DenseMatrix(flat.view(-1, n, n)), batched=len(weight) > 1)


def _network(edges: Tensor, weight: Tensor, n: int) -> Network:
    return wrap(matrix_for(edges, weight, n), batched=len(weight) > 1)


def _plastic_edges(rule: Plasticity, edges: Tensor, net: Network) -> Part:
    """Read a start for each edge in the order of the caller's edges."""
    if not isinstance(rule, Plasticity) or getattr(rule.start, "ndim", None) == 0:
        part = PlasticEdges.of(net, rule)
        assert part is not None
        return part
    if not isinstance(rule.start, Tensor) or rule.start.shape != edges.shape[1:]:
        raise ValueError(
            f"in a layer, the plasticity's start must be one number, or one for each of the "
            f"E = {edges.shape[1]} edges in the order of edge_index"
        )
    start = _for_each_entry("start", rule.start.to(edges.device), edges, net)
    return Plasticity(rule.rate, rule.shift, start).part(net)


def _for_each_entry(name: str, values: Tensor, edges: Tensor, net: Network) -> Tensor:
    """Put values for the caller's edges in the order of the network's entries."""
    if values.ndim == 0:
        return values
    if transforming():
        raise NotImplementedError(
            f"torch.func and forward mode do not cover a {name} for each edge"
        )
    wiring = Wiring.of(edges, net.n_nodes)
    if wiring.has_repeats:
        raise ValueError(f"with a {name} for each edge, edge_index must list each edge only once")
    return wiring.matrix(values[None]).values.repeat(net.realizations or 1)
