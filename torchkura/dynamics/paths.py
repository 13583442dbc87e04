"""A trajectory in fixed steps, on any backend."""

import math

import torch
from torch import Tensor

from torchkura.dynamics import noise
from torchkura.dynamics.backends import Backend, State, Steps
from torchkura.dynamics.flow import Flow, whole_turns
from torchkura.dynamics.grid import steps_between
from torchkura.dynamics.measures.snapshots import Snapshots
from torchkura.dynamics.rates import Rates
from torchkura.dynamics.schemes import Scheme

_CHUNK_VALUES = 2**20  # step sizes, over all the runs, that a backend is given at a time


def fixed_steps(
    advance: Backend,
    scheme: Scheme,
    flow: Flow,
    rates: Rates,
    start: Tensor,
    counters: Tensor,
    times: Tensor,
    dt: float,
) -> Tensor:
    """Give the unwrapped phases `(T, B, N, C)` at `times`, which begin with 0.

    Each interval is cut into equal steps of at most `dt`, so no output is interpolated.
    """
    dtype, device = flow.omega.dtype, start.device
    counts = steps_between(times, dt)
    sizes, last_steps = times.diff() / counts, counts.cumsum(0) - 1
    stage_counts = scheme.stage_count(rates, torch.full_like(rates.pull, dt))

    # The backend holds phases in [−π, π], where float32 keeps its resolution.
    winding = math.tau * whole_turns(start)
    state = State((start - winding).to(dtype).contiguous(), counters).ready_for(scheme, flow)
    outputs, done = [start[None].to(dtype)], 1
    total, chunk = int(counts.sum()), max(_CHUNK_VALUES // counters.numel(), 1)
    for first in range(0, total, chunk):
        index = torch.arange(first, min(first + chunk, total), device=times.device)
        interval = torch.searchsorted(last_steps, index)
        snapshots = Snapshots((index == last_steps[interval]).nonzero()[:, 0].tolist())
        own_sizes = sizes[interval].to(device, dtype)[:, None, None, None]
        steps = Steps(scheme, own_sizes.expand(-1, *counters.shape), stage_counts)
        state = state._replace(counters=noise.advanced(counters, first, flow.matrix.n))
        state, turns = advance(flow, state, steps, snapshots)

        if snapshots.after:
            reached = times[done : done + len(snapshots.after)].to(device)
            rotation = flow.centre * reached[:, None, None, None]
            outputs.append((torch.cat(snapshots.phases) + (winding + rotation)).to(dtype))
            done += len(reached)
        winding = winding + math.tau * turns.double()
    return torch.cat(outputs)
