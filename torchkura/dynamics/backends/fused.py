"""The fast CPU route: cut the runs into tiles, and step each tile in a compiled kernel."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused_readings import Collector
from torchkura.dynamics.backends.seam import Measure, State, Steps
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.schemes import FROZEN_FIELD
from torchkura.kernels import dense, lanes, slices, stepping, team
from torchkura.kernels.tiles import Tile, plan
from torchkura.linalg.matrix import SparseMatrix

_DENSE_FROM = 0.35  # the share of all pairs that are edges, from which the dense loop is faster
_POLL = 0.1  # seconds between the caller's looks for Ctrl-C


def advance(flow: Flow, state: State, steps: Steps, measure: Measure) -> tuple[State, Tensor]:
    """Take the steps, on `torch.get_num_threads()` threads."""
    call = _Call(flow, state, steps, measure)
    threads = torch.get_num_threads()
    entries = np.diff(call.matrix.pattern.offsets)
    products = call.step_counts * call.stage_counts
    tiles, members = plan(products, entries, call.matrix.n, call.dtype.itemsize, threads)
    with ThreadPoolExecutor(threads) as helpers, ThreadPoolExecutor(threads // members) as leaders:
        try:
            futures = [leaders.submit(call.lead, tile, members, helpers.submit) for tile in tiles]
            while wait(futures, timeout=_POLL).not_done:
                pass
            for future in futures:
                future.result()
        finally:
            call.stop[0] = True
    call.collector.deliver(steps.sizes)
    return call.state, call.turns


class _Call:
    """The arrays of one call, which its tiles read and write in place."""

    def __init__(self, flow: Flow, state: State, steps: Steps, measure: Measure) -> None:
        self.matrix, self.scheme, self.stop = flow.matrix.sparse(), steps.scheme, np.zeros(1, bool)
        self.state, self.turns = state, torch.zeros_like(state.theta)
        self.collector = Collector(measure, state.theta, len(steps.sizes))
        self.sizes = steps.sizes.numpy()[:, :, 0]
        self.stage_counts = steps.stage_counts.numpy()[:, 0]
        self.step_counts, self.dtype = np.count_nonzero(self.sizes, axis=0), self.sizes.dtype
        self.stages = steps.scheme.stages_for(steps.stage_counts).numpy()[:, :, :, 0]
        self.counters = None if flow.noise is None else state.counters.numpy()[:, 0]

        k_sin = torch.zeros_like(flow.k_cos) if flow.k_sin is None else flow.k_sin
        far = torch.full_like(flow.k_cos, torch.inf) if flow.far is None else flow.far
        self.constants = torch.cat([flow.k_cos, k_sin, far], 1).detach().numpy()

        # Rows of a tile, and the arrays `(B, N, C)` that they stand for.
        carried = {lanes.THETA: state.theta, **dict(enumerate(state.memory, lanes.SCHEME))}
        given = {lanes.OMEGA: flow.omega, lanes.NOISE: flow.noise}
        self.inputs = {
            row: x.detach().numpy() for row, x in (carried | given).items() if x is not None
        }
        self.outputs = {row: x.numpy() for row, x in (carried | {lanes.TURNS: self.turns}).items()}

    def lead(self, tile: Tile, members: int, recruit: Callable[..., object]) -> None:
        """Take one tile through its steps, with the help of `members` − 1 other threads."""
        n, own = self.matrix.n, self._load(tile)
        kept = self.collector.prepare(tile, own, members)
        matrix = layout(self.matrix, tile.block, tile.width, self.dtype, members)
        tables = lanes.workspace(1 if members == 1 else 2, n, 2 * tile.width, self.dtype)
        shared = matrix, own, kept, self.scheme is FROZEN_FIELD, tables, team.scoreboard(members)
        take_part = partial(stepping.advance, *shared, self.stop)
        for member in range(1, members):
            recruit(take_part, member)
        take_part(0)
        for row, target in self.outputs.items():
            lanes.scatter(own.work[row], tile.width, tile.runs, target[tile.block])
        self.collector.collect(tile, own, kept)

    def _load(self, tile: Tile) -> lanes.Lanes:
        n, block, runs = self.matrix.n, tile.block, tile.filled(tile.width)
        work = lanes.workspace(lanes.ROWS, n, tile.width, self.dtype)
        for row, source in self.inputs.items():
            lanes.gather(source[block], runs, work[row])
        vector = tile.vector(self.dtype)
        step_count = self.step_counts[block, runs].max()
        stage_count = self.stage_counts[block, runs].max()
        counters = np.empty(0, np.int64) if self.counters is None else self.counters[block, runs]
        return lanes.Lanes(
            nodes=n,
            width=tile.width,
            work=work,
            sums=lanes.workspace(1, n, 2 * tile.width, self.dtype)[0],
            constants=self.constants[block].take(vector, -1),
            steps=self.sizes[:step_count, block].take(vector, -1),
            stages=self.stages[:stage_count, :, block].take(vector, -1).astype(self.dtype),
            counters=counters.view(np.uint64),
        )


def layout(
    matrix: SparseMatrix, block: int, width: int, dtype: np.dtype, parts: int
) -> slices.Slices:
    """Give one network's entries in the order that suits tiles of this width."""
    offsets = matrix.pattern.offsets
    is_dense = offsets[block + 1] - offsets[block] >= _DENSE_FROM * matrix.n**2
    key = ("layout", block, None if is_dense else width, dtype, parts)
    if key not in matrix.cache:
        own = matrix.block(block)
        if is_dense:
            matrix.cache[key] = dense.arrange(own.to_scipy().astype(dtype).toarray(), parts)
        else:
            values = own.values.detach().numpy()
            weights = np.ascontiguousarray(values[:0] if (values == 1).all() else values, dtype)
            pointers, columns = own.pattern.pointers.numpy(), own.pattern.columns.numpy()
            row_bytes = 2 * width * dtype.itemsize
            matrix.cache[key] = slices.arrange(pointers, columns, weights, row_bytes, parts)
    return matrix.cache[key]
