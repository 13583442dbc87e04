"""The steps of `tangents` in the CPU kernel. Each vector has a lane, with a copy of its run."""

import torch
from torch import Tensor

from torchkura.dynamics.backends.fused import Tiling
from torchkura.dynamics.backends.seam import Steps
from torchkura.dynamics.flow import Flow
from torchkura.kernels import lanes, tangents
from torchkura.kernels.tiles import Tile
from torchkura.linalg.layout import layout

_ROWS = lanes.THETA, lanes.VELOCITY


def advance(flow: Flow, bundle: Tensor, steps: Steps) -> Tensor:
    """Take the steps. The copies of a run agree to the last bit, whatever their tiles."""
    columns, count = bundle.shape[-2], bundle.shape[-1] - 1
    runs = torch.arange(columns, device=bundle.device).repeat_interleave(count)
    own_steps = Steps.of(steps.scheme, steps.stage_counts[..., runs], steps.sizes[..., runs])
    call = Tiling(flow.select(runs), runs, own_steps)
    states, vectors = bundle[..., runs, 0].contiguous(), bundle[..., 1:].flatten(-2).contiguous()

    def take(tile: Tile) -> None:
        own, n = call.load(tile), call.matrix.n
        beside = own._replace(
            work=lanes.aligned(own.work.shape, call.dtype),
            sums=lanes.aligned(own.sums.shape, call.dtype),
        )
        places = [
            (part[tile.block], target.work[row])
            for source, target in ((states, own), (vectors, beside))
            for part, row in zip(source.numpy(), _ROWS, strict=False)
        ]
        for array, row in places:
            lanes.gather(array, tile.filled(tile.width), row)
        matrix = layout(call.matrix, tile.block, tile.width, call.dtype, 1)
        tables = lanes.workspace(2, n, 2 * tile.width, call.dtype)
        tangents.advance(matrix, own, beside, tables, call.stop)
        for array, row in places:
            lanes.scatter(row, tile.width, tile.runs, array)

    for _ in call.each(take, call.plan(teams=False)[0], 1):
        pass
    return torch.cat([states[..., ::count, None], vectors.unflatten(-1, (columns, count))], -1)
