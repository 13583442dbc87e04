"""Load the delays and the past into the CPU kernel. A tile's runs share their stencils."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused_rows import RowLoader, sparse_of
from torchkura.dynamics.backends.fused_tiles import as_rows
from torchkura.kernels import delayed, lanes, tiles
from torchkura.kernels.delayed_sums import DelayedEdges
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.model.delay import Delay, Stencils, shares_of_sums
from torchkura.model.rows import Neighbours, Z

_SLACK = 2 * delayed.DISTANT  # slots, beyond a history's own length, between two moves of it
_CACHE_BYTES = 2**19  # of history that a core keeps close at hand


class Clock(NamedTuple):
    """What decides the stencils of a run."""

    block: int
    step: float
    centre: float


class LineLoader:
    """The delayed rows of a system, and the history `(L, B, N, C)` from which they start."""

    def __init__(
        self, rows: RowLoader, delay: Delay, history: Tensor, stage_times: list[float]
    ) -> None:
        self.rows, self.delay, self.history = rows, delay, history.detach().numpy()
        self.system, self.n, self.dtype = rows.system, rows.n, rows.dtype
        self.sums = [x.sum for x in rows.rows if isinstance(x.sum, Neighbours) and x.is_delayed]
        self.matrices = [sparse_of(x.matrix, self.system) for x in self.sums]
        self.pattern = sparse_of(self.system.matrix, self.system).pattern
        self.shares = shares_of_sums(stage_times).numpy().astype(self.dtype)
        self.depths = delay.reach(self.system).depth.numpy()[:, 0]
        assert self.system.step is not None
        self.clocks = torch.cat([self.system.step, self.system.centre], 1).detach().mT.numpy()

    def clock_of(self, block: int, run: int) -> Clock:
        """Give the network, the step and the frame of a run."""
        return Clock(block, *self.clocks[block, run].tolist())

    def widest(self, block: int, run: int) -> int:
        """Distant edges fill their vectors at any width, so their history had better stay small."""
        widest = tiles.widest(self.dtype.itemsize)
        _, recent, distant = self.edges(self.clock_of(block, run))
        if len(distant.places) <= len(recent.places):
            return widest
        one_run = 2 * len(self.sums) * self.depths[block, run] * self.n * self.dtype.itemsize
        return int(min(max(_CACHE_BYTES // (one_run + 1), 1), widest))

    def load(self, tile: Tile, kept_steps: int = 0, transposed: bool = False) -> delayed.Line:
        """Give a tile's line, with room for the past and for all that some more steps add."""
        count, length = len(self.sums), len(self.history)
        depth = int(self.depths[tile.block, tile.runs[0]])
        slots = 2 * depth + _SLACK + kept_steps
        phases = lanes.workspace(length + max(kept_steps, 1), self.n, tile.width, self.dtype)
        if not transposed:
            phases[:length] = as_rows(self.history[::-1], tile, self.n)
        return delayed.Line(
            *self.edges(self.clock_of(tile.block, tile.runs[0]), transposed),
            depth=depth,
            slots=slots,
            history=lanes.aligned((count, self.n * slots * 2 * tile.width), self.dtype),
            past_sums=self.rows.tables(tile, count, delayed.SUMS),
            sum_shares=self.shares,
            ahead=lanes.aligned(
                (count, (2 * self.n + 1) * VECTOR_BYTES // self.dtype.itemsize), self.dtype
            ),
            origin=length,
            phases=phases,
            tables=self.rows.tables(tile, len(self.rows.signals)),
        )

    def unload(self, tile: Tile, line: delayed.Line, step_counts: np.ndarray) -> None:
        """Write back the history that each run has after its own last step."""
        phases, ages = lanes.by_run(line.phases, self.n, tile.width), np.arange(len(self.history))
        for lane, run in enumerate(tile.runs):
            places = (line.origin + step_counts[tile.block, run] - 1 - ages) % len(phases)
            self.history[:, tile.block, :, run] = phases[places, :, lane]

    def stencils(self, clock: Clock, tracked: dict[Tensor, Tensor]) -> tuple[Stencils, Tensor]:
        """Give each entry's stencil, and its complex weight in each row.

        `tracked` has tensors that are to take the place of the delays or of some weights.
        """
        entries = slice(*self.pattern.offsets[clock.block : clock.block + 2])
        step, centre = (
            self.system.k.new_full((entries.stop - entries.start,), x) for x in clock[1:]
        )
        delay = replace(self.delay, given=tracked.get(self.delay.given, self.delay.given))
        stencils = delay.stencils(step, centre, entries)
        weights = [
            tracked.get(matrix.values, matrix.values)[entries] * stencils.phasor(own.signal)
            for matrix, own in zip(self.matrices, self.sums, strict=True)
        ]
        return stencils, torch.stack(weights) if weights else stencils.phasor(Z)[None][:0]

    def edges(
        self, clock: Clock, transposed: bool = False
    ) -> tuple[DelayedEdges, DelayedEdges, DelayedEdges]:
        """Give the edges that read the present, the recent past and the distant past."""
        key = "delayed edges", clock, self.dtype, transposed
        if key not in self.system.cache:
            with torch.no_grad():
                self.system.cache[key] = self._sorted_edges(clock, transposed)
        return self.system.cache[key]

    def _sorted_edges(self, clock: Clock, transposed: bool) -> tuple[DelayedEdges, ...]:
        pattern, (stencils, weights) = self.pattern.block(clock.block), self.stencils(clock, {})
        first, shares, weight = stencils.first.numpy(), stencils.shares.numpy(), weights.numpy()
        if transposed:
            pattern, order = pattern.transpose[0], pattern.transpose[1].numpy()
            first, shares, weight = first[order], shares[order], weight[:, order].conj()
        places = np.column_stack([pattern.columns.numpy(), first]).astype(np.uint32)

        def some(chosen: np.ndarray, weight: np.ndarray, shares: np.ndarray) -> DelayedEdges:
            pointers, own = (
                np.append(0, chosen.cumsum())[pattern.pointers.numpy()],
                chosen.nonzero()[0],
            )
            factors = np.empty((len(weight), len(own), 2 + shares.shape[1]), self.dtype)
            factors[..., 0], factors[..., 1] = weight.real[:, own], weight.imag[:, own]
            factors[..., 2:] = shares.take(own, 0)
            return DelayedEdges(pointers, places.take(own, 0), factors)

        now, earlier = shares[:, 0] * (first == 0), shares.copy()
        earlier[:, 0] -= now
        is_distant = first >= delayed.DISTANT
        return (
            some(now != 0, weight * now, shares[:, :0]),
            some((now != 1) & ~is_distant, weight, earlier),
            some(is_distant, weight, earlier),
        )
