"""The right-hand side of the model for a batch of runs, and what each of its parts must provide.

Tensors are `(B, N, C)` for each node and `(B, 1, C)` for each run, as `base.batch` lays them out.
Phases are in a frame that turns at the central frequency, so a fast rotation costs no steps.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient, plain
from torchkura.base.batch import Batch
from torchkura.base.transforms import stand_in
from torchkura.linalg.matrix import Matrix
from torchkura.model.rates import Rates
from torchkura.network import Network

Kind = TypeVar("Kind", bound="Part")

# The ends of a step are read this many roundings of the time inside it, and at most this share of
# it. A function that jumps between two steps is then as exact as a smooth one.
_INSIDE_ROUNDINGS, _INSIDE_SHARE = 4, 0.01


class Times(NamedTuple):
    """When some steps are taken. The tensors are float64, and `(S,)` if the runs share them."""

    begins: Tensor
    """The time since the start at which each step begins, or else `(S, B, 1, C)`."""
    sizes: Tensor
    shares: Sequence[float] = (0.0,)
    """The share of a step at which each of its stages reads the rate."""
    first: int = 0
    """The number of steps before these."""
    intervals: np.ndarray | None = None
    """The one of the system's `intervals` in which each step lies, if the steps land on them."""

    @classmethod
    def instants(cls, elapsed: Tensor) -> "Times":
        """Give single moments, as steps of no length."""
        return cls(elapsed, torch.zeros_like(elapsed))

    def of_stages(self, start: Tensor | float, dtype: torch.dtype, inside: bool = True) -> Tensor:
        """Give the time of each stage in turn, for a clock of this dtype that begins at `start`."""
        begins = self.begins + start
        margin = _INSIDE_ROUNDINGS * torch.finfo(dtype).eps * (begins.abs() + self.sizes)
        margin = torch.minimum(margin, _INSIDE_SHARE * self.sizes) * inside
        offsets = [(x * self.sizes).clamp(margin, self.sizes - margin) for x in self.shares]
        return torch.stack([begins + offset for offset in offsets], 1).flatten(0, 1)


class Stage(NamedTuple):
    """One evaluation of the rate."""

    number: int = 0
    """Its place among the stages of the `Times` that the system was last given."""
    received: tuple[Tensor, Tensor] | None = None
    """The sines and cosines that reach the nodes from the past; None if nothing is delayed."""
    states: Mapping[str, Tensor] = MappingProxyType({})
    """Those of the parts that evolve beside the phases, by their names."""
    ramp: Tensor | None = None
    """The factor on k, if there is one. `Part.prepare` fills in this field and those below."""
    weight: Tensor | None = None
    differences: Tensor | None = None
    """With plasticity: the factor on each entry of A, and its θ_m − θ_n. Both are `(E, C)`."""

    def ramped(self, k: Tensor) -> Tensor:
        """Give a coupling as it is at this stage."""
        return k if self.ramp is None else k * self.ramp


