"""The fused route for GPUs: one launch of a Triton kernel for each stage, and no wait."""

from contextlib import nullcontext

import torch
from torch import Tensor

from torchkura.dynamics.backends.interface import (
    Outcome,
    State,
    Steps,
    kernel_constants,
    steps_together,
)
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import FROZEN_FIELD, hubs
from torchkura.dynamics.schemes.frozen_field import MEMORY
from torchkura.gpu import launches, pieces, rounds
from torchkura.linalg.matrix import SparseMatrix
from torchkura.model.noise import noise_of
from torchkura.model.system import System


def advance(
    system: System,
    state: State,
    steps: Steps,
    coherence: Coherence | None,
    hub_rounds: int = pieces.HUB_ROUNDS,
) -> Outcome:
    """Take the steps. All the runs step together, and one that has finished waits with dt = 0."""
    device, count = state.theta.device, len(steps.sizes)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        call = _Launcher(system, state, steps, hub_rounds)
        if coherence is None or steps.kept:
            phases = call.take(range(count), [*steps.kept], rounds.KEEP_UNWRAPPED.value)
            if coherence is not None:  # whose observers keep every step
                coherence.measure(phases, steps.sizes)
        else:
            together, phases = steps_together(state.theta), state.theta[None][:0]
            for first in range(0, count, together):
                own = range(first, min(first + together, count))
                measured = call.take(own, [*own], rounds.KEEP_WRAPPED.value)
                coherence.measure(measured, steps.sizes[own.start : own.stop])
    memory = dict(zip(call.names, call.memory, strict=False))
    return Outcome(State(call.theta, state.counters, memory), call.turns, phases)


class _Launcher:
    """The arrays of one call, which its launches read and write in place."""

    def __init__(self, system: System, state: State, steps: Steps, hub_rounds: int) -> None:
        matrix, (blocks, nodes, columns) = system.matrix.sparse(), state.theta.shape
        self.theta = state.theta.contiguous()
        self.turns, self.is_frozen = torch.zeros_like(self.theta), steps.scheme is FROZEN_FIELD
        self.old, self.new = self.theta.new_empty(2, blocks * nodes, 2, columns)
        slows_hubs = "stable_step" in state.memory
        self.names = MEMORY if self.is_frozen else hubs.MEMORY * slows_hubs
        self.memory = self.theta.new_empty(len(MEMORY), *self.theta.shape)
        for row, name in zip(self.memory, self.names, strict=False):
            row.copy_(state.memory[name])

        self.shape = pieces.shape_for(columns)
        cut = _pieces_of(matrix, self.shape, hub_rounds)
        programs = len(cut.slots) * -(-columns // self.shape.width)
        weights = _weights_of(matrix, self.theta.dtype)
        shares_steps = steps.shared_sizes is not None
        sizes = steps.sizes[:, 0, 0, 0] if shares_steps else steps.sizes
        stages = steps.stages(self.theta.dtype)
        self.stage_count, given = len(stages), noise_of(system)
        noise = system.omega if given is None else given[0]
        arrays = [*cut, matrix.pattern.columns, weights, system.omega, noise, state.counters]
        arrays += [kernel_constants(system), sizes, stages, self.theta, self.turns, self.memory]
        flags = shares_steps, matrix.weighted, given is not None, slows_hubs
        counts = nodes, blocks, columns, *map(int, flags), self.stage_count, len(steps.sizes)
        self.arguments = *(x.detach().contiguous() for x in arrays), *counts
        self.kernel = launches.Repeated(
            rounds.take_round, programs, self.arguments, self.shape.options
        )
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
        self.kernel(self.old, self.new, kept, how, step, stage, *variant)
        self.old, self.new = self.new, self.old


def _pieces_of(matrix: SparseMatrix, shape: pieces.TileShape, hub_rounds: int) -> pieces.Pieces:
    cache, key = matrix.pattern.cache, ("pieces", shape, hub_rounds)
    if key not in cache:
        cache[key] = pieces.cut(matrix.pattern.pointers, shape, hub_rounds)
    return cache[key]


def _weights_of(matrix: SparseMatrix, dtype: torch.dtype) -> Tensor:
    if ("weights", dtype) not in matrix.cache:
        matrix.cache["weights", dtype] = matrix.values.detach().to(dtype)
    return matrix.cache["weights", dtype]
