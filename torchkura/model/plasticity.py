"""Edges whose strength changes with the phases at their ends.

The weights of a batch of networks are `(B, E, C)`, for the largest number E of entries in any.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, as_scalar, double, plain
from torchkura.base.batch import Batch
from torchkura.base.memory import require_memory
from torchkura.base.transforms import outside
from torchkura.model.built_in import BuiltIn
from torchkura.model.edges import EdgeList, rows_of
from torchkura.model.part import (
    Bounds,
    EvolvingPart,
    Part,
    Stage,
)
from torchkura.model.rates import Rates
from torchkura.model.system import System, largest
from torchkura.network import Network, matrix_of
from torchkura.network.edge_values import as_edge_values

PLASTICITY = "plasticity"

_RATE, _SHIFT, START = (f"the plasticity's {name}" for name in ("rate", "shift", "start"))
_MEMORIES_IN_A_UNIT = 4  # of the time 1/rate: a window of 100 units forgets the start by e^25
_STAGES = 4  # at most, in the schemes that cover it
_WORKING_COPIES, _RESULT_COPIES = 16, 3  # of the weights, for a run under way and a finished one


class Plasticity(BuiltIn):
    """Each edge m → n gets a factor w on its pull, with w' = −rate·(w + sin(θ_n − θ_m + shift)).

    Pass it as `plasticity=`. The rule sees the present phases, without any lag or delay.

    Args:
        rate: One over the time in which the weights adapt. 0 freezes them.
        shift: In radians. −π/2 is Hebbian: nodes in phase pull each other more strongly. 0
            strengthens the edges from earlier nodes to later ones.
        start: The first weights: one number, an `(N, N)` matrix, or `(E,)` in the order of
            `net.adjacency.values()`. `(R, E)` or `(R, K, E)` resumes a `Simulation.weight`.

    Gradients reach all three, and a layer owns a `Parameter`.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> rule = tk.Plasticity(1.0, -torch.pi / 6)
        >>> run = tk.simulate(tk.generators.complete(2), [0, 0], 1, theta0=[0, 0], plasticity=rule,
        ...                   transient=20, duration=1)
        >>> run.weight
        tensor([0.5000, 0.5000], dtype=torch.float64)
    """

    keyword, arguments = "plasticity", ("rate", "shift", "start")

    rate: Tensor
    shift: Tensor
    start: Any

    def __init__(self, rate: Array, shift: Array, start: Array = 1.0) -> None:
        super().__init__()
        self.hold("rate", as_real(_RATE, as_scalar(_RATE, rate, sign="non-negative")))
        self.hold("shift", as_real(_SHIFT, as_scalar(_SHIFT, shift)))
        is_dense = isinstance(start, int | float | list | tuple | np.ndarray)
        self.hold("start", as_real(START, start, finite=False) if is_dense else start)

    def part(self, net: Network | None) -> "PlasticEdges":
        rate = double(as_scalar(_RATE, self.rate, sign="non-negative"), self.rate.device)
        shift = double(as_scalar(_SHIFT, self.shift), self.shift.device)
        return PlasticEdges(self, rate, shift, _as_start(self.start, net))


@dataclass(frozen=True, eq=False)
class PlasticEdges(EvolvingPart):
    """A[n, m]·w[n, m] takes the place of A[n, m] in the coupling."""

    keyword, differentiable = "plasticity", ("rate", "shift")
    state = "weight"

    given: Plasticity
    rate: Tensor
    shift: Tensor
    start: Tensor
    """`()`, `(E,)` for the entries of all the networks in turn, `(R, E)` or `(R, K, E)`."""

    @classmethod
    def of(cls, net: Network | None, plasticity: Any = None, **_: Any) -> Part | None:
        if plasticity is None:
            return None
        if not isinstance(plasticity, BuiltIn):
            raise TypeError(f"plasticity must be a Plasticity or None, got {plasticity!r:.60}")
        plasticity.require_place("plasticity")
        return plasticity.part(net)

    @property
    def name(self) -> str:
        return PLASTICITY

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        if self.start.ndim < 2:
            return {}
        return {START: self.start[..., :1].expand(*self.start.shape[:-1], like.shape[-1])}

    def of_entries(self, chosen: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, start=chosen(self.start)) if self.start.ndim == 1 else self

    def spread(self, system: System) -> Self:
        dtype = system.omega.dtype
        return replace(self, rate=self.rate.to(dtype), shift=self.shift.to(dtype))

    def prepare(self, system: System, theta: Tensor, stage: Stage) -> Stage:
        edges, weight = _edges_of(system), _Layout.of(system).listed(stage.states["weight"])
        sent = rows_of(theta, edges.senders, edges.scratch("differences"))
        differences = sent.sub_(rows_of(theta, edges.receivers, edges.scratch("pulls")))
        return stage._replace(weight=weight, differences=differences)

    def state_rate(self, system: System, theta: Tensor, stage: Stage) -> Tensor:
        assert stage.differences is not None and stage.weight is not None
        edges = _edges_of(system)
        out = edges.scratch(stage.number % _STAGES)  # a step keeps those of its stages
        goal = torch.sin(torch.sub(stage.differences, self.shift, out=out), out=out)
        if system.coupled is not None:  # against a node that turns freely, it averages to 0
            goal = torch.mul(goal, edges.join(system.coupled > 0), out=out)
        rate = torch.mul(torch.sub(goal, stage.weight, out=out), self.rate, out=out)
        return _Layout.of(system).by_network(rate)

    def bounds(self, system: System) -> Bounds:
        return Bounds(pace=plain(self.rate), gain=max(largest(self.start), 1.0))

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        """No weight ever grows beyond 1, or beyond its start. Any may turn negative."""
        strongest = self.initial_state(system).abs().amax(1, keepdim=True).clamp(min=1)
        rate = plain(self.rate)
        return replace(
            rates,
            k=rates.k * strongest,
            pace=rates.pace.clamp(min=rate),
            slowest=rates.slowest.clamp(min=1 / (_MEMORIES_IN_A_UNIT * rate) if rate else 0),
            harmonic=rates.harmonic.clamp(min=2 if rate else 1),  # w·sin has twice the frequency
        )

    def state_copies(self, system: System) -> float:
        return _Layout.of(system).most / system.matrix.n

    def graph_copies(self, system: System) -> float:
        return _WORKING_COPIES / 2 * self.state_copies(system)

    def require_memory(self, system: System, together: int, kept: int) -> None:
        like, copies = system.omega, _WORKING_COPIES * together + _RESULT_COPIES * kept
        size = copies * len(like) * _Layout.of(system).most * like.itemsize
        require_memory(f"plasticity on {system.matrix.nnz:,} edges", size, like.device)

    def initial_state(self, system: System) -> Tensor:
        layout = _Layout.of(system)
        if self.start.ndim > 1:
            return system.batch.spread(self.start)
        listed = self.start.expand(len(_edges_of(system).receivers))
        return layout.by_network(listed[:, None]).expand(-1, -1, system.batch.columns)

    def to_backend(self, system: System, theta: Tensor, state: Tensor) -> Tensor:
        return state.to(theta.dtype).clone(memory_format=torch.contiguous_format)

    def result(self, system: System, theta: Tensor, state: Tensor) -> Tensor:
        return state.where(self.tangent_scale(system) > 0, torch.nan)

    def tangent_scale(self, system: System) -> Tensor:
        return _Layout.of(system).by_network(system.k.new_ones(len(_edges_of(system).receivers), 1))

    def resumed(self, result: Tensor) -> Self:
        return replace(self, start=result.double().nan_to_num())


def _edges_of(system: System) -> EdgeList:
    return EdgeList(system.matrix, system.omega, system.cache)


class _Layout(NamedTuple):
    """The way between `(B, E, C)` and the list of the entries of all the networks."""

    blocks: int
    most: int
    places: Tensor | None
    """Of each entry, unless all the networks have equally many."""

    @classmethod
    def of(cls, system: System) -> "_Layout":
        if cls not in system.cache:
            edges = _edges_of(system).entries
            with outside():
                block = edges.rows // edges.n
                counts = block.bincount(minlength=edges.blocks)
                most, places = int(counts.max()), None
                if most * edges.blocks > len(block):
                    before = (counts.cumsum(0) - counts)[block]
                    places = block * most + torch.arange(len(block), device=block.device) - before
            system.cache[cls] = cls(edges.blocks, most, places)
        return system.cache[cls]

    def listed(self, x: Tensor) -> Tensor:
        return x.flatten(0, 1) if self.places is None else rows_of(x, self.places)

    def by_network(self, x: Tensor) -> Tensor:
        """A network with fewer entries than others ends in zeros."""
        if self.places is not None:
            x = x.new_zeros(self.blocks * self.most, x.shape[-1]).index_copy(0, self.places, x)
        return x.unflatten(0, (self.blocks, self.most))


def _as_start(given: Any, net: Network | None) -> Tensor:
    """Tell weights that are resumed, run by run, from those that are given as a lag would be."""
    if net is None or not isinstance(given, Tensor) or given.layout != torch.strided:
        return as_edge_values(START, given, net, complete=True)
    counts, n = matrix_of(net).entry_counts()[:, 0].to(given.device), net.n_nodes
    if given.ndim < 2 or given.shape[-1] != int(counts.max()):
        return as_edge_values(START, given, net, complete=True)
    if given.shape[-2:] == (n, n) and (given.ndim == 2 or net.realizations is not None):
        raise ValueError(
            f"{START} of shape {tuple(given.shape)} could be a matrix, or the weights of {n} runs; "
            "give a matrix as a sparse tensor, or resume fewer runs at a time"
        )
    if len(given) == net.realizations:  # those with fewer entries end in NaN
        is_entry = torch.arange(given.shape[-1], device=given.device) < counts
        given = given.where(is_entry if given.ndim == 2 else is_entry[:, None], 0)
    return as_real(START, given).double()
