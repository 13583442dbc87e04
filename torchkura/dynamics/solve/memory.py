"""The memory of a backward pass, which grows as the root of the number of steps.

The forward pass keeps the phases now and then. The backward pass takes the steps between two such
checkpoints again, and only for those does it hold every stage.
"""

import math

import torch
from torch import Tensor

from torchkura.base.memory import capacity, require_memory
from torchkura.base.transforms import layers, transforming
from torchkura.dynamics.backends.interface import checkpoint_interval
from torchkura.linalg.dense_matrix import DenseMatrix
from torchkura.model.system import System

_SMALL = 2**25  # bytes that are not worth a second pass over the steps
_WITH_FUNCTIONS = 32  # times that, where the second pass would call the caller's code again
_HELD = 2**30  # bytes that are not worth a second pass with dense weights
_TAPE_COPIES = 4  # of the state, for a stage of a backend's own pass: sines, cosines, their sums
_OBSERVED_BYTES = 64  # for each node of a run in each step
_WORKING_COPIES = 32  # of the state, apart from any tape

# What autograd holds for a stage, as measured: copies of the state, and bytes for the graph itself.
_GRAPH_COPIES, _GRAPH_BYTES = 12, 30_000
_BOTH_GRAPHS = 2.2  # times that, where the backward pass is recorded too, as under torch.func


def chunk_length(steps: float, bytes_per_step: float) -> int:
    """Give a number of steps for which both one chunk and the starts of all of them are small."""
    return math.ceil(max(math.sqrt(steps) / 2, _SMALL / bytes_per_step, 1))


def kernel_chunk_length(system: System, steps: int, longest: int, stages: int) -> int:
    """Give the steps that a backend's own backward pass takes at a time, or refuse if none fit."""
    step_bytes = stages * _TAPE_COPIES * max(len(system.rows), 1) * system.omega.nbytes
    state_bytes = (1 + system.state_copies) * system.omega.nbytes
    length = max(min(longest, steps), 1)
    if checkpoint_interval(system, length) == length:  # so the tape holds a whole chunk
        length = min(
            length, math.ceil(max(math.sqrt(steps * state_bytes / step_bytes), _SMALL / step_bytes))
        )
    interval = checkpoint_interval(system, length)
    size = steps / interval * state_bytes + interval * step_bytes
    _require(system, steps, size + _WORKING_COPIES * system.omega.nbytes)
    return length


def replayed_chunk_length(system: System, steps: float, stages: int) -> int:
    """Give the steps that autograd is to take again at a time, or refuse if they would not fit."""
    step_bytes = stages * _stage_bytes(system)
    length = chunk_length(steps, step_bytes / (_WITH_FUNCTIONS if system.has_functions else 1))
    if torch.is_grad_enabled():
        state_bytes = (1 + system.state_copies) * system.omega.nbytes
        size = min(length, steps) * step_bytes + steps / length * state_bytes
        _require(system, steps, size)
    return length


def require_observed(system: System, steps: int, is_differentiated: bool) -> None:
    """Refuse to differentiate a signal of every step, if what autograd holds would not fit."""
    if is_differentiated:
        _require(system, steps, steps * _OBSERVED_BYTES * system.omega.numel())


def is_worth_holding(system: System, steps: int, stages: int) -> bool:
    """Tell whether autograd should hold all the steps, as dense products are dear to repeat."""
    if not isinstance(system.matrix, DenseMatrix):
        return False
    size = steps * stages * _stage_bytes(system)
    if size > max(_HELD, 2 * system.matrix.values.nbytes):
        return False
    return size <= _SMALL or size <= capacity(system.omega.device) / 4


def require_graph(system: System, steps: float, stages: int, *others: Tensor | None) -> None:
    """Refuse to have autograd hold all the steps at once, if it records them and they don't fit."""
    tensors = [x for x in (*system.inputs, *others) if x is not None]
    if torch.is_grad_enabled() and any(inner.requires_grad for x in tensors for inner in layers(x)):
        mapped = max([*layers(x)][-1].numel() / x.numel() for x in tensors)
        _require(system, steps, _BOTH_GRAPHS * steps * stages * _stage_bytes(system, mapped))


def _stage_bytes(system: System, mapped: float = 1) -> float:
    copies: float = _GRAPH_COPIES
    if transforming():
        copies += system.matrix.gathered_rows() / (system.matrix.blocks * system.matrix.n) * 2
    copies += sum(part.graph_copies(system) for part in system.parts.values())
    return copies * mapped * system.omega.nbytes + _GRAPH_BYTES


def _require(system: System, steps: float, size: float) -> None:
    require_memory(f"backpropagation through {steps:,.0f} steps", size, system.omega.device)
