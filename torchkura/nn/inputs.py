"""The inputs of one call of the layer or of the function, with their axes of samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_real, needs_gradient
from torchkura.base.errors import warn
from torchkura.base.seeds import Seed
from torchkura.base.times import as_times
from torchkura.base.transforms import break_graph, transforming, uncompiled
from torchkura.dynamics.settings import Request
from torchkura.model.coupling import PulseCoupling
from torchkura.model.drive import as_samples, warn_if_first_axis_is_ambiguous
from torchkura.model.ramp import as_factors
from torchkura.model.system import is_zero
from torchkura.model.time_series import axes_of, for_each_node
from torchkura.nn import compiled
from torchkura.nn.samples import common_shape, flat, sample_axes
from torchkura.nn.solve import phases_of

_FOR_EACH_NODE = ("theta0", "omega", "noise", "inertia", "velocity0", "node_k")
_NUMBERS = (
    "theta0",
    "omega",
    "k",
    "weight",
    "matrix",
    "noise",
    "lag",
    "edge_lag",
    "delay",
    "inertia",
    "velocity0",
)


def times_of(t: Array, duration: float) -> Array:
    """Give the times of a call. Inside a graph, the operator checks them."""
    if torch.compiler.is_compiling():
        return [0.0, duration] if t is None else t
    if t is not None:
        times = as_times(t).tolist()
        if len(times) == 1 and times[0] != 0:
            warn(
                "one_time",
                f"t begins with the time of theta0, so t=[{times[0]:g}] gives only theta0, as "
                f"t=[0] does; for the phases {times[0]:g} later, pass t=[0, {times[0]:g}]",
                UserWarning,
            )
        return times
    if needs_gradient(duration):
        raise ValueError("there is no gradient with respect to duration; scale ω and k instead")
    return [0.0, as_float("duration", duration, sign="positive")]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Each tensor is shared, or has the axes of the samples. Defaults are left out."""

    edges: Tensor
    given: dict[str, Any]
    """By the names that `phases_of` takes. The dtype of `omega` is that of the dynamics."""
    t: Array

    @classmethod
    def of(cls, edges: Tensor, t: Array, **arguments: Any) -> "Inputs":
        """Convert the arguments, on the device of the edges."""
        given = {}
        for name, x in arguments.items():
            if name == "coupling":
                is_default = x is torch.sin
            elif name == "past":
                is_default = isinstance(x, str) and x == "free"
            else:
                is_default = x is None or (name not in ("k", "ramp") and is_zero(x))
                is_default = is_default or (name == "terms" and isinstance(x, tuple) and not x)
            if not is_default:
                is_number = name in _NUMBERS and not (name == "noise" and callable(x))
                given[name] = as_real(name, x, edges.device, finite=False) if is_number else x
        return cls(edges, given, t)

    @classmethod
    def of_matrix(cls, matrix: Array, device: torch.device, t: Array, **arguments: Any) -> "Inputs":
        """Do the same for a dense weight, which has no list of edges."""
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            raise ValueError("a sparse weight must come as an edge_index, with a weight for each")
        no_edges = torch.zeros(2, 0, dtype=torch.long, device=device)
        return cls.of(no_edges, t, matrix=matrix, **arguments)

    def with_values(self, **values: Tensor) -> "Inputs":
        """Give the same call with other values. torch 2.6 cannot trace `dataclasses.replace`."""
        return Inputs(self.edges, {**self.given, **values}, self.t)

    def warn_of_loops(self) -> None:
        """Loops are dropped, which is harmless only for the plain sine."""
        given = self.given
        acting = [name for name in ("lag", "delay", "coupling") if given.get(name) is not None]
        if torch.compiler.is_compiling() or transforming() or not acting:
            return
        if "matrix" in given:
            diagonal = torch.atleast_2d(given["matrix"]).diagonal(dim1=-2, dim2=-1)
            place, is_loop = "on the weight's diagonal", diagonal != 0
        else:
            place, is_loop = "of edge_index", self.edges[0] == self.edges[1]
        if not (count := int(is_loop.sum())):
            return
        for name in acting:
            value = given[name]
            if isinstance(value, PulseCoupling):
                value = given["omega"].new_ones(())
            value = value(given["omega"].new_zeros(1, 1)) if callable(value) else value
            is_for_each_edge = "matrix" not in given and value.shape == is_loop.shape
            if bool((value[is_loop] if is_for_each_edge else value).any()):
                advice = ", and subtract k·weight·sin(lag) from omega if you mean them"
                warn(
                    "dropped_loops",
                    f"the {count:,} self-loop(s) {place} are dropped, and with a {name} they "
                    f"would have acted; remove them{advice if name == 'lag' else ''}",
                )

    def axes(self) -> dict[str, tuple[int, ...]]:
        """Give the sample axes of each input that has a value for every node or edge."""
        given, edges = self.given, self.edges.shape[1]
        n = given["theta0"].shape[-1]
        per_node = {name: given[name] for name in _FOR_EACH_NODE if name in given}
        if callable(noise := per_node.get("noise")):
            per_node["noise"] = axes_of("noise", noise, self.t[0], given["omega"].new_empty(n))
        per_node = {name: x for name, x in per_node.items() if x.ndim or name == "omega"}
        if "drive" in given:
            drive = given["drive"]
            drive = drive if callable(drive) else as_samples(drive, self.edges.device)
            per_node["drive"] = axes_of("drive", drive, self.t[0], given["omega"].new_empty(n))
        axes = {name: sample_axes(name, x, n, f"N = {n} nodes") for name, x in per_node.items()}
        if "matrix" not in given:
            axes["weight"] = sample_axes("weight", given["weight"], edges, f"E = {edges} edges")
        elif (shape := tuple(given["matrix"].shape))[-2:] == (n, n):
            axes["weight"] = shape[:-2]
        else:
            raise ValueError(f"a dense weight must end in (N, N) = {(n, n)}, got shape {shape}")
        return axes

    def solve(self, method: str | None, dt: float | None, adjoint: bool, seed: Seed) -> Tensor:
        """Give the phases `(T, ..., N)` at the times `t`."""
        axes = self.axes()
        given = self._with_the_lag_read(common_shape({**axes, "k": tuple(self.given["k"].shape)}))
        shape = self._shape(axes, given)
        if "drive" in given:
            warn_if_first_axis_is_ambiguous(given["drive"], shape, "sample")
        given = _flattened(given, shape, self.edges.shape[1])
        if torch.compiler.is_compiling():
            if compiled.covers(given, method, dt) and not transforming():
                assert dt is not None
                phases = compiled.phases_of(self.edges, given, self.t, method, dt, seed)
                return phases.reshape(len(phases), *shape, -1)
            break_graph(
                "one graph needs fixed steps, and no functions or modules in the model: pass dt"
            )
        return _outside_the_graph(self.edges, given, self.t, (method, dt, adjoint), seed, shape)

    def _with_the_lag_read(self, samples: tuple[int, ...]) -> dict[str, Any]:
        """Tell a lag for each edge from one for each sample."""
        given, count = dict(self.given), self.edges.shape[1]
        if "lag" not in given:
            return given
        shape = tuple(given["lag"].shape)
        if len(shape) == 2 and len(samples) == 1 and shape[1] == 1:
            given["lag"] = given["lag"][:, 0]
        elif count > 1 and shape == (1, count) and len(samples) == 1:
            given["edge_lag"] = given.pop("lag")[0]
        elif count > 1 and shape == (count,) and samples not in ((1,), (count,)):
            given["edge_lag"] = given.pop("lag")
        elif count > 1 and shape == (count,):
            _warn_outside_a_graph(
                f"lag has the shape {shape}, and is read as one for each sample, which you can "
                "confirm with lag[:, None]; for one on each edge, pass lag[None]"
            )
        return given

    def _shape(self, axes: dict[str, tuple[int, ...]], given: dict[str, Any]) -> tuple[int, ...]:
        """Give the axes of the samples."""
        n, k = given["theta0"].shape[-1], given["k"]
        per_sample = {name: tuple(x.shape) for name, x in given.items() if name in ("k", "lag")}
        for name, shape in per_sample.items():
            if shape == (n,) and n > 1 and not common_shape(axes):
                raise ValueError(
                    f"{name} of shape {shape} could mean nodes or samples. It is one number for "
                    "each sample: give theta0 an axis of samples, if only of length 1"
                )
        if k.shape == self.edges.shape[1:] and len(k) > 1 and not common_shape(axes):
            _warn_outside_a_graph(
                f"k has the shape {tuple(k.shape)}, and is read as one for each sample, which "
                "you can confirm with theta0[None]; for one on each edge, pass it as the weight"
            )
        return common_shape({**axes, **per_sample})


