"""The backward pass of a Runge–Kutta scheme in the CPU kernel, a tile of runs on each thread."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused import Stepper, Tiling
from torchkura.dynamics.backends.fused_edge_gradients import EdgeGradients
from torchkura.dynamics.backends.fused_measurements import Collector
from torchkura.dynamics.backends.fused_tiles import add_rows, as_rows
from torchkura.dynamics.backends.interface import Outcome, State, Steps, checkpoint_interval
from torchkura.kernels import backward as kernel
from torchkura.kernels import delayed, lanes, stepping, team
from torchkura.kernels.rows import Rows
from torchkura.kernels.tiles import Tile
from torchkura.model.inertia import inertia_of
from torchkura.model.noise import noise_of
from torchkura.model.system import System

_STATE_ROWS = {"theta": kernel.GRAD_THETA, "velocity": kernel.GRAD_VELOCITY}
_TAPE_BYTES = 2**20  # checkpoints are skipped for as long as a tile's tape stays in the cache


def forward(system: System, state: State, steps: Steps) -> tuple[Outcome, Tensor]:
    """Take the steps, and also give the checkpoints from which `backward` takes them again."""
    collector = Collector(None, state.theta, steps)
    collector.interval = checkpoint_interval(system, len(steps.sizes))
    carried = [state.theta, *(x for name, x in state.memory.items() if name == "velocity")]
    count = -(-len(steps.sizes) // collector.interval)
    collector.checkpoints = torch.stack(carried, 1)[:, None].repeat(1, count, 1, 1, 1)
    return Stepper(system, state, steps, collector).run(), collector.checkpoints


def backward(
    system: System, state: State, steps: Steps, checkpoints: Tensor, grads: Sequence[Tensor]
) -> list[Tensor | None]:
    """Give the gradients that `interface.Backward` describes."""
    call = _Backward(system, state, steps, checkpoints, grads)
    tiles, _ = call.plan(teams=False)
    # In a fixed order, so that sums repeat to the last bit.
    for tile, found in zip(tiles, call.each(call.undo, tiles), strict=True):
        call.add(tile, found)
    return call.totals()


class _Found(NamedTuple):
    """The gradients of one tile."""

    grads: kernel.Gradients
    edges: EdgeGradients
    history: np.ndarray | None


class _Backward(Tiling):
    """The gradients of one call."""

    def __init__(
        self,
        system: System,
        state: State,
        steps: Steps,
        checkpoints: Tensor,
        grads: Sequence[Tensor],
    ) -> None:
        super().__init__(system, state, steps)
        self.nothing_kept = Collector(None, system.omega, steps._replace(kept=()))
        self.interval, self.slots = checkpoint_interval(system, len(steps.sizes)), steps.slots()
        self.checkpoints, self.grad_phases = checkpoints.numpy(), grads[0].numpy()
        names = ["theta", *state.memory]
        self.grad_end = {name: x.numpy() for name, x in zip(names, grads[1:], strict=True)}
        self.grad_start = {name: np.zeros(x.shape, x.dtype) for name, x in self.grad_end.items()}
        self.found: dict[Tensor, np.ndarray] = {}

        self.noise, self.mass = (
            x if x is not None and x.requires_grad else None
            for x in (noise_of(system), inertia_of(system))
        )
        self.grad_inertia = np.zeros_like(self.inertia[:0] if self.mass is None else self.inertia)

    def total_of(self, x: Tensor) -> np.ndarray:
        """Give the array in which the gradient of a tensor is added up."""
        if x not in self.found:
            self.found[x] = np.zeros(x.shape, x.detach().numpy().dtype)
        return self.found[x]

    def undo(self, tile: Tile) -> _Found:
        """Take a tile's steps again, a segment at a time from the last, and undo each segment."""
        stack, bounds = self.rows.stack(tile, 1)
        own = self.load(tile, bounds)
        rows, kept = self.rows.load(tile), self.nothing_kept.prepare(tile, own, 1)
        line, past = self._lines(tile, len(own.steps))
        model = *self.build_for(lambda: rows), line
        transposed, bounds = self.rows.stack(tile, 1, transposed=True)
        grads, edges = self._first_gradients(tile, rows), EdgeGradients(self.rows, tile)

        stages, counts = len(own.stages), (len(self.rows.signals), self.rows.sum_count)
        segment_bytes = self.interval * stages * sum(counts) * own.sums.nbytes
        length = min(self.interval * max(_TAPE_BYTES // segment_bytes, 1), len(own.steps))
        tables, sums = (self.rows.tables(tile, length * stages + 1, count) for count in counts)
        own = self._with_tapes(own, length)
        for first in reversed(range(0, len(own.steps), length)):
            part = own._replace(first=first, steps=own.steps[first : first + length])
            start = self.checkpoints[tile.block, first // self.interval]
            for values, row in zip(start, (lanes.THETA, lanes.VELOCITY), strict=False):
                lanes.gather(values, tile.filled(tile.width), own.work[row])
            board = team.scoreboard(1)
            stepping.advance(stack, part, kept, *model, tables, sums, board, self.stop, 0)
            if self.stop[0]:
                break
            part = part._replace(bounds=bounds)
            kernel.backward(transposed, part, rows, past, self.slots[first:], tables, sums, grads)
            tape = sums[: len(part.steps) * stages], tables[: len(part.steps) * stages]
            edges.add(*tape, own.held[first : first + length].repeat(stages))
            if self.lines is not None and line is not None and past is not None:
                edges.add_delayed(self.lines, (line, past.line), *tape)
        return _Found(grads, edges, None if past is None else past.line.phases[: past.line.origin])

    def _first_gradients(self, tile: Tile, rows: Rows) -> kernel.Gradients:
        """Load the gradients that come in. Lanes that are to spare get none."""
        work = lanes.workspace(kernel.ROWS, self.n, tile.width, self.dtype)
        for name in _STATE_ROWS.keys() & self.grad_end.keys():
            work[_STATE_ROWS[name]] = as_rows(self.grad_end[name], tile, self.n, spare=False)
        is_wanted = any(x.requires_grad for x in self.rows.amplitudes)
        return kernel.Gradients(
            work=tuple(work),
            outputs=as_rows(self.grad_phases, tile, self.n, spare=False),
            coefficients=np.zeros_like(rows.coefficients),
            amplitudes=np.zeros_like(rows.amplitudes if is_wanted else rows.amplitudes[:0]),
            noise=lanes.workspace(
                1 if self.noise is None else len(self.noise), self.n, tile.width, self.dtype
            ),
            inertia=np.zeros((*self.grad_inertia.shape[:3], work.shape[1]), self.dtype),
        )

    def _with_tapes(self, own: lanes.Lanes, length: int) -> lanes.Lanes:
        """Have the steps keep what the gradients of the inertia and the noise need."""
        row = len(own.work[lanes.KICK])
        if self.mass is not None:
            own = own._replace(inertia_tape=np.empty((length, len(own.stages), 4, row), self.dtype))
        if len(own.counters) and (self.mass is not None or self.noise is not None):
            own = own._replace(kick_tape=np.empty((length, 2, row), self.dtype))
        return own

    def _lines(
        self, tile: Tile, steps: int
    ) -> tuple[delayed.Line | None, kernel.LineGradients | None]:
        """Give the lines for the way forward and for the way back, if there are delays."""
        if self.lines is None:
            return None, None
        line, reverse = (self.lines.load(tile, steps, transposed) for transposed in (False, True))
        reverse.phases[steps:] = as_rows(self.grad_end["past"][::-1], tile, self.n, spare=False)
        return line, kernel.LineGradients(reverse, np.zeros_like(line.past_sums), line.phases)

    def add(self, tile: Tile, found: _Found) -> None:
        """Take a tile's gradients into those of the call."""
        grads, n = found.grads, self.n
        for name in _STATE_ROWS.keys() & self.grad_start.keys():
            add_rows(self.grad_start[name], grads.work[_STATE_ROWS[name]], tile, n)
        if found.history is not None:
            add_rows(self.grad_start["past"], found.history[::-1], tile, n)
        add_rows(self.total_of(self.system.omega), grads.work[kernel.GRAD_OMEGA], tile, n)
        if self.noise is not None:
            add_rows(self.total_of(self.noise), grads.noise, tile, n)
        if self.mass is not None:
            add_rows(self.grad_inertia, grads.inertia, tile, n)
        self.rows.add_gradients(self.total_of, tile, grads.coefficients, grads.amplitudes)
        for x, (entries, grad) in found.edges.found.items():
            self.total_of(x)[entries] += grad

    def totals(self) -> list[Tensor | None]:
        """Give the gradients of the first state, and then those of the system's inputs."""
        found = {x: torch.from_numpy(grad) for x, grad in self.found.items()}
        if self.noise is not None:  # a kick grows as its root
            found[self.noise] = (found[self.noise] / (2 * self.noise)).where(self.noise > 0, 0)
        if self.mass is not None:
            with torch.enable_grad():
                mass = self.mass.detach().requires_grad_()
                tables = self.steps.inertial_tables(mass, cache={})[0]
            grad_tables = torch.from_numpy(self.grad_inertia)
            found[self.mass] = torch.autograd.grad(tables, mass, grad_tables)[0]
        of_state = [torch.from_numpy(grad) for grad in self.grad_start.values()]
        return [*of_state, *map(found.get, self.system.inputs)]
