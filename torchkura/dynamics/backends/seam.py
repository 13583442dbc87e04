"""What passes between a backend and the rest of the engine."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.history import history_of
from torchkura.dynamics.measures.coherence import Coherence
from torchkura.dynamics.measures.snapshots import Snapshots
from torchkura.dynamics.past import Past
from torchkura.dynamics.schemes import FROZEN_FIELD, Scheme, inertial

_LONGEST_STRETCH = 64
_HOST_STRETCH_BYTES, _DEVICE_STRETCH_BYTES = 2**20, 2**28  # a CPU's cache; a share of a GPU


class State(NamedTuple):
    """All that a run needs to go on."""

    theta: Tensor
    """`(B, N, C)`, in [−π, π] in the flow's frame."""
    counters: Tensor
    """Of the noise, `(B, 1, C)`. Whoever hands out the steps advances them."""
    memory: tuple[Tensor, ...] = ()
    """What the scheme carries from step to step, each like `theta`.

    Inertia puts the velocities in the flow's frame first, and delays their history last.
    """

    @property
    def tensors(self) -> list[Tensor]:
        """All of the above."""
        return [self.theta, self.counters, *self.memory]

    def select(self, columns: Tensor | slice) -> "State":
        """Give the state of some of the runs."""
        theta, counters, *memory = (x[..., columns].contiguous() for x in self.tensors)
        return State(theta, counters, tuple(memory))

    def copy(self) -> "State":
        """Give a state that no backend will write to."""
        theta, counters, *memory = (x.clone() for x in self.tensors)
        return State(theta, counters, tuple(memory))

    def ready_for(
        self, scheme: Scheme, flow: Flow, past: Past | None = None, velocity: Tensor | None = None
    ) -> "State":
        """Add the memory with which a scheme begins, from what the laboratory's frame sees."""
        if scheme is not FROZEN_FIELD:
            memory = [] if velocity is None else [(velocity - flow.centre).to(self.theta.dtype)]
            memory += [] if past is None else [history_of(past, self.theta, flow)]
            return self._replace(memory=tuple(x.contiguous() for x in memory))
        # No field is known yet. A node that turns freely does so by its spin, which is exact.
        spin, *fields = (torch.zeros_like(self.theta) for _ in range(5))
        if flow.coupled is not None:
            spin = flow.omega * (1 - flow.coupled)
        return self._replace(memory=(spin, *fields))


class Steps(NamedTuple):
    """The steps that a backend is to take."""

    scheme: Scheme
    sizes: Tensor
    """`(S, B, 1, C)`, in the flow's dtype. A run with fewer steps ends in zeros."""
    stage_counts: Tensor
    """`(B, 1, C)`."""
    stages: Callable[[torch.dtype], Tensor]
    """Gives `Scheme.stages_for` those counts. Only its first call waits for the device."""
    shared_sizes: list[float] | None = None
    """The sizes as numbers, if the runs are known to share them."""
    drive_rows: np.ndarray | None = None
    """The row of the flow's drive for each step and stage."""

    @classmethod
    def of(cls, scheme: Scheme, stage_counts: Tensor, sizes: Tensor | None = None) -> "Steps":
        """Give steps, by default none yet. Their `sizes` may be replaced while the stages stay."""

        @cache
        def stages(dtype: torch.dtype) -> Tensor:
            return scheme.stages_for(stage_counts).to(dtype).contiguous()

        return cls(scheme, stage_counts[None][:0] if sizes is None else sizes, stage_counts, stages)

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


def stretch_for(theta: Tensor) -> int:
    """Give the number of steps whose phases are measured together."""
    budget = _HOST_STRETCH_BYTES if devices.is_host(theta.device) else _DEVICE_STRETCH_BYTES
    return min(max(budget // theta.nbytes, 1), _LONGEST_STRETCH)


class Retrace(NamedTuple):
    """What a backward pass needs besides the flow and its steps. Phases are `(B, N, C)`."""

    counters: Tensor
    interval: int
    checkpoints: Tensor
    """The phases before the first step, and then after every `interval` steps."""
    slots: np.ndarray
    """For each step, the row of `of_phases` for the phases after it, or −1."""
    of_phases: Tensor
    of_end: Tensor
    """The gradient of the phases after the last step, besides any in `of_phases`."""
    wanted: set[str]
    """Among "theta", for the phases at the start, and the names of `Flow.inputs`."""


Measure: TypeAlias = Coherence | Snapshots | None

Backend: TypeAlias = Callable[[Flow, State, Steps, Measure], tuple[State, Tensor]]
"""Gives the state after the steps, and the whole turns that each phase made in them.

It may reuse the memory of the state that it is given.
"""

Backward: TypeAlias = Callable[[Flow, Steps, Retrace], dict[str, Tensor]]
"""Gives at least the gradients that are wanted, for a Runge–Kutta scheme with shared steps."""