def _flattened(given: dict[str, Any], shape: tuple[int, ...], edges: int) -> dict[str, Any]:
    """Put the samples along one axis."""
    own, n = dict(given), given["theta0"].shape[-1]

    def rows(name: str, values: Tensor) -> Tensor:
        values = for_each_node(name, values, n) if name == "drive" else values
        values = values[:, None] if values.ndim == 1 and name in ("ramp", "noise") else values
        if (axes := tuple(values.shape[1:-1])) == ():
            return values[:, None]
        if common_shape({"the samples": shape, name: axes}) != shape:
            raise ValueError(f"{name} has the axes {axes}, and at the start it had {shape}")
        return values.expand(-1, *shape, -1).reshape(len(values), -1, values.shape[-1])

    def function_for(name: str, function: Callable[[Tensor], Array]) -> Callable[[Tensor], Tensor]:
        return lambda now: rows(name, as_real(name, function(now), now.device, False)[None])[0]

    for name, x in given.items():
        if name in ("drive", "past", "ramp", "noise") and callable(x):
            own[name] = function_for(name, x)
        elif name in _FOR_EACH_NODE and x.ndim:
            own[name] = flat(x, shape)
        elif name in ("k", "lag"):
            own[name] = flat(x[..., None], shape)
        elif name in ("weight", "unscaled_weight"):
            is_shared = all(size == 1 for size in x.shape[:-1])
            own[name] = x.reshape(1, edges) if is_shared else flat(x, shape)
        elif name == "matrix":
            is_shared = all(size == 1 for size in x.shape[:-2])
            own[name] = (x if is_shared else x.expand(*shape, n, n)).reshape(-1, n, n)
        elif name in ("delay", "edge_lag") and x.ndim and "matrix" in given:
            raise ValueError(
                f"with a dense weight, {name.removeprefix('edge_')} must be one number"
            )
        elif name == "drive":
            own[name] = rows(name, as_samples(x, given["theta0"].device))
        elif name == "ramp":
            own[name] = rows(name, as_factors(x).to(given["theta0"].device))
        elif name == "past" and not isinstance(x, str):
            samples = as_real(name, x, given["theta0"].device)
            own[name] = rows(name, samples) if samples.ndim > 1 else samples
        elif name in ("delay", "edge_lag") and x.shape not in ((), (edges,)):
            raise ValueError(
                f"{name.removeprefix('edge_')} must be one number, or one for each of the "
                f"E = {edges} edges; got shape {tuple(x.shape)}"
            )
    return own


@uncompiled
def _outside_the_graph(
    edges: Tensor,
    given: dict[str, Any],
    t: Array,
    how: tuple[str | None, float | None, bool],
    seed: Seed,
    shape: tuple[int, ...],
) -> Tensor:
    method, dt, adjoint = how
    return phases_of(edges, given, t, Request("path", method, dt, adjoint=adjoint), seed, shape)


def _warn_outside_a_graph(message: str) -> None:
    if not torch.compiler.is_compiling():  # where a warning would end the graph
        warn("ambiguous_axes", message, UserWarning)
