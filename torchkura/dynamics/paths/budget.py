"""The memory of a backward pass, which grows as the root of the number of steps.

The forward pass keeps the phases now and then. The backward pass takes the steps between two such
checkpoints again, and only for those does it hold every stage.
"""

import math

import torch
from torch import Tensor

from torchkura.base.memory import require_memory
from torchkura.base.transforms import layers, transforming
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.history import reach_of

_SMALL = 2**25  # bytes that are not worth a second pass over the steps
_TAPE_COPIES = 4  # of the state, for a stage of a backend's own pass: sines, cosines, their sums
_WORKING_COPIES = 32  # of the state, apart from any tape

# What autograd holds for a stage, as measured: copies of the state, and bytes for the graph itself.
_GRAPH_COPIES, _GRAPH_BYTES = 12, 30_000
_TAP_COPIES = 4  # of a sender's phase, for each edge with a delay and each stage
_BOTH_GRAPHS = 2.2  # times that, where the backward pass is recorded too, as under torch.func


def leg_length(steps: float, bytes_per_step: float) -> int:
    """Give a number of steps for which both one leg and the starts of all of them are small."""
    return math.ceil(max(math.sqrt(steps) / 2, _SMALL / bytes_per_step, 1))


def checkpoint_interval(steps: int) -> int:
    """Give the steps between the checkpoints of a backend's own backward pass."""
    return math.ceil(math.sqrt(steps) / 2)


def require_checkpoints(flow: Flow, steps: int, leg: int, stages: int) -> None:
    """Refuse a backend's own backward pass, in legs of this length, if it would not fit."""
    interval = checkpoint_interval(max(leg, 1))
    copies = steps / interval + _TAPE_COPIES * stages * interval + _WORKING_COPIES
    _require(flow, steps, copies * flow.omega.nbytes)


def replayed_leg_length(flow: Flow, steps: float, stages: int) -> int:
    """Give the steps that autograd is to take again at a time, or refuse if they would not fit."""
    step_bytes = stages * _stage_bytes(flow)
    length = leg_length(steps, step_bytes)
    if torch.is_grad_enabled():
        state_bytes = (1 + _history_copies(flow)) * flow.omega.nbytes
        size = min(length, steps) * step_bytes + steps / length * state_bytes
        _require(flow, steps, size)
    return length


def require_graph(flow: Flow, steps: float, stages: int, *others: Tensor | None) -> None:
    """Refuse to have autograd hold all the steps at once, if it records them and they don't fit."""
    tensors = [x for x in (*flow.inputs.values(), *others) if x is not None]
    if torch.is_grad_enabled() and any(inner.requires_grad for x in tensors for inner in layers(x)):
        mapped = max([*layers(x)][-1].numel() / x.numel() for x in tensors)
        _require(flow, steps, _BOTH_GRAPHS * steps * stages * _stage_bytes(flow, mapped))


def _stage_bytes(flow: Flow, mapped: float = 1) -> float:
    copies: float = _GRAPH_COPIES
    if transforming():
        copies += flow.matrix.gathered_rows() / (flow.matrix.blocks * flow.matrix.n) * 2
    if flow.links is not None and flow.step is not None:
        edges = 0 if flow.links.are_alike else flow.matrix.nnz / flow.omega[..., 0].numel()
        copies += _TAP_COPIES * edges + _history_copies(flow)
    return copies * mapped * flow.omega.nbytes + _GRAPH_BYTES


def _history_copies(flow: Flow) -> int:
    return 0 if flow.step is None else 2 * int(reach_of(flow).depth.max())


def _require(flow: Flow, steps: float, size: float) -> None:
    require_memory(f"backpropagation through {steps:,.0f} steps", size, flow.omega.device)
