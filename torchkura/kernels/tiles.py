"""Share a batch of runs among the threads, by a rough model of what each way costs."""

import heapq
from typing import NamedTuple

import numpy as np

from torchkura.kernels.slices import NODE_WORK
from torchkura.kernels.vector import VECTOR_BYTES, WIDE_REGISTERS

# The time for one entry in one stage, by the bytes that a tile holds for each node. A tile that
# is wider than the processor's registers gains nothing.
_COST = (
    {4: 1.0, 8: 1.05, 16: 1.2, 32: 1.5, 64: 2.5}
    if WIDE_REGISTERS
    else {4: 1.0, 8: 1.1, 16: 1.25, 32: 2.1}
)
_MEETING = 4000  # in the same unit: what each member adds to a team's stage
_OWN_CACHE = 2**20  # bytes; a larger table comes from shared memory anyway


class Tile(NamedTuple):
    """Runs of one network that are stepped together."""

    block: int
    width: int
    runs: np.ndarray

    def filled(self, count: int) -> np.ndarray:
        """Give the run in each of `count` lanes. Lanes that are to spare repeat a run."""
        return self.runs[np.arange(count) % self.width % len(self.runs)]

    def vector(self, dtype: np.dtype) -> np.ndarray:
        """Give the run in each lane of a vector."""
        return self.filled(VECTOR_BYTES // dtype.itemsize)


def plan(
    steps: np.ndarray,
    entries: np.ndarray,
    n: int,
    itemsize: int,
    threads: int,
    teams: bool = True,
    stages: np.ndarray | None = None,
) -> tuple[list[Tile], int]:
    """Give the tiles that finish soonest, longest first, and how many threads share each.

    `steps` and the `stages` in each are `(B, C)`, and `entries` is `(B,)`. A tile takes as many of
    both as any of its runs, so runs are sorted by both, and a stiff one holds up only its like.
    Without `teams`, each tile has one thread.
    """
    stages = np.ones_like(steps) if stages is None else stages
    orders = [
        np.lexsort((-own_steps, -own_stages * (own_steps > 0)))[: np.count_nonzero(own_steps)]
        for own_steps, own_stages in zip(steps, stages, strict=True)
    ]

    def cost(tile: Tile, members: int) -> float:
        size = tile.width * itemsize
        alone = _COST[size] * (entries[tile.block] + NODE_WORK * n)
        passing = min(n * size, _OWN_CACHE)  # the table goes from core to core
        shared = (_MEETING * members + passing) * (members > 1)
        products = steps[tile.block, tile.runs].max() * stages[tile.block, tile.runs].max()
        return (alone / members + shared) * products

    choices: list[tuple[float, list[Tile], int]] = []
    width = min(widest(itemsize), _power_of_two(max(map(len, orders))))
    while width:
        tiles = [tile for block, order in enumerate(orders) for tile in cut(block, order, width)]
        tiles.sort(key=lambda tile: -cost(tile, 1))
        if len(tiles) >= 4 * threads and not choices:
            return tiles, 1
        for members in {threads // count for count in range(1, threads + 1)} if teams else {1}:
            loads = [0.0] * (threads // members)
            for tile in tiles:
                heapq.heapreplace(loads, loads[0] + cost(tile, members))
            choices.append((max(loads), tiles, members))
        width = width // 2 if len(tiles) < 2 * threads else 0
    return min(choices, key=lambda choice: choice[0])[1:]


def widest(itemsize: int) -> int:
    """Give the most runs that are worth putting in one tile."""
    return max(_COST) // itemsize


def cut(block: int, runs: np.ndarray, width: int) -> list[Tile]:
    """Cut some runs into tiles of about this width, in their order."""
    width = _power_of_two(width)
    pieces = (runs[start : start + width] for start in range(0, len(runs), width))
    return [Tile(block, _power_of_two(len(piece)), np.sort(piece)) for piece in pieces]


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()
