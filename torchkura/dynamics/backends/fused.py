"""The fast CPU route: cut the runs into tiles, and step each tile in a compiled kernel."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.dynamics.backends.fused_delays import LineLoader
from torchkura.dynamics.backends.fused_measurements import Collector
from torchkura.dynamics.backends.fused_rows import RowLoader
from torchkura.dynamics.backends.fused_tiles import as_rows, as_vectors
from torchkura.dynamics.backends.interface import Outcome, State, Steps, kernel_constants
from torchkura.dynamics.observe.coherence import Coherence
from torchkura.dynamics.schemes import FROZEN_FIELD
from torchkura.dynamics.schemes.frozen_field import MEMORY
from torchkura.kernels import lanes, stepping, team, tiles
from torchkura.kernels.delayed import Line
from torchkura.kernels.measurements import Measurements
from torchkura.kernels.rows import Rows
from torchkura.kernels.slices import NODE_WORK, table_rows
from torchkura.kernels.tiles import Tile
from torchkura.model.delay import Delay
from torchkura.model.inertia import inertia_of
from torchkura.model.noise import Noise, noise_of
from torchkura.model.system import System

Result = TypeVar("Result")

_BRIEF_WORK = 1e7  # entries times products times runs: a millisecond or so


def advance(system: System, state: State, steps: Steps, coherence: Coherence | None) -> Outcome:
    """Take the steps, on all the threads that torch may use."""
    return Stepper(system, state, steps, Collector(coherence, state.theta, steps)).run()


class Tiling:
    """A system and its steps as arrays, from which tiles are loaded."""

    pool: ThreadPoolExecutor
    """The threads of `each`. Whatever else is given to them waits behind the tiles."""

    def __init__(self, system: System, state: State, steps: Steps) -> None:
        self.system, self.steps, self.n = system, steps, system.matrix.n
        self.sizes, self.stop = steps.sizes.numpy(), np.zeros(1, bool)
        self.stage_counts = steps.stage_counts.numpy()[:, 0]
        self.step_counts, self.dtype = np.count_nonzero(self.sizes, axis=0)[:, 0], self.sizes.dtype
        self.stages = steps.stages(steps.sizes.dtype).numpy()
        self.counters = None if noise_of(system) is None else state.counters.numpy()[:, 0]
        self.constants = kernel_constants(system).numpy()
        self.slows_hubs = "stable_step" in state.memory

        self.inertia = np.empty((0, 5, 4, 1, 1, 1), self.dtype)
        self.inertia_tables = np.empty(0, np.int64)
        if (inertia := inertia_of(system)) is not None:
            tables, self.inertia_tables = steps.inertial_tables(inertia, system.cache)
            self.inertia = tables.detach().numpy()
        held = np.empty((0, 1, 1), np.int64) if steps.held is None else steps.held
        held = np.ascontiguousarray(np.moveaxis(held, 0, -1))
        self.held = np.broadcast_to(held, (*self.step_counts.shape, held.shape[-1]))
        self.rows = RowLoader(system, self.dtype, len(self.sizes) * len(self.stages))
        self.work, self.lines = self.rows.work(), None
        if (delay := system.find(Delay)) is not None:
            self.lines = LineLoader(self.rows, delay, state.memory["past"], steps.scheme.times(0))

        # Rows of a tile, and the arrays `(B, N, C)` that they are loaded from.
        self.inputs = {lanes.OMEGA: system.omega.detach().numpy()}
        self.noise_in_time = None
        if (noise := noise_of(system)) is not None and system.find(Noise):
            self.inputs[lanes.NOISE] = noise[0].detach().numpy()
        elif noise is not None:
            self.noise_in_time = noise.detach().numpy()

    def plan(self, teams: bool) -> tuple[list[Tile], int]:
        """Give the tiles, and how many threads share each."""
        count = 1 if self.is_brief else threads.allowed()
        if self.lines is not None:
            return tiles.by_clock(self.lines.clocks, self.step_counts, count, self.lines.widest), 1
        if self.held.size and (self.held != self.held[:, :1]).any():
            widest = tiles.widest(self.dtype.itemsize)
            return tiles.by_clock(self.held, self.step_counts, count, lambda *_: widest), 1
        sizes = self.work, self.n, self.dtype.itemsize
        return tiles.plan(self.step_counts, *sizes, count, teams, self.stage_counts)

    @cached_property
    def is_brief(self) -> bool:
        """Whether each network takes less time than handing it to another thread would."""
        products = self.step_counts * self.stage_counts
        return bool((self.work.mean() + NODE_WORK * self.n) * products.sum(1).max() < _BRIEF_WORK)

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

    def load(self, tile: Tile, bounds: np.ndarray) -> lanes.Lanes:
        """Copy a tile's runs into the kernel's layout. An array that has it is used in place."""
        n, block, runs = self.n, tile.block, tile.filled(tile.width)
        work = [*lanes.workspace(lanes.ROWS, n, tile.width, self.dtype)]
        for row, source in self.inputs.items():
            if _is_in_place(source[block], tile):
                work[row] = source[block].reshape(-1)
            else:
                lanes.gather(source[block], runs, work[row])
        counters = np.empty(0, np.int64) if self.counters is None else self.counters[block, runs]
        are_alike, noise = self.inertia.shape[-2] == 1, self.noise_in_time
        return lanes.Lanes(
            nodes=n,
            width=tile.width,
            first=0,
            slows_hubs=self.slows_hubs,
            work=tuple(work),
            sums=self.rows.tables(tile),
            bounds=bounds,
            held=self.held[block, runs[0]].copy(),
            constants=as_vectors(self.constants, tile),
            steps=as_vectors(self.sizes[: self.step_counts[block, runs].max()], tile),
            stages=as_vectors(self.stages[: self.stage_counts[block, runs].max()], tile),
            counters=counters.view(np.uint64),
            noise=np.empty((0, 0), self.dtype) if noise is None else as_rows(noise, tile, n),
            inertia=as_vectors(self.inertia, tile) if are_alike else as_rows(self.inertia, tile, n),
            inertia_tables=self.inertia_tables,
            inertia_tape=np.empty((0, 0, 0, 0), self.dtype),
            kick_tape=np.empty((0, 0, 0), self.dtype),
        )

    def build_for(self, rows: Callable[[], Rows]) -> tuple[bool | None, Rows | None]:
        """Give `frozen` and `rows` for `stepping.advance`. The sine has a build of its own."""
        if self.system.sine is not None:
            return self.steps.scheme is FROZEN_FIELD, None
        return None, rows()


class Stepper(Tiling):
    """The state of one call, which its tiles read and write in place."""

    def __init__(self, system: System, state: State, steps: Steps, collector: Collector) -> None:
        super().__init__(system, state, steps)
        self.state, self.turns, self.collector = state, torch.zeros_like(state.theta), collector
        carried: dict[int, Tensor] = {lanes.THETA: state.theta, lanes.TURNS: self.turns}
        if collector.coherence is not None:
            carried[lanes.PHASOR_COS], carried[lanes.PHASOR_SIN] = collector.coherence.phasor
        if steps.scheme is FROZEN_FIELD:
            carried |= enumerate((state.memory[name] for name in MEMORY), lanes.SCHEME)
        if "velocity" in state.memory:
            carried[lanes.VELOCITY] = state.memory["velocity"]
        if self.slows_hubs:
            carried[lanes.HUB_SPIN] = state.memory["spin"]
            self.inputs[lanes.HUB_STEP] = state.memory["stable_step"].numpy()
        self.outputs = {row: x.numpy() for row, x in carried.items()}
        self.inputs |= self.outputs

    def run(self) -> Outcome:
        """Take all the tiles through their steps."""
        planned, members = self.plan(teams=True)
        # A member that shares its core with another job would keep the rest of its team waiting.
        helpers = min(members, threads.spare()) - 1
        for _ in self.each(partial(self._lead, members, helpers), planned):
            pass
        return Outcome(self.state, self.turns, self.collector.deliver(self.steps.sizes))

    def _lead(self, members: int, helpers: int, tile: Tile) -> None:
        """Take a tile, in parts for so many `members`. The `helpers` join once they are free."""
        stack, bounds = self.rows.stack(tile, members, shares=True)
        own = self.load(tile, bounds)
        kept = self.collector.prepare(tile, own, members)
        line = None if self.lines is None else self.lines.load(tile)
        shape = min(members, 2), len(self.rows.signals)
        tables = self.rows.tables(tile, *shape, length=table_rows(stack))
        build, board = self.build_for(partial(self.rows.load, tile)), team.scoreboard(members)
        arrays: tuple[Any, ...] = stack, own, kept
        if self.system.sine is not None:
            arrays = stepping.without_extras(*arrays)
        take_part = partial(
            stepping.advance, *arrays, *build, line, tables, tables[:0], board, self.stop
        )
        for member in range(1, 1 + helpers):
            self.pool.submit(take_part, member)
        take_part(0)
        self.unload(tile, own, line, kept)

    def unload(self, tile: Tile, own: lanes.Lanes, line: Line | None, kept: Measurements) -> None:
        """Copy a tile's state and measurements back."""
        for row, target in self.outputs.items():
            if not _is_in_place(target[tile.block], tile):
                lanes.scatter(own.work[row], tile.width, tile.runs, target[tile.block])
        if self.lines is not None and line is not None:
            self.lines.unload(tile, line, self.step_counts)
        self.collector.collect(tile, kept)


def _is_in_place(array: np.ndarray, tile: Tile) -> bool:
    """Tell whether a tile has all the runs of an `(N, C)` array, and can use it as its row."""
    return len(tile.runs) == tile.width and lanes.is_row(array, tile.width)
