"""Steps with tangent vectors in the CPU kernel. Each vector has a lane, with a copy of its run."""

import torch

from torchkura.dynamics.backends.fused import Tiling
from torchkura.dynamics.backends.interface import Outcome, State, Steps
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.kernels import lanes, tangents
from torchkura.kernels.tiles import Tile
from torchkura.model.system import System

_ROWS = lanes.THETA, lanes.VELOCITY


def advance(system: System, state: State, steps: Steps, coherence: Coherence | None) -> Outcome:
    """Do as `plain.advance_with_tangents` does, but count no turns.

    The copies of a run agree to the last bit, whatever their tiles.
    """
    names = [*system.stateful]
    given = state.memory["tangents"].unflatten(2, (-1, system.matrix.n)).movedim(2, 0)
    count, columns = given.shape[1], given.shape[-1]
    runs = torch.arange(columns, device=given.device).repeat_interleave(count)
    own_steps = Steps.of(steps.scheme, steps.stage_counts[..., runs], steps.sizes[..., runs])
    held = None if steps.held is None else steps.held.take(runs.numpy(), -1, mode="wrap")
    own_steps = own_steps._replace(held=held, are_unequal=steps.are_unequal)
    call = Tiling(
        system.select(runs), state._replace(counters=state.counters[..., runs]), own_steps
    )
    states = torch.stack([state.theta, *(state.memory[name] for name in names)])[..., runs]
    states, vectors = states.contiguous(), given.movedim(1, -1).flatten(-2).clone().contiguous()

    def take(tile: Tile) -> None:
        stack, bounds = call.rows.stack(tile, 1)
        own, n = call.load(tile, bounds), call.n
        beside = own._replace(work=tuple(lanes.workspace(lanes.ROWS, n, tile.width, call.dtype)))
        places = [
            (part[tile.block], target.work[row])
            for source, target in ((states, own), (vectors, beside))
            for part, row in zip(source.numpy(), _ROWS, strict=False)
        ]
        for array, row in places:
            lanes.gather(array, tile.filled(tile.width), row)
        tables = call.rows.tables(tile, len(call.rows.signals))
        tangents.advance(stack, own, call.rows.load(tile), beside, tables, own.sums, call.stop)
        for array, row in places:
            lanes.scatter(row, tile.width, tile.runs, array)

    for _ in call.each(take, call.plan(teams=False)[0]):
        pass
    theta, *others = states[..., ::count]
    memory = dict(zip(names, others, strict=True))
    memory["tangents"] = torch.cat([*vectors.unflatten(-1, (columns, count)).movedim(-1, 1)], 2)
    return Outcome(State(theta, state.counters, memory), torch.zeros_like(theta), theta[None][:0])
