"""What passes between a backend and the solver."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import Scheme, inertial
from torchkura.model.part import Times
from torchkura.model.system import System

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
            mine[..., columns] = theirs.where(where, mine[..., columns])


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
    held: np.ndarray | None = None
    """Which of `System.matrices` holds in each, `(S, B, C)` with 1 where the runs share it."""
    are_unequal: bool = False
    """Whether a run that has steps of its own may change their size."""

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

    def inertial_tables(self, inertia: Tensor, cache: dict[Any, Any]) -> tuple[Tensor, np.ndarray]:
        """Give `schemes.inertial`'s table for each size of step, and each step's place among them.

        Sizes that agree in float32 share a table, as they differ only by the rounding of the times.
        Through the `cache`, a chunk that repeats the steps of the one before it uses its tables.
        """
        if self.shared_sizes is None or inertia.requires_grad:
            return self._new_inertial_tables(inertia)
        sizes, source, found = cache.get("inertial tables", (None, None, None))
        if sizes != self.shared_sizes or source is not inertia:
            found = self._new_inertial_tables(inertia)
            cache["inertial tables"] = self.shared_sizes, inertia, found
        return found

    def _new_inertial_tables(self, inertia: Tensor) -> tuple[Tensor, np.ndarray]:
        if self.shared_sizes is None and self.are_unequal:
            sizes = self.sizes.where(self.sizes > 0, self.sizes[:1])
            keys = sizes.float().flatten(1).cpu().numpy()
            _, firsts, places = np.unique(keys, return_index=True, return_inverse=True, axis=0)
            sizes, places = sizes[devices.upload(firsts, sizes.device)], places.ravel()
        elif self.shared_sizes is None:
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


class Backward(NamedTuple):
    """A backend's own backward pass."""

    forward: Callable[[System, State, Steps], tuple[Outcome, Tensor]]
    """Takes the steps, and also gives checkpoints. It may overwrite the state."""
    backward: Callable[[System, State, Steps, Tensor, Sequence[Tensor]], list[Tensor | None]]
    """Takes those, and the gradients of the kept phases and of the final state. Gives the gradients
    of the first state, and then those of `System.inputs`."""


def checkpoint_interval(system: System, steps: int) -> int:
    """Give the steps between those checkpoints. A past is too large to be kept in them."""
    return steps if "past" in system.stateful else math.ceil(math.sqrt(steps) / 2)


def steps_together(theta: Tensor, copies: int = 1) -> int:
    """Give the number of steps to work on at a time, with so many copies of the phases of each."""
    budget = _HOST_BYTES if devices.is_host(theta.device) else _DEVICE_BYTES
    return min(max(budget // (copies * theta.nbytes), 1), _MOST_MEASURED)


def kernel_constants(system: System) -> Tensor:
    """Give k·cos(lag) and k·sin(lag) if the sine is alone, and then `far`, `(3, B, 1, C)`."""
    zero = system.omega.new_zeros(system.k.shape)
    parts = [] if system.sine is None else [x.detach()[0, 0] for x in system.sine.parts]
    k_cos, k_sin, *_ = *parts, zero, zero
    return torch.stack([k_cos, k_sin, zero + torch.inf if system.far is None else system.far])
