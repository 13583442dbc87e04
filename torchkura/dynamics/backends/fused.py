"""The fast CPU route: cut the runs into tiles, and step each tile in a compiled kernel."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.dynamics.backends.fused_measurements import Collector
from torchkura.dynamics.backends.fused_terms import TermLoader
from torchkura.dynamics.backends.interface import Outcome, State, Steps, kernel_constants
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import FROZEN_FIELD
from torchkura.dynamics.schemes.frozen_field import MEMORY
from torchkura.kernels import lanes, stepping, team, tiles
from torchkura.kernels.measurements import Measurements
from torchkura.kernels.slices import NODE_WORK
from torchkura.kernels.tiles import Tile
from torchkura.linalg.layout import layout
from torchkura.model.drive import Drive
from torchkura.model.inertia import inertia_of
from torchkura.model.noise import noise_of
from torchkura.model.system import System

Result = TypeVar("Result")

_BRIEF_WORK = 1e7  # entries times products times runs: a millisecond or so


def advance(system: System, state: State, steps: Steps, coherence: Coherence | None) -> Outcome:
    """Take the steps, on all the threads that torch may use."""
    call = Stepper(system, state, steps, coherence)
    planned, members = call.plan(teams=True)
    for _ in call.each(partial(call.lead, members), planned):
        pass
    return call.finish()


class Tiling:
    """A system and its steps as arrays, from which tiles are loaded."""

    pool: ThreadPoolExecutor
    """The threads of `each`. Whatever else is given to them waits behind the tiles."""

    def __init__(self, system: System, counters: Tensor, steps: Steps) -> None:
        self.matrix, self.scheme, self.stop = (
            system.matrix.sparse(),
            steps.scheme,
            np.zeros(1, bool),
        )
        self.sizes = steps.sizes.numpy()[:, :, 0]
        self.stage_counts = steps.stage_counts.numpy()[:, 0]
        self.step_counts, self.dtype = np.count_nonzero(self.sizes, axis=0), self.sizes.dtype
        self.stages = steps.stages(torch.float64).numpy()[:, :, :, 0]
        self.counters = None if noise_of(system) is None else counters.numpy()[:, 0]
        self.drive, self.drive_rows = np.empty((0, 1, 1, 1)), np.empty((0, 0), np.int64)
        if (drive := system.find(Drive)) is not None and drive.table is not None:
            self.drive, self.drive_rows = drive.table.detach().numpy(), drive.rows

        self.inertia, self.inertia_tables = np.empty((0, 5, 4, 1, 1, 1)), np.empty(0, np.int64)
        if (inertia := inertia_of(system)) is not None:
            tables, self.inertia_tables = steps.inertial_tables(inertia.detach())
            self.inertia = tables.numpy()
        self.constants = kernel_constants(system)[:, :, 0].transpose(0, 1).numpy()
        self.terms = TermLoader(system, self.dtype)
        self.work = self.terms.work(np.diff(self.matrix.pattern.offsets))

        # Rows of a tile, and the arrays `(B, N, C)` that they are loaded from.
        given = {lanes.OMEGA: system.omega, lanes.NOISE: noise_of(system)}
        self.inputs = {row: x.detach().numpy() for row, x in given.items() if x is not None}

    def plan(self, teams: bool) -> tuple[list[Tile], int]:
        """Give the tiles, and how many threads share each."""
        count = 1 if self.is_brief else threads.allowed()
        sizes = self.work, self.matrix.n, self.dtype.itemsize
        return tiles.plan(self.step_counts, *sizes, count, teams, self.stage_counts)

    @cached_property
    def is_brief(self) -> bool:
        """Whether each network takes less time than handing it to another thread would."""
        matrix, products = self.matrix, self.step_counts * self.stage_counts
        work = (self.work.mean() + NODE_WORK * matrix.n) * products.sum(1).max()
        return bool(work < _BRIEF_WORK)

    def each(self, job: Callable[[Tile], Result], planned: list[Tile]) -> Iterator[Result]:
        """Do a job for each tile, and give the outcomes in order. Ctrl-C stops them all."""
        if self.is_brief:
            yield from map(job, planned)
            return
        with ThreadPoolExecutor(threads.allowed()) as self.pool:
            futures = deque(self.pool.submit(job, tile) for tile in planned)
            try:
                while futures:
                    threads.stop_if_cancelled()
                    if not wait([futures[0]], timeout=threads.POLL).not_done:
                        yield futures.popleft().result()
            finally:
                self.stop[0] = True

    def load(self, tile: Tile) -> lanes.Lanes:
        """Copy a tile's runs into the kernel's layout. An array that has it is used in place."""
        n, block, runs = self.matrix.n, tile.block, tile.filled(tile.width)
        work = [*lanes.workspace(lanes.ROWS, n, tile.width, self.dtype)]
        for row, source in self.inputs.items():
            if _is_in_place(source[block], tile):
                work[row] = source[block].reshape(-1)
            else:
                lanes.gather(source[block], runs, work[row])
        drive = lanes.workspace(len(self.drive), n, tile.width, self.dtype)
        if len(drive):  # its runs, or its networks, may share their values
            own = self.drive[:, block % self.drive.shape[1]]
            lanes.by_run(drive, n, tile.width)[:] = own[..., runs % own.shape[-1]]
        vector = tile.vector(self.dtype)
        step_count = self.step_counts[block, runs].max()
        stage_count = self.stage_counts[block, runs].max()
        counters = np.empty(0, np.int64) if self.counters is None else self.counters[block, runs]
        return lanes.Lanes(
            nodes=n,
            width=tile.width,
            work=tuple(work),
            sums=lanes.workspace(1, n, 2 * tile.width, self.dtype)[0],
            constants=self.constants[block].take(vector, -1),
            steps=self.sizes[:step_count, block].take(vector, -1),
            stages=self.stages[:stage_count, :, block].take(vector, -1).astype(self.dtype),
            counters=counters.view(np.uint64),
            drive=drive,
            drive_rows=self.drive_rows,
            inertia=self._inertia_of(tile),
            inertia_tables=self.inertia_tables,
        )

    def _inertia_of(self, tile: Tile) -> np.ndarray:
        *axes, _, nodes, _ = self.inertia.shape
        if not len(self.inertia):
            return np.empty((*axes, 0), self.dtype)
        own = self.inertia[:, :, :, tile.block].reshape(-1, nodes, self.inertia.shape[-1])
        if nodes == 1:
            return own.take(tile.vector(self.dtype), -1).reshape(*axes, -1)
        rows = lanes.workspace(len(own), nodes, tile.width, self.dtype)
        lanes.by_run(rows, nodes, tile.width)[:] = own[..., tile.filled(tile.width)]
        return rows.reshape(*axes, -1)


class Stepper(Tiling):
    """The state of one call, which its tiles read and write in place."""

    def __init__(
        self, system: System, state: State, steps: Steps, coherence: Coherence | None
    ) -> None:
        super().__init__(system, state.counters, steps)
        self.state, self.turns, self.steps = state, torch.zeros_like(state.theta), steps
        self.collector = Collector(coherence, state.theta, steps)
        carried = {lanes.THETA: state.theta, lanes.TURNS: self.turns}
        if coherence is not None:
            carried[lanes.PHASOR_COS], carried[lanes.PHASOR_SIN] = coherence.phasor
        if steps.scheme is FROZEN_FIELD:
            carried |= enumerate((state.memory[name] for name in MEMORY), lanes.SCHEME)
        if "velocity" in state.memory:
            carried[lanes.VELOCITY] = state.memory["velocity"]
        self.outputs = {row: x.numpy() for row, x in carried.items()}
        self.inputs |= self.outputs

    def lead(self, members: int, tile: Tile) -> None:
        """Take one tile through its steps. Up to `members` − 1 threads help once they are free."""
        n, own = self.matrix.n, self.load(tile)
        kept = self.collector.prepare(tile, own, members)
        matrix = layout(self.matrix, tile.block, tile.width, self.dtype, members)
        tables = lanes.workspace(1 if members == 1 else 2, n, 2 * tile.width, self.dtype)
        is_frozen, no_tape = self.scheme is FROZEN_FIELD, tables[:0]
        terms = self.terms.load(tile, len(tables))
        shared = matrix, own, terms, kept, is_frozen, tables, no_tape, team.scoreboard(members)
        take_part = partial(stepping.advance, *shared, self.stop)
        for member in range(1, members):
            self.pool.submit(take_part, member)
        take_part(0)
        self.unload(tile, own, kept)

    def unload(self, tile: Tile, own: lanes.Lanes, kept: Measurements) -> None:
        """Copy a tile's state and measurements back."""
        for row, target in self.outputs.items():
            if not _is_in_place(target[tile.block], tile):
                lanes.scatter(own.work[row], tile.width, tile.runs, target[tile.block])
        self.collector.collect(tile, kept)

    def finish(self) -> Outcome:
        """Give what a backend gives."""
        return Outcome(self.state, self.turns, self.collector.deliver(self.steps.sizes))


def _is_in_place(array: np.ndarray, tile: Tile) -> bool:
    """Tell whether a tile has all the runs of an `(N, C)` array, and can use it as its row."""
    return len(tile.runs) == tile.width and lanes.is_row(array, tile.width)
