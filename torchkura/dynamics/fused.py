"""The fast CPU route: cut the runs into tiles, and step each tile in a compiled kernel."""

import heapq
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.flow import Flow
from torchkura.kernels import stepping
from torchkura.kernels.slices import Slices, arrange, spare_node
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.matrix import SparseMatrix

_COST = {4: 1.0, 8: 1.05, 16: 1.2, 32: 1.5, 64: 2.5}
"""The relative time of a step, by the bytes that a tile holds for each node."""


class Tile(NamedTuple):
    """Runs of one network that a thread steps together."""

    cost: float
    block: int
    width: int
    runs: np.ndarray


def advance(flow: Flow, theta: Tensor, dt: Tensor, marks: Tensor, counters: Tensor) -> Tensor:
    """Do what `stepper.advance` does, on `torch.get_num_threads()` threads."""
    out = theta.expand(len(marks), -1, -1, -1).permute(1, 0, 2, 3).contiguous()
    matrix = flow.matrix.sparse()
    n, threads, stop = theta.shape[1], torch.get_num_threads(), np.zeros(1, np.bool_)
    k_sin = torch.zeros_like(flow.k_cos) if flow.k_sin is None else flow.k_sin
    per_run = torch.cat([flow.k_cos, k_sin, dt.to(theta.dtype)], 1).numpy()
    phases, omega, outputs, steps = theta.numpy(), flow.omega.numpy(), out.numpy(), marks.numpy()
    noise, keys = None if flow.noise is None else flow.noise.numpy(), counters.numpy()

    def run(tile: Tile) -> None:
        b, runs = tile.block, np.resize(tile.runs, tile.width)  # spare lanes repeat a run
        work = workspace(10, n, tile.width, phases.dtype)
        for row, source in zip(work, (phases, omega), strict=False):
            np.take(source[b], runs, 1, row[: n * tile.width].reshape(n, -1), "clip")
        lanes = per_run[b].take(np.resize(runs, VECTOR_BYTES // phases.itemsize), 1)
        amplitude = np.empty(0)
        if noise is not None:
            amplitude = np.sqrt(noise[b][:, runs] * lanes[2, : tile.width]).ravel()
        stepping.advance(
            *layout(matrix, b, tile.width, theta.dtype),
            work,
            lanes,
            steps[:, b, 0].take(runs, 1),
            amplitude,
            keys[b, 0, runs].view(np.uint64),
            outputs[b],
            tile.runs,
            stop,
        )

    tiles = plan(
        steps[-1, :, 0], np.diff(matrix.pattern.offsets) + 10 * n, phases.itemsize, threads
    )
    with ThreadPoolExecutor(threads) as pool:  # the caller only waits, so it hears Ctrl-C
        try:
            futures = [pool.submit(run, tile) for tile in tiles]
            while wait(futures, timeout=0.1).not_done:
                pass
            for future in futures:
                future.result()
        finally:
            stop[0] = True
    return out.permute(1, 0, 2, 3)


def plan(steps: np.ndarray, work: np.ndarray, itemsize: int, threads: int) -> list[Tile]:
    """Choose the tile width that finishes soonest, and list its tiles, longest first.

    Runs are sorted by their number of steps, so that a stiff one holds up only its like.
    """
    orders = [np.argsort(-row, kind="stable")[: np.count_nonzero(row)] for row in steps]
    best: tuple[float, list[Tile]] = (np.inf, [])
    width = min(VECTOR_BYTES // itemsize, _power_of_two(max(map(len, orders))))
    while width:
        tiles = []
        for block, order in enumerate(orders):
            for start in range(0, len(order), width):
                runs = order[start : start + width]
                fitted = _power_of_two(len(runs))
                cost = _COST[fitted * itemsize] * work[block] * steps[block, runs[0]]
                tiles.append(Tile(cost, block, fitted, np.sort(runs)))
        tiles.sort(key=lambda tile: -tile.cost)
        loads = [0.0] * threads
        for tile in tiles:
            heapq.heapreplace(loads, loads[0] + tile.cost)
        if max(loads) < best[0]:
            best = max(loads), tiles
        width = width // 2 if len(tiles) < 4 * threads else 0
    return best[1]


def layout(matrix: SparseMatrix, block: int, width: int, dtype: torch.dtype) -> Slices:
    """Give one network's entries in the order that suits tiles of this width."""
    key = ("slices", block, width, dtype)
    if key not in matrix.cache:
        own = matrix.block(block)
        values = own.values.detach()
        weights = (
            (values[:0] if values.min() == 1 == values.max() else values).to(dtype).contiguous()
        )
        parts = (own.pattern.pointers, own.pattern.columns, weights)
        pointers, columns, scaled = (part.numpy() for part in parts)
        matrix.cache[key] = arrange(pointers, columns, scaled, 2 * width * dtype.itemsize)
    return matrix.cache[key]


def workspace(rows: int, n: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Give rows of zeros for a tile, each starting on a pair of cache lines."""
    size = rows * 32 * ((spare_node(n) + 1) * width // 32 + 1)
    raw = np.zeros(size + 32, dtype)
    start = -raw.ctypes.data % 128 // raw.itemsize
    return raw[start : start + size].reshape(rows, -1)


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
