"""The CPU kernel for delays, and for lags on each edge. A tile's runs share their stencils."""

import numpy as np
import torch

from torchkura.base import threads
from torchkura.dynamics.backends.fused import Stepper
from torchkura.dynamics.backends.interface import Outcome, State, Steps
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.kernels import delayed, lanes, tiles
from torchkura.kernels.delayed_sums import Edges
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.interpolation import STENCIL_SIZE
from torchkura.model.coupling import sine_of
from torchkura.model.delay import Delay, shares_of_sums
from torchkura.model.system import System

_SLACK = 2 * delayed.DISTANT  # rows, beyond a history's own length, between two moves of it
_CACHE_BYTES = 2**19  # of history that a core keeps close at hand


def advance(system: System, state: State, steps: Steps, coherence: Coherence | None) -> Outcome:
    """Take the steps, with a tile on each of the threads that torch may use."""
    call = _DelayedStepper(system, state, steps, coherence)
    for _ in call.each(call.take, call.tiles()):
        pass
    return call.finish()


class _DelayedStepper(Stepper):
    def __init__(
        self, system: System, state: State, steps: Steps, coherence: Coherence | None
    ) -> None:
        super().__init__(system, state, steps, coherence)
        self.system, self.delay = system, system.find(Delay)
        self.shares = shares_of_sums(steps.scheme.times(0)).numpy()
        self.history = np.empty((0,) * 5, self.dtype)
        self.depths = np.zeros_like(self.step_counts)
        self.clocks = np.zeros((*self.depths.shape, 2))
        """The step and the frame of each run."""
        if self.delay is not None and system.step is not None:
            self.history = state.memory["past"].numpy()
            self.depths = self.delay.reach(system).depth.numpy()[:, 0]
            self.clocks = torch.cat([system.step, system.centre], 1).mT.numpy()

    def tiles(self) -> list[Tile]:
        """Cut each set of runs with one clock into tiles, and give the longest first."""
        sets = []
        for block, (clocks, counts) in enumerate(zip(self.clocks, self.step_counts, strict=True)):
            order = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
            distinct, which = np.unique(clocks[order], axis=0, return_inverse=True)
            sets += [(block, order[which.ravel() == i]) for i in range(len(distinct))]
        count = 1 if self.is_brief else threads.allowed()
        share = -(-sum(len(runs) for _, runs in sets) // count)
        planned = [
            tile
            for block, runs in sets
            for tile in tiles.cut(block, runs, min(self._widest(block, runs[0]), share))
        ]
        return sorted(planned, key=lambda t: -t.width * self.step_counts[t.block, t.runs].max())

    def take(self, tile: Tile) -> None:
        """Take one tile through its steps."""
        n, own, depth = self.matrix.n, self.load(tile), int(self.depths[tile.block, tile.runs[0]])
        kept, row = self.collector.prepare(tile, own, 1), 2 * tile.width
        slots = 2 * depth + _SLACK if depth else 0
        line = delayed.Line(
            *self._edges(tile.block, tile.runs[0]),
            depth=depth,
            rows=lanes.aligned((n * slots * row,), self.dtype),
            slots=slots,
            past_sums=lanes.workspace(STENCIL_SIZE, n, row, self.dtype),
            sum_shares=self.shares.astype(self.dtype),
            ahead=lanes.aligned(((2 * n + 1) * VECTOR_BYTES // self.dtype.itemsize,), self.dtype),
            history=self.history,
            block=tile.block,
            columns=tile.filled(tile.width),
            step_counts=self.step_counts[tile.block, tile.runs],
        )
        delayed.advance(line, own, kept, lanes.workspace(1, n, row, self.dtype)[0], self.stop)
        self.unload(tile, own, kept)

    def _widest(self, block: int, run: int) -> int:
        """Distant edges fill their vectors at any width, so their history had better stay small."""
        widest, (_, recent, distant) = tiles.widest(self.dtype.itemsize), self._edges(block, run)
        if len(distant.places) <= len(recent.places):
            return widest
        one_run = 2 * self.depths[block, run] * self.matrix.n * self.dtype.itemsize
        return int(min(max(_CACHE_BYTES // one_run, 1), widest))

    def _edges(self, block: int, run: int) -> tuple[Edges, Edges, Edges]:
        """Give the edges that read the present, the recent past and the distant past."""
        key = ("edges", block, *self.clocks[block, run], self.dtype)
        if key not in self.system.cache:
            with torch.no_grad():
                self.system.cache[key] = self._sorted_edges(block, *self.clocks[block, run])
        return self.system.cache[key]

    def _sorted_edges(self, block: int, step: float, centre: float) -> tuple[Edges, Edges, Edges]:
        pattern = self.matrix.pattern.block(block)
        entries = slice(*self.matrix.pattern.offsets[block : block + 2])
        weight = sine_of(self.system).weights(self.system)[entries].numpy()
        if self.delay is None:
            first, shares = (
                np.zeros(len(weight), int),
                np.tile(np.eye(STENCIL_SIZE)[0], (len(weight), 1)),
            )
        else:
            steps, centres = (torch.from_numpy(np.full(len(weight), x)) for x in (step, centre))
            first, shares, turn = (x.numpy() for x in self.delay.stencils(steps, centres, entries))
            weight = turn * weight
        places = np.column_stack([pattern.columns.numpy(), first]).astype(np.uint32)

        def some(chosen: np.ndarray, weight: np.ndarray, *shares: np.ndarray) -> Edges:
            pointers = np.append(0, chosen.cumsum())[pattern.pointers.numpy()]
            factors = np.column_stack([weight.real, weight.imag, *shares])[chosen]
            return Edges(pointers, places[chosen], np.ascontiguousarray(factors, self.dtype))

        now = shares[:, 0] * (first == 0)
        earlier = np.column_stack([shares[:, 0] - now, shares[:, 1:]])
        is_distant = first >= delayed.DISTANT
        return (
            some(now != 0, weight * now),
            some(earlier.any(1) & ~is_distant, weight, earlier),
            some(is_distant, weight, earlier),
        )
