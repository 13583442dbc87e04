"""The fused route for GPUs: one launch of a Triton kernel for each stage, and no wait."""

from contextlib import nullcontext

import torch
from torch import Tensor

from torchkura.dynamics.backends.seam import Measure, State, Steps, stretch_for
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.measures.coherence import Coherence
from torchkura.dynamics.measures.snapshots import Snapshots
from torchkura.dynamics.schemes import FROZEN_FIELD
from torchkura.gpu import pieces, rounds
from torchkura.linalg.matrix import SparseMatrix

_OFFSETS = 3  # that a recurrence carries from stage to stage


def advance(
    flow: Flow, state: State, steps: Steps, measure: Measure, hub_rounds: int = pieces.HUB_ROUNDS
) -> tuple[State, Tensor]:
    """Take the steps. All the runs step together, and one that has finished waits with dt = 0."""
    device, count = state.theta.device, len(steps.sizes)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        call = _Call(flow, state, steps, hub_rounds)
        if isinstance(measure, Coherence):
            stretch = stretch_for(state.theta)
            for first in range(0, count, stretch):
                own = range(first, min(first + stretch, count))
                phases = call.take(own, [*own], rounds.KEEP_WRAPPED.value)
                measure.observe(phases, steps.sizes[own.start : own.stop])
        else:
            wanted = [] if measure is None else measure.after
            phases = call.take(range(count), wanted, rounds.KEEP_UNWRAPPED.value)
            if isinstance(measure, Snapshots):
                measure.phases.append(phases)
    memory = call.memory.unbind() if call.is_frozen else ()
    return State(call.theta, state.counters, memory), call.turns


class _Call:
    """The arrays of one call, which its launches read and write in place."""

    def __init__(self, flow: Flow, state: State, steps: Steps, hub_rounds: int) -> None:
        matrix, (blocks, nodes, columns) = flow.matrix.sparse(), state.theta.shape
        self.theta = state.theta.contiguous()
        self.turns, self.is_frozen = torch.zeros_like(self.theta), steps.scheme is FROZEN_FIELD
        self.old, self.new = self.theta.new_empty(2, blocks * nodes, 2, columns)
        self.memory = self.theta.new_empty(_OFFSETS, *self.theta.shape)
        if self.is_frozen:
            self.memory = torch.stack(state.memory).contiguous()

        self.shape = pieces.shape_for(columns)
        cut = _pieces_of(matrix, self.shape, hub_rounds)
        self.grid = (len(cut.slots) * -(-columns // self.shape.width),)
        weights = _weights_of(matrix, self.theta.dtype)
        shares_steps = steps.shared_sizes is not None
        sizes = steps.sizes[:, 0, 0, 0] if shares_steps else steps.sizes
        stages = steps.stages(self.theta.dtype)
        self.stage_count, noise = len(stages), flow.omega if flow.noise is None else flow.noise
        arrays = [*cut, matrix.pattern.columns, weights, flow.omega, noise, state.counters]
        arrays += [flow.constants(), sizes, stages, self.theta, self.turns, self.memory]
        flags = shares_steps, matrix.weighted, flow.noise is not None
        counts = nodes, blocks, columns, *map(int, flags), self.stage_count, len(steps.sizes)
        self.arguments = *(x.detach().contiguous() for x in arrays), *counts
        self._launch(self.theta, 0, -1, self.stage_count - 1)

    def take(self, steps: range, wanted: list[int], how: int) -> Tensor:
        """Take some steps, and give the phases after those that are wanted."""
        phases = self.theta.new_empty(len(wanted), *self.theta.shape)
        rows = dict(zip(wanted, phases.unbind(), strict=True))
        for step in steps:
            kept = (rows[step], how) if step in rows else (self.theta, 0)
            for stage in range(self.stage_count):
                self._launch(*kept, step, stage)
        return phases

    def _launch(self, kept: Tensor, how: int, step: int, stage: int) -> None:
        variant = self.shape.rows, self.shape.lanes, self.shape.width, self.is_frozen
        this_round = self.old, self.new, kept, how, step, stage
        rounds.take_round[self.grid](*self.arguments, *this_round, *variant, **self.shape.options)
        self.old, self.new = self.new, self.old


def _pieces_of(matrix: SparseMatrix, shape: pieces.Shape, hub_rounds: int) -> pieces.Pieces:
    cache, key = matrix.pattern.cache, ("pieces", shape, hub_rounds)
    if key not in cache:
        cache[key] = pieces.cut(matrix.pattern.pointers, shape, hub_rounds)
    return cache[key]


def _weights_of(matrix: SparseMatrix, dtype: torch.dtype) -> Tensor:
    if ("weights", dtype) not in matrix.cache:
        matrix.cache["weights", dtype] = matrix.values.detach().to(dtype)
    return matrix.cache["weights", dtype]
