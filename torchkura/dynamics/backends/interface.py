"""What passes between a backend and the solver."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import Scheme, inertial
from torchkura.model.coupling import Sine
from torchkura.model.harmonics import FourierSeries
from torchkura.model.system import System, Times

_MOST_MEASURED = 64  # steps at a time
_HOST_BYTES, _DEVICE_BYTES = 2**20, 2**28  # of their phases: a CPU's cache; a share of a GPU


class State(NamedTuple):
    """All that a run needs to go on."""

    theta: Tensor
    """`(B, N, C)`, in [−π, π] in the turning frame."""
    counters: Tensor
    """Of the random numbers, `(B, 1, C)`. The driver advances them."""
    memory: dict[str, Tensor]
    """What the parts and the scheme carry from step to step, with the runs along the last axis."""

    @classmethod
    def of(
        cls,
        system: System,
        scheme: Scheme,
        theta: Tensor,
        counters: Tensor,
        states: Mapping[str, Any],
    ) -> "State":
        """Begin from the `states` of the parts, as the laboratory's frame sees them."""
        parts = system.stateful.items()
        memory = {name: part.to_backend(system, theta, states[name]) for name, part in parts}
        return cls(theta, counters, memory | scheme.initial_memory(system))

    def of_parts(self, system: System) -> dict[str, Any]:
        """Give those states back."""
        parts = system.stateful.items()
        return {name: x.from_backend(system, self.theta, self.memory[name]) for name, x in parts}

    @property
    def tensors(self) -> list[Tensor]:
        """All that it holds."""
        return [self.theta, self.counters, *self.memory.values()]

    def changed(self, change: Callable[[Tensor], Tensor]) -> "State":
        """Apply a function to each tensor."""
        memory = {name: change(x) for name, x in self.memory.items()}
        return State(change(self.theta), change(self.counters), memory)

    def select(self, columns: Tensor | slice) -> "State":
        """Give the state of some of the runs."""
        return self.changed(lambda x: x[..., columns].contiguous())

    def take(self, columns: Tensor | slice, other: "State", where: Tensor) -> None:
        """Overwrite the runs in some columns with those of `other`, where `(B, 1, C)` is true."""
        for mine, theirs in zip(self.tensors, other.tensors, strict=True):
            chosen = where[:, None] if mine.ndim == 5 else where  # a past is (S, B, N, 2, C)
            mine[..., columns] = theirs.where(chosen, mine[..., columns])


class Steps(NamedTuple):
    """The steps that a backend is to take."""

    scheme: Scheme
    sizes: Tensor
    """`(S, B, 1, C)`, in the dtype of the dynamics. A run with fewer steps ends in zeros."""
    stage_counts: Tensor
    """`(B, 1, C)`."""
    stages: Callable[[torch.dtype], Tensor]
    """Gives `Scheme.stages_for` those counts. Only its first call waits for the device."""
    shared_sizes: list[float] | None = None
    """The sizes as numbers, if the runs are known to share them."""
    times: Times | None = None
    """When they are taken, if a part or an observer needs to know."""
    kept: Sequence[int] = ()
    """Those after which the phases are wanted, counted from 0 and rising."""

    @classmethod
    def of(cls, scheme: Scheme, stage_counts: Tensor, sizes: Tensor | None = None) -> "Steps":
        """Give steps, by default none yet. Their `sizes` may be replaced while the stages stay."""

        @cache
        def stages(dtype: torch.dtype) -> Tensor:
            return scheme.stages_for(stage_counts).to(dtype).contiguous()

        return cls(scheme, stage_counts[None][:0] if sizes is None else sizes, stage_counts, stages)

    def slots(self) -> np.ndarray:
        """Give each step's place among those that are kept, or −1."""
        slots = np.full(len(self.sizes), -1)
        slots[[*self.kept]] = np.arange(len(self.kept))
        return slots

    def inertial_tables(self, inertia: Tensor) -> tuple[Tensor, np.ndarray]:
        """Give `schemes.inertial`'s table for each size of step, and each step's place among them.

        Runs that do not share their steps must each keep to one size.
        """
        if self.shared_sizes is None:
            sizes, places = self.sizes[:1], np.zeros(len(self.sizes), np.int64)
        else:
            distinct, places = np.unique(self.shared_sizes, return_inverse=True)
            sizes = devices.upload(distinct, inertia.device)[:, None, None, None]
        return inertial.table(inertia, sizes).to(self.sizes.dtype), places


class Outcome(NamedTuple):
    """What some steps have led to."""

    state: State
    turns: Tensor
    """The whole turns that each phase made in them."""
    phases: Tensor
    """After each step that is kept, with the whole turns until then: `(T, B, N, C)`."""


Backend: TypeAlias = Callable[[System, State, Steps, Coherence | None], Outcome]
"""Takes the steps, and adds to the sums of a `Coherence`. A kernel may overwrite the state."""


class Checkpoints(NamedTuple):
    """The phases before the first step, and then after every `interval` steps."""

    phases: Tensor
    interval: int
    counters: Tensor


Backward: TypeAlias = Callable[
    [System, Steps, Checkpoints, Tensor, Tensor, set[str]], dict[str, Tensor]
]
"""Takes the gradients of the kept and of the final phases, and gives at least those that are named.

The names are "theta", for the phases at the start, and those of `System.inputs`.
"""


def steps_measured_together(theta: Tensor) -> int:
    """Give the number of steps whose phases go to a `Coherence` at a time."""
    budget = _HOST_BYTES if devices.is_host(theta.device) else _DEVICE_BYTES
    return min(max(budget // theta.nbytes, 1), _MOST_MEASURED)


def kernel_constants(system: System) -> Tensor:
    """Give the first harmonic's k·cos(lag) and k·sin(lag), and then `far`, `(3, B, 1, C)`."""
    k_cos = k_sin = torch.zeros_like(system.k, dtype=system.omega.dtype)
    if (sine := system.find(Sine)) is not None:
        k_cos, k_sin = sine.k_cos, k_sin if sine.k_sin is None else sine.k_sin
    elif (series := system.find(FourierSeries)) is not None and series.orders[0] == 1:
        k_cos, k_sin = series.k_cos[0], series.k_sin[0]
    far = torch.full_like(k_cos, torch.inf) if system.far is None else system.far
    return torch.stack([k_cos, k_sin, far]).detach()
