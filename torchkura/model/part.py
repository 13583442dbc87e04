"""What a part of the model must provide. It overrides only what it needs.

Most parts are a `Term`, which adds to the rate, or a `StatefulPart`. The noise, the switching
and the lag are neither: the backends read the first two, and the coupling reads the last.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.batch import Batch
from torchkura.model.rates import Rates
from torchkura.model.row_values import Held, Pair, Powers, RowValues
from torchkura.model.rows import Row
from torchkura.model.tensors import Tensors
from torchkura.network import Network

if TYPE_CHECKING:
    from torchkura.model.system import System

# The ends of a step are read this many roundings of the time inside it, and at most this share of
# it. A function that jumps between two steps is then as exact as a smooth one.
_INSIDE_ROUNDINGS, _INSIDE_SHARE = 4, 0.01

_ROW_COPIES = 6  # of the phases, that autograd holds for each harmonic beyond the first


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
    received: Sequence[Pair] | None = None
    """What reaches the nodes from the past: the sum of each delayed row, or else each edge's z."""
    networks: Sequence[Held] = ()
    """Those that hold in the place of the system's own, if that switches."""
    states: Mapping[str, Tensor] = MappingProxyType({})
    """Those of the parts that evolve beside the phases, by their names."""
    ramp: Tensor | None = None
    """The factor on k, if there is one, for the terms that are not rows."""
    weight: Tensor | None = None
    differences: Tensor | None = None
    """With plasticity: the factor on each entry of A, and its θ_m − θ_n. Both are `(E, C)`."""

    def ramped(self, k: Tensor) -> Tensor:
        """Give a coupling as it is at this stage."""
        return k if self.ramp is None else k * self.ramp


class Timing(NamedTuple):
    """How a term depends on the time."""

    reads_time: bool = False
    """Whether it must be told the times of its steps, by `Term.at`."""
    needs_clock: bool = False
    """Whether an adaptive solver must tell it that of every evaluation, under autograd."""
    may_pulse: bool = False
    """Whether it is a function of time that might do anything between two looks."""
    is_tabulated: bool = False
    """Whether it then holds a value for each node at each stage."""
    intervals: int = 0
    """The number of equal intervals of the time span, between which it jumps."""


class Bounds(NamedTuple):
    """Quick bounds on a part, which hold for all the runs."""

    stiffness: float = 0.0
    """On how fast its rate changes with the phases."""
    pace: float = 0.0
    """On how fast it changes by itself, as far as that is known."""
    gain: float = 1.0
    """On any factor that it puts on the other parts. It is at least 1."""


@dataclass(frozen=True, eq=False)
class Part(Tensors):
    """A part is made from the caller's arguments by `of`, and laid out over runs by `spread`.

    It keeps the value of its keyword in a field called `given`.
    """

    keyword: ClassVar[str]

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
        """The keywords that describe it in a result's settings, and in a folder's identity."""
        return {self.keyword: vars(self)["given"]}

    def axes(self, batch: Batch, like: Tensor, start: float) -> dict[str, Tensor]:
        """Give its values for each node, whose leading axes may add realizations or couplings."""
        return {}

    def of_entries(self, chosen: Callable[[Tensor], Tensor]) -> Self:
        """Give the part on some of the edges, whose values a function picks out."""
        return self

    def spread(self, system: "System") -> "Part":
        """Lay it out over the runs of a system, whose own parts are not spread yet."""
        return self

    def bounds(self, system: "System") -> Bounds:
        """Bound how fast it acts, more quickly than `adjust` measures it."""
        return Bounds()

    def adjust(self, rates: Rates, system: "System", probe: bool) -> Rates:
        """Add how fast it acts in each run. With `probe`, it may take its time to measure that."""
        return rates

    def graph_copies(self, system: "System") -> float:
        """Give what it has autograd hold in each stage, in copies of the phases."""
        return 0


