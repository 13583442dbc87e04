"""The right-hand side of the model for a batch of runs.

Tensors are `(B, N, C)` for each node and `(B, 1, C)` for each run, as `base.batch` lays them out.
Phases are in a frame that turns at the central frequency, so a fast rotation costs no steps.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient, plain
from torchkura.base.batch import Batch
from torchkura.base.transforms import stand_in
from torchkura.linalg.krylov import TINY
from torchkura.linalg.matrix import Matrix
from torchkura.model.part import (
    Bounds,
    EvolvingPart,
    Part,
    Stage,
    StatefulPart,
    Term,
    Times,
    Timing,
)
from torchkura.model.row_values import Powers, RowValues
from torchkura.model.rows import Neighbours, Row, Series
from torchkura.network import Network

if TYPE_CHECKING:
    from torchkura.model.switching import Switches

Kind = TypeVar("Kind", bound=Part)


@dataclass(frozen=True, eq=False)
class System:
    """The parts of a model, laid out over its runs. Every call that integrates builds one."""

    net: Network
    batch: Batch
    matrix: Matrix
    frequencies: Tensor
    """The caller's ω in float64, `(R, N)`."""
    k: Tensor
    """In float64."""
    omega: Tensor
    """ω in the frame, in the dtype of the dynamics."""
    centre: Tensor
    """The rate at which the frame turns, in float64."""
    parts: dict[str, Part]
    """Those that are present, by their keywords, in the order of the fields of `Dynamics`."""
    names: tuple[str, ...]
    """The names of those that go beyond the paper's equation."""
    start: Tensor | float = 0.0
    """The caller's time at the start."""
    span: float | None = None
    """The whole time that is to be covered, if that is known."""
    columns: Tensor | None = None
    """Which columns of the batch it has, if not all."""
    far: Tensor | None = None
    """Nodes whose |ω| exceeds this turn freely, at a substitute frequency: see `outliers`."""
    lead: Tensor | None = None
    """How much faster each node really turns than at that."""
    step: Tensor | None = None
    """The size of all a run's steps, in float64, if a part needs one."""
    unfolded: tuple[Network, Tensor] | None = None
    """The caller's network and k `(B, N, C)`, where each graph's k has gone into the weights."""
    expands: bool = True
    """Whether a function of the caller's may be replaced by its Fourier series."""
    looks: int = 256
    """The times at which a function is tried. This many find pulses that fill 1 % of the time."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """Whatever follows from the values alone. Nothing in it carries a gradient."""

    def rates(self, theta: Tensor, stage: Stage) -> list[Tensor]:
        """Give dθ/dt, and then the rate of each of the stage's states.

        With inertia, the first is the force F in inertia·θ'' + θ' = F.
        """
        stage = self._prepared(theta, stage)
        z = Powers(theta, self.coupled, stage.networks)
        rate = self._row_values.add(z, stage.number, stage.received, self.omega)
        for term in self.plain_terms:
            rate = term.add_rate(self, theta, stage, rate)
        return [rate, *(self.evolving[x].state_rate(self, theta, stage) for x in stage.states)]

    def rate(self, theta: Tensor, stage: Stage) -> Tensor:
        """Give dθ/dt alone."""
        return self.rates(theta, stage)[0]

    def derivatives(self, theta: Tensor, stage: Stage, vectors: list[Tensor]) -> list[Tensor]:
        """Give the changes of the `rates`, for V changes of the phases and of those states."""
        if not stage.states:
            stage, zero = self._prepared(theta, stage), torch.zeros_like(theta)
            z = Powers(theta, self.coupled, stage.networks)
            change = self._row_values.change(z, stage.number, vectors[0])
            for term in self.plain_terms:
                own_rate = partial(term.add_rate, self, stage=stage, rate=zero)
                change = change + central_differences(own_rate, theta, vectors[0])
            return [change]
        sizes, unturned = [x.shape[-2] for x in vectors], replace(self, omega=0 * self.omega)

        def joint_rate(joint: Tensor) -> Tensor:
            phases, *states = joint.split(sizes, -2)
            moved = stage._replace(states=dict(zip(stage.states, states, strict=True)))
            return torch.cat(unturned.rates(phases, moved), -2)

        joint = torch.cat([theta, *stage.states.values()], -2)
        return [*central_differences(joint_rate, joint, torch.cat(vectors, -2)).split(sizes, -2)]

    def _prepared(self, theta: Tensor, stage: Stage) -> Stage:
        if self.plain_terms and self.ramp is not None:
            stage = stage._replace(ramp=self.ramp[stage.number if len(self.ramp) > 1 else 0])
        for part in self.evolving.values():
            stage = part.prepare(self, theta, stage)
        return stage

    def at(self, times: Times) -> "System":
        """Get ready for the stages of some steps."""
        system = self
        for keyword, part in self.parts.items():
            if isinstance(part, Term) and (ready := part.at(system, times)) is not part:
                system = replace(system, parts=system.parts | {keyword: ready})
        return system

    def check_outcome(self, theta: Tensor) -> None:
        """Let each term judge the phases that some steps have led to."""
        for term in self.terms:
            term.check_outcome(theta)

    def find(self, kind: type[Kind]) -> Kind | None:
        """Give the part of one kind, if it is present."""
        part = self.parts.get(kind.keyword)
        return part if isinstance(part, kind) else None

    @cached_property
    def terms(self) -> list[Term]:
        """The parts that add to the rate."""
        return [part for part in self.parts.values() if isinstance(part, Term)]

    @cached_property
    def plain_terms(self) -> list[Term]:
        """Those of them that have no rows, and so run in plain torch."""
        return [term for term in self.terms if term.rows is None]

    @cached_property
    def rows(self) -> list[Row]:
        """The rows of all the others."""
        return [row for term in self.terms for row in term.rows or ()]

    @cached_property
    def _row_values(self) -> RowValues:
        return RowValues(self.rows, self.omega)

    @cached_property
    def sine(self) -> Series | None:
        """The response k·e^(i·lag)·z, if the rate is nothing but ω and the sine on the network."""
        if self.plain_terms or self.timing.reads_time or len(self.rows) != 1:
            return None
        (row,) = self.rows
        is_on_the_network = isinstance(row.sum, Neighbours) and row.sum.matrix is self.matrix
        is_sine = is_on_the_network and row.is_harmonic and row.response.order == 1
        return row.response if is_sine else None

    @property
    def ramp(self) -> Tensor | None:
        """The factor on k, `(T, B, 1, C)` for the stages that the system is ready for, or None."""
        return getattr(self.parts.get("ramp"), "factors", None)

    @property
    def switches(self) -> "Switches | None":
        """The part that switches the network, if there is one."""
        return cast("Switches | None", self.parts.get("switching"))

    @cached_property
    def matrices(self) -> tuple[Matrix, ...]:
        """Its own matrix, and then those that take its place."""
        return self.matrix, *(() if self.switches is None else self.switches.matrices)

    def switch_times(self) -> np.ndarray:
        """Give the times since the start at which the network switches, within the span."""
        if self.switches is None or not self.span:
            return np.empty(0)
        return self.switches.timetable.between(float(self.start), self.span)

    @cached_property
    def stateful(self) -> dict[str, StatefulPart]:
        """The parts that have a state of their own, by its name."""
        return {x.state: x for x in self.parts.values() if isinstance(x, StatefulPart)}

    @cached_property
    def evolving(self) -> dict[str, EvolvingPart]:
        """Those whose state goes through the stages of a step."""
        return {name: x for name, x in self.stateful.items() if isinstance(x, EvolvingPart)}

    @cached_property
    def timing(self) -> Timing:
        """How the terms together depend on the time."""
        *qualities, counts = zip(*(term.timing for term in self.terms), strict=True)
        intervals = math.lcm(*filter(None, counts)) if any(counts) else 0
        return Timing._make([*map(any, qualities), intervals])

    @property
    def timed_values(self) -> int:
        """About how many numbers `at` works out for each stage of each run; at least 1."""
        counts = [term.coefficient_count for term in self.terms if self.timing.reads_time]
        return max([*counts, 1])

    @cached_property
    def bounds(self) -> Bounds:
        """Quick bounds on all the parts together. The stiffness is never 0."""
        stiffness, pace, gains = zip(*(x.bounds(self) for x in self.parts.values()), strict=True)
        return Bounds(math.prod(gains) * sum(stiffness) + TINY, sum(pace))

    @property
    def push(self) -> float:
        """A bound on the rates that do not depend on the phases, besides ω."""
        return sum(term.push(self) for term in self.terms)

    @property
    def has_functions(self) -> bool:
        """Whether the steps call code of the caller's."""
        return any(term.functions for term in self.terms)

    @property
    def is_random(self) -> bool:
        """Whether there is noise."""
        return "noise" in self.parts

    @property
    def needs_equal_steps(self) -> bool:
        """Whether all the steps of a window must have one size."""
        return any(part.needs_equal_steps for part in self.stateful.values())

    @property
    def needs_one_step(self) -> bool:
        """Whether even those of all a run's windows must."""
        return any(part.needs_one_step for part in self.stateful.values())

    @property
    def state_copies(self) -> float:
        """The size of the parts' states, in copies of the phases."""
        return sum(part.state_copies(self) for part in self.stateful.values())

    @property
    def given_net(self) -> Network:
        """The network as a term is to see it."""
        return self.net if self.unfolded is None else self.unfolded[0]

    @property
    def given_k(self) -> Tensor:
        """k as a term is to see it."""
        return self.k if self.unfolded is None else self.unfolded[1]

    @property
    def rotation(self) -> Tensor:
        """How much faster the nodes turn in the laboratory than they are stepped."""
        return self.centre if self.lead is None else self.centre + self.lead

    @cached_property
    def coupled(self) -> Tensor | None:
        """0 for the nodes that turn freely and 1 for the others; None if all are coupled."""
        return None if self.far is None else (self.omega.abs() <= self.far).to(self.omega.dtype)

    def initial_states(self) -> dict[str, Any]:
        """Give the states of the parts at the start, in the laboratory's frame."""
        return {name: part.initial_state(self) for name, part in self.stateful.items()}

    def require_memory(self, together: int, kept: int) -> None:
        """Refuse states that cannot fit, for so many columns under way and so many results."""
        for part in self.stateful.values():
            part.require_memory(self, together, kept)

    def with_step(self, step: Tensor) -> "System":
        """Fix the size of all the steps of each run."""
        system = replace(self, step=step)
        for part in self.stateful.values():
            system = part.with_step(system)
        return system

    @cached_property
    def inputs(self) -> list[Tensor]:
        """The tensors that a gradient may flow to, each once."""
        own = (x for part in self.parts.values() for x in part.tensors("differentiable"))
        return [*{id(x): x for x in (self.matrix.values, self.omega, *own)}.values()]

    def tracking(self, inputs: Sequence[Tensor]) -> "System":
        """Give the same system, with its gradients sent to other tensors of the same values."""
        new: dict[int, Any] = dict(zip(map(id, self.inputs), inputs, strict=True))

        def tracked(old: Any) -> Any:
            if isinstance(old, Matrix) and id(old) not in new:
                new[id(old)] = old.tracking(new[id(old.values)])
            return new[id(old)]

        parts = {key: x.changed(tracked, "differentiable") for key, x in self.parts.items()}
        return replace(self, matrix=tracked(self.matrix), omega=tracked(self.omega), parts=parts)

    def select(self, columns: Tensor | slice) -> "System":
        """Give the system of some of the runs, with each tensor in one piece of memory."""

        def chosen(x: Tensor) -> Tensor:
            return x[..., columns].contiguous() if x.shape[-1:] == self.k.shape[-1:] else x

        names = ("k", "omega", "centre", "start", "far", "lead", "step")
        own: dict[str, Any] = {
            name: chosen(x) for name in names if isinstance(x := getattr(self, name), Tensor)
        }
        if isinstance(columns, Tensor):
            own["columns"] = columns if self.columns is None else self.columns[columns]
        parts = {key: part.changed(chosen, "per_run") for key, part in self.parts.items()}
        return replace(self, parts=parts, **own)

    def plain(self) -> "System":
        """Give the system in values that no transform has wrapped, for a check to read."""

        def unwrapped(x: Any) -> Any:
            return x.plain() if isinstance(x, Matrix) else stand_in(x)

        names = ("matrix", "frequencies", "k", "omega", "centre")
        parts = {key: part.changed(unwrapped) for key, part in self.parts.items()}
        return replace(self, parts=parts, **{x: unwrapped(getattr(self, x)) for x in names})


