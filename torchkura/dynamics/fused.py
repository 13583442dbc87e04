"""The fast CPU route: cut the runs into tiles, and step each tile in a compiled kernel."""

from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.flow import Flow
from torchkura.kernels import stepping, team
from torchkura.kernels.slices import Slices, arrange, spare_node
from torchkura.kernels.tiles import Tile, plan
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.matrix import SparseMatrix


def advance(flow: Flow, theta: Tensor, dt: Tensor, marks: Tensor, counters: Tensor) -> Tensor:
    """Do what `stepper.advance` does, on `torch.get_num_threads()` threads."""
    out = theta.expand(len(marks), -1, -1, -1).permute(1, 0, 2, 3).contiguous()
    matrix = flow.matrix.sparse()
    n, threads, stop = theta.shape[1], torch.get_num_threads(), np.zeros(1, np.bool_)
    k_sin = torch.zeros_like(flow.k_cos) if flow.k_sin is None else flow.k_sin
    per_run = torch.cat([flow.k_cos, k_sin, dt.to(theta.dtype)], 1).numpy()
    phases, omega, outputs, steps = theta.numpy(), flow.omega.numpy(), out.numpy(), marks.numpy()
    noise, keys = None if flow.noise is None else flow.noise.numpy(), counters.numpy()
    entries = np.diff(matrix.pattern.offsets)
    tiles, members = plan(steps[-1, :, 0], entries, n, phases.itemsize, threads)

    def load(tile: Tile) -> stepping.State:
        b, runs = tile.block, np.resize(tile.runs, tile.width)  # spare lanes repeat a run
        work = workspace(6, n, tile.width, phases.dtype)
        for row, source in ((stepping.THETA, phases), (stepping.OMEGA, omega)):
            np.take(source[b], runs, 1, work[row, : n * tile.width].reshape(n, -1), "clip")
        lanes = per_run[b].take(np.resize(runs, VECTOR_BYTES // phases.itemsize), 1)
        variance = np.empty(0) if noise is None else noise[b][:, runs] * lanes[2, : tile.width]
        return stepping.State(
            work=work,
            tables=workspace(2 if members == 1 else 3, n, 2 * tile.width, phases.dtype),
            coupling=lanes[:2],
            dt=np.tile(lanes[2], (members, 1)),
            amplitude=np.sqrt(variance).ravel(),
            counters=keys[b, 0, runs].view(np.uint64),
            marks=steps[:, b, 0].take(runs, 1),
            out=outputs[b],
            where=tile.runs,
            taken=np.zeros((members, tile.width), np.int64),
            board=team.scoreboard(members),
        )

    def lead(tile: Tile) -> None:
        slices = layout(matrix, tile.block, tile.width, phases.dtype, members)
        take_part = partial(stepping.advance, slices, load(tile), stop)
        for member in range(1, members):
            helpers.submit(take_part, member)
        take_part(0)

    with ThreadPoolExecutor(threads) as helpers, ThreadPoolExecutor(threads // members) as leaders:
        try:
            futures = [leaders.submit(lead, tile) for tile in tiles]
            while wait(futures, timeout=0.1).not_done:  # the caller only waits, so it hears Ctrl-C
                pass
            for future in futures:
                future.result()
        finally:
            stop[0] = True
    return out.permute(1, 0, 2, 3)


def layout(matrix: SparseMatrix, block: int, width: int, dtype: np.dtype, parts: int) -> Slices:
    """Give one network's entries in the order that suits tiles of this width."""
    key = ("slices", block, width, dtype, parts)
    if key not in matrix.cache:
        own = matrix.block(block)
        values = own.values.detach().numpy()
        weights = np.ascontiguousarray(values[:0] if (values == 1).all() else values, dtype)
        pointers, columns = own.pattern.pointers.numpy(), own.pattern.columns.numpy()
        matrix.cache[key] = arrange(pointers, columns, weights, 2 * width * dtype.itemsize, parts)
    return matrix.cache[key]


def workspace(rows: int, n: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Give rows of zeros for a tile, each starting on a pair of cache lines."""
    size = rows * 32 * ((spare_node(n) + 1) * width // 32 + 1)
    raw = np.zeros(size + 32, dtype)
    start = -raw.ctypes.data % 128 // raw.itemsize
    return raw[start : start + size].reshape(rows, -1)
