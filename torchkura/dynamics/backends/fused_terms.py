"""Load a system's harmonics, ramp, forces and triads into the tiles of the CPU kernel."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.kernels import lanes
from torchkura.kernels.forcing import Forces
from torchkura.kernels.harmonics import Harmonics
from torchkura.kernels.terms import Terms
from torchkura.kernels.tiles import Tile
from torchkura.kernels.triads import Triads
from torchkura.model.coupling import Sine
from torchkura.model.forcing import Force
from torchkura.model.harmonics import FourierSeries
from torchkura.model.ramp import Ramp
from torchkura.model.system import System
from torchkura.model.triads import TriadSum

_TRIANGLE_WORK = 12  # entries of A that take as long as one triangle


class _Triangles(NamedTuple):
    """Those of one network, as `kernels.triads.Triads` has them."""

    pointers: np.ndarray
    others: np.ndarray
    weights: np.ndarray


class TermLoader:
    """The parts beyond the sine, once they are ready for the stages of some steps."""

    def __init__(self, system: System, dtype: np.dtype) -> None:
        self.system, self.dtype, self.n = system, dtype, system.matrix.n
        self.series, self.ramp = system.find(FourierSeries), system.find(Ramp)
        self.forces, self.triads = system.find_all(Force), system.find_all(TriadSum)
        self.is_needed = bool(system.find(Sine) is None or self.ramp or self.forces or self.triads)
        self.triangles = self._sorted_triangles() if self.is_needed else []

    def work(self, entries: np.ndarray) -> np.ndarray:
        """Give the work of one stage for each network, in entries of A."""
        if not self.is_needed:
            return entries
        products = 1 if self.series is None else len(self.series.orders)
        triangles = np.array([len(x.weights) // 3 for x in self.triangles])
        return products * entries + _TRIANGLE_WORK * triangles

    def load(self, tile: Tile, tables: int) -> Terms | None:
        """Give them in the kernel's layout, or None if the sine is alone."""
        if not self.is_needed:
            return None
        ramp = np.ones((1, len(tile.vector(self.dtype))), self.dtype)
        if self.ramp is not None and self.ramp.table is not None:
            ramp = self._vectors(self.ramp.table, tile)[self.ramp.rows.ravel()]
        return Terms(self._harmonics(tile, tables), ramp, self._forces(tile), self._triads(tile))

    def _vectors(self, values: Tensor, tile: Tile) -> np.ndarray:
        """Turn `(..., B, 1, C)` into a vector for each of the leading entries."""
        own = values.detach().numpy()[..., tile.block % values.shape[-3], 0, :]
        return own.take(tile.vector(self.dtype) % own.shape[-1], -1)

    def _rows(self, values: list[Tensor], tile: Tile) -> np.ndarray:
        """Give a row of the tile for each `(B, N, C)`."""
        rows = lanes.workspace(len(values), self.n, tile.width, self.dtype)
        for target, x in zip(lanes.by_run(rows, self.n, tile.width), values, strict=True):
            own = x.detach().numpy()[tile.block % len(x)]
            target[:] = own[:, tile.filled(tile.width) % own.shape[-1]]
        return rows

    def _pairs(self, count: int, tile: Tile) -> np.ndarray:
        return lanes.workspace(count, self.n, 2 * tile.width, self.dtype)

    def _harmonics(self, tile: Tile, tables: int) -> Harmonics:
        series, has_first = self.series, self.system.find(Sine) is not None
        orders, offsets = np.empty(0, np.int64), []
        constants = np.empty((0, 2, 0), self.dtype)
        if series is not None:
            has_first = series.orders[0] == 1
            orders = np.array(series.orders[has_first:], np.int64)
            constants = self._vectors(
                torch.stack([series.k_cos, series.k_sin], 1)[int(has_first) :], tile
            )
            offsets = [] if series.offset is None else [series.offset]
        own_tables = self._pairs(tables * len(orders), tile)
        own_tables = own_tables.reshape(tables, len(orders), own_tables.shape[-1])
        sums, offset = self._pairs(len(orders), tile), self._rows(offsets, tile)
        return Harmonics(has_first, orders, constants, own_tables, sums, offset)

    def _forces(self, tile: Tile) -> Forces:
        nodes, clocks, first_gains = [], [], []
        gains: list[Tensor] = []
        for force in self.forces:
            nodes += [force.strength * force.phase.sin(), force.strength * force.phase.cos()]
            clock = torch.stack([force.angles.sin(), force.angles.cos()], 1)
            is_by_node = force.gains is not None and force.gains.shape[2] > 1
            if force.gains is not None and not is_by_node:
                clock = clock * force.gains[:, None]
            clocks.append(self._vectors(clock, tile))
            first_gains.append(len(gains) if is_by_node else -1)
            gains += force.gains.unbind() if is_by_node else []
        rows = self._rows(nodes, tile)
        return Forces(
            orders=np.array([force.given.harmonic for force in self.forces], np.int64),
            nodes=rows.reshape(len(self.forces), 2, rows.shape[-1]),
            clocks=np.stack(clocks) if clocks else np.empty((0, 0, 2, 0), self.dtype),
            gains=self._rows(gains, tile),
            first_gains=np.array(first_gains, np.int64),
        )

    def _triads(self, tile: Tile) -> Triads:
        kinds = [
            (x.given.form == "symmetric", x.given.relative, x.triangles is None)
            for x in self.triads
        ]
        count = len(tile.vector(self.dtype))
        return Triads(
            np.array(kinds, bool).reshape(-1, 3),
            *self.triangles[tile.block],
            strengths=self._rows([x.strength for x in self.triads], tile),
            sums=self._pairs(len(kinds), tile),
            scratch=np.empty((self.n // count + 1, 2 * count), self.dtype),
        )

    def _sorted_triangles(self) -> list[_Triangles]:
        """List each node's triangles, for each network. The later steps of a call reuse that."""
        if _Triangles not in self.system.cache:
            by_term = [self._by_node(term) for term in self.triads]
            blocks = range(self.system.matrix.blocks)
            self.system.cache[_Triangles] = [self._of_network(by_term, block) for block in blocks]
        return self.system.cache[_Triangles]

    def _by_node(self, term: TriadSum) -> _Triangles:
        """Sort the corners of one term's triangles by their nodes, through the whole batch."""
        listed = np.empty((0, 3), np.int64) if term.triangles is None else term.triangles.numpy()
        corners = np.concatenate([np.roll(listed, turn, 1) for turn in range(3)])
        order = corners[:, 0].argsort(kind="stable")
        weights = (
            np.ones(len(listed)) if term.weight is None else term.weight.detach().numpy()[:, 0]
        )
        pointers = np.searchsorted(
            corners[order, 0], np.arange(self.system.omega[..., 0].numel() + 1)
        )
        return _Triangles(pointers, corners[order, 1:] % self.n, np.tile(weights, 3)[order])

    def _of_network(self, by_term: list[_Triangles], block: int) -> _Triangles:
        pointers = np.empty((len(by_term), self.n + 1), np.int64)
        others, weights = [np.empty((0, 2))], [np.empty(0)]
        for target, term in zip(pointers, by_term, strict=True):
            own = term.pointers[block * self.n : (block + 1) * self.n + 1]
            target[:] = own - own[0] + sum(map(len, weights))
            others.append(term.others[own[0] : own[-1]])
            weights.append(term.weights[own[0] : own[-1]])
        return _Triangles(
            pointers,
            np.ascontiguousarray(np.concatenate(others), np.int32),
            np.concatenate(weights).astype(self.dtype),
        )
