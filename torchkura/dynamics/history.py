"""The equal steps of runs with delays, and the past as a backend keeps it.

A history is `(L, B, N, 2, C)`: sin θ and cos θ in the flow's frame, from one step ago backwards.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchkura.base.memory import require_memory
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.links import clocks, depths, longest_delays
from torchkura.dynamics.past import Past, Reach, times_ago

_MOST_FRAME_TURN = 1 / 8  # radians in a step, by which two rounded frames differ
_LONGEST_HISTORY = 2**31  # steps
_ROW_BYTES = 96  # for each node, run and past step: the history, and a `Past` on its way there
_ENTRY_BYTES = 160  # for each entry and each set of runs that share their taps


def ladder_step(limit: Tensor, longest: Tensor) -> Tensor:
    """Give the longest step within a limit that is the longest delay times a power of two.

    Runs then share a few steps, and yet each one's depends on no other run.
    """
    return (longest * (limit / longest).log2().floor().exp2()).where(longest > 0, limit)


def on_steps(flow: Flow, step: Tensor) -> Flow:
    """Fix the steps `(B, 1, C)` of a flow with delays, and round its frames.

    Samples of one g then share their taps. Each frame moves by less than its frequencies spread.
    """
    assert flow.delay is not None
    spread = flow.omega.detach().double().abs().mean(1, keepdim=True)
    longest, exact = longest_delays(flow.matrix, flow.delay), flow.centre.detach()
    spacing = torch.minimum(1 / ladder_step(2 / spread, longest), _MOST_FRAME_TURN / step)
    centre = ((exact / spacing).round() * spacing).where(spacing > 0, exact)
    omega = flow.omega + (flow.centre - centre).to(flow.omega.dtype)
    return replace(flow, omega=omega, centre=centre, step=step)


def reach_of(flow: Flow) -> Reach:
    """Tell how far back the runs look."""
    assert flow.step is not None and flow.delay is not None
    longest = longest_delays(flow.matrix, flow.delay)
    if not (steps := float((longest / flow.step).max())) < _LONGEST_HISTORY:
        raise ValueError(f"the longest delay is {steps:.1e} steps; check its unit, k and dt")
    return Reach(flow.step, depths(longest, flow.step), longest.max())


def require_history(flow: Flow, together: int, kept: int) -> None:
    """Refuse a past that cannot fit, for so many columns under way and so many results."""
    assert flow.step is not None and flow.links is not None
    depth, nodes = int(reach_of(flow).depth.max()), flow.matrix.blocks * flow.matrix.n
    size = depth * nodes * (_ROW_BYTES * together + 2 * flow.omega.itemsize * kept)
    if not flow.links.are_alike:
        size += _ENTRY_BYTES * flow.matrix.nnz * len([*clocks(flow.step, flow.centre)])
    require_memory(f"a past of {depth:,} steps, for the longest delay,", size, flow.omega.device)


def history_of(past: Past, theta: Tensor, flow: Flow) -> Tensor:
    """Give the history of runs that are now at `theta`."""
    reach = reach_of(flow)
    ago = times_ago(int(reach.depth.max()) + 1, reach.step)[1:]
    sin, cos = flow.sin_and_cos(theta.double() + past.at(ago) + flow.centre * ago)
    return torch.stack([sin, cos], -2).to(theta.dtype).contiguous()


def past_from(history: Tensor, theta: Tensor, flow: Flow, free_rate: Tensor | None) -> Past:
    """Undo `history_of`. A node that turns freely, at `free_rate` in the frame, has no history."""
    reach, (sin, cos) = reach_of(flow), history.double().unbind(-2)
    phasors = torch.cat([torch.exp(1j * theta.double())[None], torch.complex(cos, sin)])
    moves = (phasors[1:] * phasors[:-1].conj()).angle()
    if free_rate is not None and flow.coupled is not None:
        moves = moves.where(flow.coupled > 0, -free_rate * reach.step)
    offsets = (moves - flow.centre * reach.step).cumsum(0)
    return Past(torch.cat([torch.zeros_like(offsets[:1]), offsets]), reach.step, reach.depth + 1)
