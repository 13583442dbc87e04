"""One call of the layer or of the function: from the caller's tensors to the engine, and back."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, needs_gradient
from torchkura.base.errors import warn
from torchkura.base.seeds import Seed
from torchkura.base.transforms import break_graph, transforming, uncompiled
from torchkura.dynamics.paths import Course, Drive, Input, Solver, as_times, evolve
from torchkura.dynamics.paths.drive import first_value, warn_if_first_axis_is_ambiguous
from torchkura.linalg.statistics import median
from torchkura.nn import compiled
from torchkura.nn.runs import Runs
from torchkura.nn.samples import Samples, common_shape, sample_axes
from torchkura.terms import is_present


class Path(NamedTuple):
    """Phases `(T, B, N, C)`, and the caller's axes."""

    phases: Tensor
    samples: Samples


def times_of(t: Array, duration: float) -> Array:
    """Give the times of a call. Inside a graph, the operator checks them."""
    if torch.compiler.is_compiling():
        return [0.0, duration] if t is None else t
    if t is not None:
        times = as_times(t).tolist()
        if len(times) == 1 and times[0] != 0:
            warn(
                f"t begins with the time of theta0, so t=[{times[0]:g}] gives only theta0, as "
                f"t=[0] does; for the phases {times[0]:g} later, pass t=[0, {times[0]:g}]",
                UserWarning,
            )
        return times
    if needs_gradient(duration):
        raise ValueError("there is no gradient with respect to duration; scale ω and k instead")
    return [0.0, as_float("duration", duration, sign="positive")]


@dataclass(frozen=True, eq=False)
class Call:
    """The inputs as real tensors on the device of `edges`, each shared or with sample axes."""

    edges: Tensor
    theta0: Tensor
    omega: Tensor
    """Its dtype is that of the dynamics."""
    k: Tensor
    weight: Tensor
    noise: Tensor
    lag: Tensor
    drive: Input
    t: Array

    def coupled_by(self, k: Tensor, weight: Tensor) -> "Call":
        """Give the same call with other couplings. torch 2.6 cannot trace `dataclasses.replace`."""
        return Call(
            self.edges, self.theta0, self.omega, k, weight, self.noise, self.lag, self.drive, self.t
        )

    def axes(self) -> dict[str, tuple[int, ...]]:
        """Give the sample axes of each input that has a value for every node or edge."""
        n, edges = self.theta0.shape[-1], self.edges.shape[1]
        per_node = {"theta0": self.theta0, "omega": self.omega}
        if self.noise.ndim:
            per_node["noise"] = self.noise
        if self.drive is not None:
            per_node["drive"] = first_value(self.drive, self.t[0], self.omega.new_empty(n))
        axes = {name: sample_axes(name, x, n, f"N = {n} nodes") for name, x in per_node.items()}
        axes["weight"] = sample_axes("weight", self.weight, edges, f"E = {edges} edges")
        return axes

    def solve(self, solver: Solver, seed: Seed) -> Path:
        """Give the phases at the times `t`."""
        edge_lags = self._edge_lags()
        lag = self.lag if edge_lags is None else self.lag.new_zeros(())
        if edge_lags is None and lag.ndim == 2 and len(common_shape(self.axes())) == 1:
            lag = lag[:, 0] if lag.shape[1] == 1 else lag
        samples = self._samples(lag)
        runs = self._runs(samples, lag)
        if self.drive is not None:
            warn_if_first_axis_is_ambiguous(self.drive, samples.shape, "sample")
        drive = (
            None if self.drive is None else Drive.of(self.drive, samples.spread_drive, runs.omega)
        )
        is_covered = compiled.covers(solver) and edge_lags is None
        if torch.compiler.is_compiling() and is_covered and not transforming():
            phases = compiled.evolve(runs, self.t, drive, solver, seed)
        else:
            if torch.compiler.is_compiling():
                break_graph("one graph needs fixed Runge–Kutta steps and a common lag: pass dt")
            phases = _evolve_outside_the_graph(runs, self.t, drive, solver, seed, lag, edge_lags)
        return Path(phases, samples)

    def _edge_lags(self) -> Tensor | None:
        """Give the lag as `(E,)` if it has a value for each edge, and not one for each sample."""
        shape, count = tuple(self.lag.shape), self.edges.shape[1]
        if count <= 1 or shape not in ((count,), (1, count)):
            return None
        samples = common_shape(self.axes() | {"k": tuple(self.k.shape)})
        if len(shape) == 2:
            return self.lag[0] if len(samples) == 1 else None
        if samples not in ((1,), (count,)):
            return self.lag
        _warn_outside_a_graph(
            f"lag has the shape {shape}, and is read as one for each sample, which you can confirm "
            "with lag[:, None]; for one on each edge, pass lag[None]"
        )
        return None

    def _samples(self, lag: Tensor) -> Samples:
        axes, n = self.axes(), self.theta0.shape[-1]
        per_sample = {"k": tuple(self.k.shape), "lag": tuple(lag.shape)}
        for name, shape in per_sample.items():
            if shape == (n,) and n > 1 and not common_shape(axes):
                raise ValueError(
                    f"{name} of shape {shape} could mean nodes or samples. It is one number for "
                    "each sample: give theta0 an axis of samples, if only of length 1"
                )
        if self.k.shape == self.edges.shape[1:] and len(self.k) > 1 and not common_shape(axes):
            _warn_outside_a_graph(
                f"k has the shape {tuple(self.k.shape)}, and is read as one for each sample, which "
                "you can confirm with theta0[None]; for one on each edge, pass it as the weight"
            )
        own_weights = any(size > 1 for size in axes["weight"])
        return Samples(common_shape({**axes, **per_sample}), own_weights)

    def _runs(self, samples: Samples, lag: Tensor) -> Runs:
        dtype, n = self.omega.dtype, self.theta0.shape[-1]
        k, lag = self.k.double()[..., None], lag.double()[..., None]
        centre = median(self.omega.detach())[..., None]
        return Runs(
            self.edges,
            samples.per_network(self.weight),
            samples.spread(self.theta0.double()),
            samples.spread(self.omega - centre),
            samples.spread(centre.double()),
            samples.spread((k * lag.cos()).to(dtype)),
            samples.spread((k * lag.sin()).to(dtype)),
            samples.spread((self.noise if self.noise.ndim else self.noise.expand(n)).to(dtype)),
        )


def _warn_outside_a_graph(message: str) -> None:
    if not torch.compiler.is_compiling():  # where a warning would end the graph
        warn(message, UserWarning)


@uncompiled
def _evolve_outside_the_graph(
    runs: Runs,
    t: Array,
    drive: Drive | None,
    solver: Solver,
    seed: Seed,
    lag: Tensor,
    edge_lags: Tensor | None,
) -> Tensor:
    flow = runs.flow(has_lag=transforming() or is_present(lag))
    if edge_lags is not None:
        flow = runs.with_edge_lags(flow, edge_lags)
    course = Course(flow, runs.start, as_times(t), runs.counters(flow, seed), drive)
    return evolve(course, solver)