def central_differences(function: Callable[[Tensor], Tensor], x: Tensor, vectors: Tensor) -> Tensor:
    """Give the change of a function of `(B, N, C)` along each of `(V, B, N, C)`."""
    length, changes = torch.finfo(x.dtype).eps ** (1 / 3), []
    for vector in vectors:
        scale = length / vector.abs().amax(1, keepdim=True).clamp(min=1e-30)
        changes.append((function(x + scale * vector) - function(x - scale * vector)) / (2 * scale))
    return torch.stack(changes)


def is_zero(given: object) -> bool:
    """Tell whether an argument is the plain number 0, which is the default of most."""
    return isinstance(given, int | float) and given == 0


def is_present(value: Tensor) -> bool:
    """Tell whether a value is not 0, or its gradient is wanted."""
    return needs_gradient(value) or bool(stand_in(value).any())


def largest(values: Tensor) -> float:
    """Give the largest size of any entry."""
    return plain(stand_in(values).abs().max())


def whole_turns(theta: Tensor) -> Tensor:
    """Give the number of turns that is nearest to each phase, without gradient."""
    return (theta.detach() / math.tau).round()


def wrapped(theta: Tensor) -> Tensor:
    """Give the same phases in [−π, π]."""
    return theta - math.tau * whole_turns(theta)


def split_turns(theta: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Give phases in [−π, π], where float32 keeps its resolution, and what was taken off them."""
    winding = math.tau * whole_turns(theta.double())
    return (theta - winding).to(dtype).contiguous(), winding