@dataclass(frozen=True, eq=False)
class Term(Part):
    """A part that adds to dθ/dt. It lowers itself to `rows`, or else it overrides `add_rate`."""

    rows: tuple[Row, ...] | None = field(default=None, kw_only=True)
    """None if it has no such form. A term that reads the time fills them in at `at`."""

    @property
    def functions(self) -> tuple[Callable[..., Any], ...]:
        """The caller's functions that it calls. They may depend on any tensor."""
        return ()

    @property
    def timing(self) -> Timing:
        """How it depends on the time."""
        return Timing()

    @property
    def clock(self) -> float | None:
        """How fast any phase turns towards which it pulls the nodes; None if that is unknown."""
        return None if self.timing.may_pulse else 0.0

    @property
    def coefficient_count(self) -> int:
        """The number of coefficients in the responses of its rows."""
        return sum(row.response.count for row in self.rows or ())

    @property
    def needs_laboratory_frame(self) -> bool:
        """Whether the phases must be stepped as they are, and not in a frame that turns."""
        return False

    def at(self, system: "System", times: Times) -> Self:
        """Get ready for the stages of some steps. The system's ramp is ready already."""
        return self

    def add_rate(self, system: "System", theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        """Give `rate` plus its own share of dθ/dt, in plain torch."""
        values = RowValues(self.rows or (), theta)
        return values.add(
            Powers(theta, system.coupled, stage.networks), stage.number, stage.received, rate
        )

    def graph_copies(self, system: "System") -> float:
        return _ROW_COPIES * max(self.coefficient_count - 1, 0)

    def push(self, system: "System") -> float:
        """Give a bound on its rate, as far as its stiffness is none."""
        return 0.0

    def check_outcome(self, theta: Tensor) -> None:
        """Raise or warn after some steps. Looking at every stage would stall a GPU."""


@dataclass(frozen=True, eq=False)
class StatefulPart(Part):
    """A part that gives each run a state beside its phases."""

    state: ClassVar[str]
    """The name of that, as a field of `Simulation`."""
    needs_equal_steps: ClassVar[bool] = False
    """Whether all the steps of a window must have one size."""
    needs_one_step: ClassVar[bool] = False
    """Whether even those of all a run's windows must."""

    def initial_phases(self, theta0: Tensor | None, net: Network, start: float) -> Tensor | None:
        """Check the caller's phases against its own state, or take them from that."""
        return theta0

    def initial_state(self, system: "System") -> Any:
        """Give its state at the start, in the laboratory's frame."""
        raise NotImplementedError

    def to_backend(self, system: "System", theta: Tensor, state: Any) -> Tensor:
        """Turn such a state into the tensor that a backend advances."""
        raise NotImplementedError

    def from_backend(self, system: "System", theta: Tensor, stored: Tensor) -> Any:
        """Undo `to_backend`."""
        return stored

    def result(self, system: "System", theta: Tensor, state: Any) -> Tensor:
        """Give the final state of some runs of `system` as the caller gets it, `(..., B, N, C)`."""
        return state

    def resumed(self, result: Tensor) -> Self:
        """Give the part that starts from such a result, in the caller's shape."""
        raise NotImplementedError

    def tangent_scale(self, system: "System") -> Tensor:
        """Give what turns a change of the state into an angle; 0 where it has no freedom."""
        raise NotImplementedError

    def state_copies(self, system: "System") -> float:
        """Give the size of its state, in copies of the phases."""
        return 1

    def require_memory(self, system: "System", together: int, kept: int) -> None:
        """Refuse a state that cannot fit, for so many columns under way and so many results."""

    def with_step(self, system: "System") -> "System":
        """Adapt a system whose `step` has just been fixed."""
        return system


@dataclass(frozen=True, eq=False)
class EvolvingPart(StatefulPart):
    """Its state has a rate of its own, and goes through the stages of each step."""

    def prepare(self, system: "System", theta: Tensor, stage: Stage) -> Stage:
        """Add to a stage what the terms need from its state."""
        return stage

    def state_rate(self, system: "System", theta: Tensor, stage: Stage) -> Tensor:
        """Give the rate of its state. The next step may overwrite it."""
        raise NotImplementedError
