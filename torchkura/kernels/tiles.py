"""Share a batch of runs among the threads, by a rough model of what each way costs."""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from torchkura.kernels.vector import VECTOR_BYTES, WIDE_REGISTERS

# The time for one entry in one stage, by the bytes that a tile holds for each node. A tile that
# is wider than the processor's registers gains nothing.
_COST = (
    {4: 1.0, 8: 1.05, 16: 1.2, 32: 1.5, 64: 2.5}
    if WIDE_REGISTERS
    else {4: 1.0, 8: 1.05, 16: 1.2, 32: 1.9}
)

# In the same unit: for each node of a tile, and for each of its bytes there.
_ROW = 2
_BYTE = 0.6 if WIDE_REGISTERS else 1.25
_MEETING, _PASSING = 4000, 0.3  # for each member of a team, and each byte that goes between cores
_OWN_CACHE = 2**20  # bytes; a larger table comes from shared memory anyway
_PLENTY = 4  # tiles for each thread, which keep all busy without teams


class Tile(NamedTuple):
    """Runs of one network that are stepped together."""

    block: int
    width: int
    runs: np.ndarray

    def filled(self, count: int) -> np.ndarray:
        """Give the run in each of `count` lanes. Lanes that are to spare repeat a run."""
        return self.runs.take(np.arange(count) % self.width, mode="wrap")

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
    """Give the tiles that finish soonest, longest first, and how many threads may share each.

    `steps` and the `stages` in each are `(B, C)`, and `entries` is `(B,)`. Without `teams`, each
    tile has one thread.
    """
    stages = np.ones_like(steps) if stages is None else stages

    def round_cost(block: int, width: int, members: int = 1) -> float:
        size = width * itemsize
        alone = _COST[size] * (int(entries[block]) + _ROW * n) + _BYTE * n * size
        shared = _MEETING * members + _PASSING * min(n * size, _OWN_CACHE)
        return alone / members + shared * (members > 1)

    def cost(tile: Tile, members: int = 1) -> float:
        rounds = steps[tile.block, tile.runs].max() * stages[tile.block, tile.runs].max()
        return round_cost(tile.block, tile.width, members) * rounds

    choices: list[tuple[float, list[Tile], int]] = []
    width = min(widest(itemsize), _power_of_two(int(np.count_nonzero(steps, axis=1).max())))
    while width:
        tiles = []
        for block in range(len(steps)):
            costs = [round_cost(block, _power_of_two(count + 1)) for count in range(width)]
            tiles += _cheapest_cut(block, steps[block], stages[block], costs)
        tiles.sort(key=lambda tile: -cost(tile))
        if threads == 1 or (len(tiles) >= _PLENTY * threads and not choices):
            return tiles, 1

        loads = [0.0] * threads
        for tile in tiles:
            heapq.heapreplace(loads, loads[0] + cost(tile))
        loads.sort()
        most_members = max(2, threads // len(tiles)) if teams else 1
        for members in range(1, most_members + 1):
            # Threads that have run out of tiles help with those that are left.
            helped_from = loads[-1 - threads // members] if members > 1 else loads[-1]
            rest = (loads[-1] - helped_from) * cost(tiles[0], members) / cost(tiles[0])
            choices.append((helped_from + rest, tiles, members))
        width = width // 2 if len(tiles) < 2 * threads else 0
    return min(choices, key=lambda choice: choice[0])[1:]


def by_clock(
    clocks: np.ndarray, steps: np.ndarray, threads: int, widest: Callable[[int, int], int]
) -> list[Tile]:
    """Give tiles, longest first, in each of which the runs have the same `clocks`, `(B, C, ...)`.

    `widest` takes a network and one of those runs.
    """
    sets = []
    for block, (own, counts) in enumerate(zip(clocks, steps, strict=True)):
        runs_of = defaultdict(list)
        for run in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            runs_of[own[run].tobytes()].append(run)
        sets += [(block, np.array(runs)) for runs in runs_of.values()]
    share = -(-sum(len(runs) for _, runs in sets) // threads)
    planned = [x for b, runs in sets for x in cut(b, runs, min(widest(b, runs[0]), share))]
    return sorted(planned, key=lambda tile: -tile.width * steps[tile.block, tile.runs].max())


def _cheapest_cut(
    block: int, steps: np.ndarray, stages: np.ndarray, costs: list[float]
) -> list[Tile]:
    """Cut one network's runs into tiles. A round of a tile with i + 1 runs takes `costs[i]`.

    A tile takes as many steps and as many stages as any of its runs. So the runs are sorted by
    both, and the cuts between them are found by dynamic programming.
    """
    order = np.lexsort((-steps, -stages * (steps > 0)))[: np.count_nonzero(steps)]
    own_steps, own_stages = steps[order].tolist(), stages[order].tolist()

    # For the runs from each place on: their least cost, and where the first of their tiles ends.
    least, ends = [math.inf] * len(order) + [0.0], [0] * len(order)
    for first in reversed(range(len(order))):
        most_steps = 0
        for last, cost in zip(range(first, len(order)), costs, strict=False):
            most_steps = max(most_steps, own_steps[last])
            total = cost * most_steps * own_stages[first] + least[last + 1]
            if total <= least[first]:
                least[first], ends[first] = total, last + 1

    tiles, first = [], 0
    while first < len(order):
        tiles += cut(block, order[first : ends[first]], len(costs))
        first = ends[first]
    return tiles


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