@dataclass(frozen=True, eq=False)
class Part:
    """One part of the model. It overrides only what it needs: each default does nothing.

    A part is made from the caller's arguments by `of`, and laid out over the runs by `spread`.
    """

    keyword: ClassVar[str]
    extra_keywords: ClassVar[tuple[str, ...]] = ()
    per_run: ClassVar[tuple[str, ...]] = ()
    """The fields whose last axis numbers the runs, once the part is spread."""
    differentiable: ClassVar[tuple[str, ...]] = ()
    """The fields through which a gradient may flow, once the part is spread."""
    state: ClassVar[str | None] = None
    """The name of its own state, if it has one, as a field of `Simulation`."""

    adds_rate: ClassVar[bool] = False
    evolves: ClassVar[bool] = False
    """Whether its state has a `state_rate`, and goes through the scheme's stages."""
    is_random: ClassVar[bool] = False
    needs_equal_steps: ClassVar[bool] = False
    """Whether all the steps of a window must have one size."""
    needs_one_step: ClassVar[bool] = False
    """Whether even those of all a run's windows must."""

    @classmethod
    def of(cls, net: Network | None, **arguments: Any) -> "Part | None":
        """Convert and check the arguments. Without a network, all edges share their values."""
        raise NotImplementedError

    @property
    def name(self) -> str | None:
        """What lists and messages call it. None if it has no effect, and needs no gradient."""
        raise NotImplementedError

    @property
    def arguments(self) -> dict[str, Any]:
        """The keywords that describe it in a result's settings."""
        return {}

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The caller's functions in it. They may depend on tensors that are not in `inputs`."""
        return ()

    @property
    def reads_time(self) -> bool:
        """Whether it must be told the times of its steps, by `at`."""
        return False

    @property
    def is_tabulated(self) -> bool:
        """Whether `at` gives it a row like the phases for each stage."""
        return False

    @property
    def needs_clock(self) -> bool:
        """Whether an adaptive solver must call `at` for every evaluation, under autograd."""
        return bool(self.functions)

    @property
    def may_pulse(self) -> bool:
        """Whether it is a function of time that might do anything between two looks."""
        return False

    @property
    def clock(self) -> float | None:
        """How fast any phase turns towards which it pulls the nodes; None if that is unknown."""
        return None if self.may_pulse else 0.0

    @property
    def changes_with_time(self) -> bool:
        """Whether it matters to this part at which time a run starts."""
        return self.may_pulse or self.clock != 0

    @property
    def intervals(self) -> int:
        """The number of equal intervals of the time span, between which it jumps."""
        return 0

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        """Give its values for each node, whose leading axes may add realizations or couplings."""
        return {}

    def initial_phases(self, theta0: Tensor | None, net: Network, start: float) -> Tensor | None:
        """Check the caller's phases against its own state, or take them from that."""
        return theta0

    def of_entries(self, chosen: Callable[[Tensor], Tensor]) -> Self:
        """Give the part on some of the edges, whose values a function picks out."""
        return self

    def spread(self, system: "System") -> "Part":
        """Lay it out over the runs of a system, whose own parts are not spread yet."""
        return self

    def at(self, system: "System", times: Times) -> Self:
        """Get ready for the stages of some steps."""
        return self

    def prepare(self, system: "System", theta: Tensor, stage: Stage) -> Stage:
        """Add to a stage what the other parts need from this one."""
        return stage

    def add_rate(self, system: "System", theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        """Give `rate` plus its own share of dθ/dt, in plain torch."""
        return rate

    def state_rate(self, system: "System", theta: Tensor, stage: Stage) -> Tensor:
        """Give the rate of its own state, if that `evolves`. The next step may overwrite it."""
        raise NotImplementedError

    def derivative(self, system: "System", theta: Tensor, stage: Stage, vectors: Tensor) -> Tensor:
        """Give the change of its share of dθ/dt along each of `(V, B, N, C)`."""
        zero = torch.zeros_like(theta)
        return central_differences(lambda x: self.add_rate(system, x, stage, zero), theta, vectors)

    def check_outcome(self, theta: Tensor) -> None:
        """Raise or warn after some steps. Looking at every stage would stall a GPU."""

    def stiffness(self, system: "System") -> float:
        """Give a quick bound on how fast its rate changes with the phases."""
        return 0.0

    def gain(self, system: "System") -> float:
        """Give a quick bound, of at least 1, on any factor that it puts on the other parts."""
        return 1.0

    def push(self, system: "System") -> float:
        """Give a quick bound on its rate, as far as `stiffness` is none."""
        return 0.0

    def pace(self, system: "System") -> float:
        """Give a quick bound on how fast it changes by itself, as far as that is known."""
        return 0.0

    def adjust(self, rates: Rates, system: "System", probe: bool) -> Rates:
        """Add how fast it acts in each run. With `probe`, it may take its time to measure that."""
        return rates

    def with_step(self, system: "System") -> "System":
        """Adapt a system whose `step` has just been fixed."""
        return system

    def state_copies(self, system: "System") -> float:
        """Give the size of its state, in copies of the phases."""
        return 0 if self.state is None else 1

    def graph_copies(self, system: "System") -> float:
        """Give what it has autograd hold in each stage, in copies of the phases."""
        return 0

    def require_memory(self, system: "System", together: int, kept: int) -> None:
        """Refuse a state that cannot fit, for so many columns under way and so many results."""

    def initial_state(self, system: "System") -> Any:
        """Give its state at the start, in the laboratory's frame."""
        raise NotImplementedError

    def to_backend(self, system: "System", theta: Tensor, state: Any) -> Tensor:
        """Turn such a state into the tensor that a backend advances."""
        raise NotImplementedError

    def from_backend(self, system: "System", theta: Tensor, stored: Tensor) -> Any:
        """Undo `to_backend`."""
        raise NotImplementedError

    def result(self, system: "System", theta: Tensor, state: Any) -> Tensor:
        """Give the final state of some runs of `system` as the caller gets it, `(..., B, N, C)`."""
        return state

    def tangent_scale(self, system: "System") -> Tensor:
        """Give what turns a change of that state into an angle; 0 where it has no freedom."""
        raise NotImplementedError

    def resumed(self, result: Tensor) -> Self:
        """Give the part that starts from such a result, in the caller's shape."""
        return self

    def changed(self, change: Callable[[Any], Any], names: Sequence[str] | None = None) -> Self:
        """Apply a function to its tensors and matrices, or to those that are named."""
        fields = self.__dataclass_fields__ if names is None else names
        old = {name: getattr(self, name) for name in fields}
        new = {name: change(x) for name, x in old.items() if isinstance(x, Tensor | Matrix)}
        return self if all(x is old[name] for name, x in new.items()) else replace(self, **new)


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
    """Those that are present, by their keywords, in the order of `parts.KINDS`."""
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
    looks: int = 256
    """The times at which a function is tried. This many find pulses that fill 1 % of the time."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """Whatever follows from the values alone. Nothing in it carries a gradient."""

    def rates(self, theta: Tensor, stage: Stage) -> list[Tensor]:
        """Give dθ/dt, and then the rate of each of the stage's states.

        With inertia, the first is the force F in inertia·θ'' + θ' = F.
        """
        stage, rate = self._prepared(theta, stage), self.omega
        for part in self._adding:
            rate = part.add_rate(self, theta, stage, rate)
        return [rate, *(self.stateful[x].state_rate(self, theta, stage) for x in stage.states)]

    def rate(self, theta: Tensor, stage: Stage) -> Tensor:
        """Give dθ/dt alone."""
        return self.rates(theta, stage)[0]

    def derivatives(self, theta: Tensor, stage: Stage, vectors: list[Tensor]) -> list[Tensor]:
        """Give the changes of the `rates`, for V changes of the phases and of those states."""
        if not stage.states:
            stage = self._prepared(theta, stage)
            changes = (part.derivative(self, theta, stage, vectors[0]) for part in self._adding)
            return [sum(changes, torch.zeros_like(vectors[0]))]
        sizes, unturned = [x.shape[-2] for x in vectors], replace(self, omega=0 * self.omega)

        def joint_rate(joint: Tensor) -> Tensor:
            phases, *states = joint.split(sizes, -2)
            moved = stage._replace(states=dict(zip(stage.states, states, strict=True)))
            return torch.cat(unturned.rates(phases, moved), -2)

        joint = torch.cat([theta, *stage.states.values()], -2)
        return [*central_differences(joint_rate, joint, torch.cat(vectors, -2)).split(sizes, -2)]

    def _prepared(self, theta: Tensor, stage: Stage) -> Stage:
        for part in self.parts.values():
            stage = part.prepare(self, theta, stage)
        return stage

    @cached_property
    def _adding(self) -> list[Part]:
        return [part for part in self.parts.values() if part.adds_rate]

    def at(self, times: Times) -> "System":
        """Get ready for the stages of some steps."""
        return replace(self, parts={key: x.at(self, times) for key, x in self.parts.items()})

    def check_outcome(self, theta: Tensor) -> None:
        """Let each part judge the phases that some steps have led to."""
        for part in self.parts.values():
            part.check_outcome(theta)

    def find(self, kind: type[Kind]) -> Kind | None:
        """Give the part of one kind, if it is present."""
        part = self.parts.get(kind.keyword)
        return part if isinstance(part, kind) else None

    def find_all(self, kind: type[Kind]) -> list[Kind]:
        """Give the parts of a kind of which there may be several."""
        return [part for part in self.parts.values() if isinstance(part, kind)]

    def has(self, quality: str) -> bool:
        """Tell whether any part has one of the qualities that `Part` lists."""
        return any(getattr(part, quality) for part in self.parts.values())

    @property
    def stateful(self) -> dict[str, Part]:
        """The parts that have a state of their own, by its name."""
        return {part.state: part for part in self.parts.values() if part.state}

    @property
    def intervals(self) -> int:
        """The number of equal intervals of the time span, between which some part jumps."""
        counts = [part.intervals for part in self.parts.values() if part.intervals]
        return math.lcm(*counts) if counts else 0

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

    def sin_and_cos(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """Give sin θ and cos θ, or 0 for a node that turns freely."""
        if self.coupled is None:
            return theta.sin(), theta.cos()
        return theta.sin() * self.coupled, theta.cos() * self.coupled

    def initial_states(self) -> dict[str, Any]:
        """Give the states of the parts at the start, in the laboratory's frame."""
        return {name: part.initial_state(self) for name, part in self.stateful.items()}

    def require_memory(self, together: int, kept: int) -> None:
        """Refuse states that cannot fit, for so many columns under way and so many results."""
        for part in self.parts.values():
            part.require_memory(self, together, kept)

    def with_step(self, step: Tensor) -> "System":
        """Fix the size of all the steps of each run."""
        system = replace(self, step=step)
        for part in self.parts.values():
            system = part.with_step(system)
        return system

    @property
    def inputs(self) -> dict[str, Tensor]:
        """The tensors that a gradient may flow to, by name."""
        found: dict[str, Any] = {"weights": self.matrix, "omega": self.omega}
        for key, part in self.parts.items():
            found |= {f"{key}.{name}": getattr(part, name) for name in part.differentiable}
        found = {name: x.values if isinstance(x, Matrix) else x for name, x in found.items()}
        return {name: x for name, x in found.items() if x is not None}

    def tracking(self, inputs: Sequence[Tensor]) -> "System":
        """Give the same system, with its gradients sent to other tensors of the same values."""
        given = iter(inputs)

        def tracked(old: Any) -> Any:
            return old.tracking(next(given)) if isinstance(old, Matrix) else next(given)

        matrix, omega = tracked(self.matrix), tracked(self.omega)
        parts = {key: x.changed(tracked, x.differentiable) for key, x in self.parts.items()}
        return replace(self, matrix=matrix, omega=omega, parts=parts)

    def select(self, columns: Tensor | slice) -> "System":
        """Give the system of some of the runs, with each tensor in one piece of memory."""

        def chosen(x: Tensor) -> Tensor:
            return x[..., columns].contiguous() if x.ndim else x

        names = ("k", "omega", "centre", "start", "far", "lead", "step")
        own: dict[str, Any] = {
            name: chosen(x) for name in names if isinstance(x := getattr(self, name), Tensor)
        }
        if isinstance(columns, Tensor):
            own["columns"] = columns if self.columns is None else self.columns[columns]
        parts = {key: part.changed(chosen, part.per_run) for key, part in self.parts.items()}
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
