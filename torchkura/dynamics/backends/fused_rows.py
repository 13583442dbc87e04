"""Load a system's rows into the tiles of the CPU kernel, and collect their gradients."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.backends.fused_tiles import add_rows, add_vectors, as_rows, as_vectors
from torchkura.kernels import all_to_all, lanes, products, slices
from torchkura.kernels import rows as kernel
from torchkura.kernels import triangles as triangle_kernel
from torchkura.kernels.shared_sums import Shared, suits
from torchkura.kernels.slices import Slices
from torchkura.kernels.tiles import Tile
from torchkura.kernels.vector import VECTOR_BYTES
from torchkura.linalg.layout import layout, shared_sums_of
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.model.rows import Neighbours, OwnEdges, Row, Series, Triangles, Z
from torchkura.model.system import System

_TRIANGLE_WORK = 12  # entries of A that take as long as one triangle


class RowLoader:
    """The rows of a system that is ready for the stages of some steps."""

    def __init__(self, system: System, dtype: np.dtype, stages: int) -> None:
        self.system, self.dtype, self.n = system, dtype, system.matrix.n
        self.rows = sorted(system.rows, key=lambda row: (row.sum is None, not row.is_delayed))
        self.sum_count = sum(row.sum is not None for row in self.rows)
        self.signals: list[Series] = [Z]
        switched = () if system.switches is None else system.matrices
        self.matrices = [_for_the_kernel(matrix, system) for matrix in switched]
        self.triangles: list[Triangles] = []
        self.own_edges: OwnEdges | None = None
        self.kinds = np.array([*map(self._kind_of, self.rows)], np.int64).reshape(-1, 4)
        self.may_share = len(self.matrices) == 1
        """Whether to use shared sums. Those of two matrices would take the same rows of a table."""
        self.series = [row.response for row in self.rows] + self.signals

        self.amplitudes = [row.amplitude for row in self.rows if row.amplitude is not None]
        self.places, first = np.full((len(self.rows), stages), -1), 0
        for places, row in zip(self.places, self.rows, strict=True):
            if row.amplitude is not None:
                places[:] = first + row.place_of(np.arange(stages))
                first += len(row.amplitude)

    def _kind_of(self, row: Row) -> list[int]:
        """Describe a row's sum, and take note of what that needs."""
        if row.sum is None:
            return [kernel.NO_SUM, 0, 0, 0]
        signals = [*map(self._place_of_signal, row.sum.signals)]
        if isinstance(row.sum, Triangles):
            self.triangles.append(row.sum)
            return [kernel.TRIANGLES, len(self.triangles) - 1, *signals]
        if isinstance(row.sum, OwnEdges):
            assert self.own_edges is None, "the kernel holds one such list"
            self.own_edges = row.sum
            return [kernel.OWN_EDGES, 0, 0, 0]
        if row.is_delayed:
            return [kernel.DELAYED, 0, signals[0], signals[0]]
        if row.sum.is_switched:
            return [kernel.SWITCHED, 0, signals[0], signals[0]]
        if (matrix := _for_the_kernel(row.sum.matrix, self.system)) not in self.matrices:
            self.matrices.append(matrix)
        return [kernel.NEIGHBOURS, self.matrices.index(matrix), signals[0], signals[0]]

    def _place_of_signal(self, signal: Series) -> int:
        """Rows that sum the same power of z share its table."""
        for place, known in enumerate(self.signals):
            if not (signal.count or known.count) and signal.order == known.order:
                return place
        self.signals.append(signal)
        return len(self.signals) - 1

    def work(self) -> np.ndarray:
        """Give the work of one stage for each network, in entries of A."""
        work = np.zeros(self.system.matrix.blocks)
        for row in self.rows:
            if isinstance(row.sum, Neighbours):
                is_listed = row.is_delayed or row.sum.matrix.common_weight is None
                shares = self.may_share and not row.is_delayed
                work += _entries_read(row.sum.matrix, shares) if is_listed else self.n
            elif isinstance(row.sum, Triangles) and row.sum.corners is not None:
                work += _TRIANGLE_WORK * row.sum.corners.shape[1] / len(work)
        return work

    def stack(
        self, tile: Tile, members: int, transposed: bool = False, shares: bool = False
    ) -> tuple[Slices, np.ndarray]:
        """Give the matrices for a team of threads, with their bounds in the stack.

        With `shares` they may use shared sums, for which the tables then need room.
        """
        key = "stack", *map(id, self.matrices), tile.block, tile.width, members, transposed, shares
        if key not in self.system.cache:
            shared = self._shared_sums(tile.block) if shares else None
            parts = self._parts(tile.block, members, shared)
            shape = tile.width, self.dtype, transposed, parts, shared
            layouts = [
                all_to_all.arrange(x.common_weight, self.dtype, parts)
                if x.common_weight is not None
                else layout(x.sparse(), tile.block % x.blocks, *shape)
                for x in self.matrices
            ]
            stack = products.stacked(layouts or [slices.without_entries(parts, self.dtype)])
            self.system.cache[key] = stack, self.matrices  # whose ids thus stay their own
        return self.system.cache[key][0]

    def _shared_sums(self, block: int) -> Shared | None:
        if self.may_share and isinstance(matrix := self.matrices[0], SparseMatrix):
            return shared_sums_of(matrix, block % matrix.blocks)
        return None

    def _parts(self, block: int, members: int, shared: Shared | None) -> tuple[int, ...]:
        """Give the first node of each member's part, and then the number of nodes."""
        if members == 1:
            return 0, self.n
        if shared is not None:
            return slices.parts_of_equal_work(shared.pointers, members)
        pointers = np.zeros(self.n + 1, np.int64)
        for matrix in (x for x in self.matrices if isinstance(x, SparseMatrix)):
            pointers += matrix.pattern.block(block % matrix.blocks).pointers.numpy()
        return slices.parts_of_equal_work(pointers, members)

    def load(self, tile: Tile) -> kernel.Rows:
        """Give the rows in the kernel's layout."""
        table, coefficients, first = [], [np.empty(0, self.dtype)], 0
        for series in self.series:
            parts = series.parts
            stride = 2 * series.count * VECTOR_BYTES // self.dtype.itemsize
            varies, is_tracked = any(len(x) > 1 for x in parts), any(x.requires_grad for x in parts)
            table.append(
                [series.order, series.count, first, stride * varies, series.is_real, is_tracked]
            )
            if parts:
                real, *others = (as_vectors(x.detach().numpy(), tile) for x in parts)
                coefficients.append(np.stack([real, *(others or [0 * real])], 2).ravel())
                first += len(coefficients[-1])
        amplitudes = [as_rows(x.detach().numpy(), tile, self.n) for x in self.amplitudes]
        own_edges, own_weights = self._own_edges_of(tile)
        return kernel.Rows(
            kinds=self.kinds,
            series=np.array(table, np.int64),
            coefficients=np.concatenate(coefficients),
            amplitudes=np.concatenate(amplitudes or [np.empty((0, 0), self.dtype)]),
            places=self.places,
            sums=self.tables(tile, self.sum_count),
            rate=lanes.workspace(1, self.n, tile.width, self.dtype)[0],
            triangles=self._triangles_of(tile.block),
            own_edges=own_edges,
            own_weights=own_weights,
        )

    def _own_edges_of(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        if (edges := self.own_edges) is None:
            return np.empty((0, 2), np.int64), np.empty(0, self.dtype)
        receivers, senders, weight = (
            x.numpy()[tile.block][:, tile.runs]
            for x in (edges.receivers, edges.senders, edges.weight)
        )
        places = (
            np.stack([receivers, senders], -1) * tile.width + np.arange(len(tile.runs))[:, None]
        )
        return np.ascontiguousarray(places[weight != 0]), weight[weight != 0]

    def tables(self, tile: Tile, *shape: int, length: int = 0) -> np.ndarray:
        """Give zeros with a pair of floats for each run and node, for at least `length` nodes."""
        rows = lanes.workspace(math.prod(shape), max(self.n, length), 2 * tile.width, self.dtype)
        return rows.reshape(*shape, rows.shape[-1])

    def add_gradients(
        self,
        total_of: Callable[[Tensor], np.ndarray],
        tile: Tile,
        coefficients: np.ndarray,
        amplitudes: np.ndarray,
    ) -> None:
        """Add a tile's gradients to those of the tensors that they were loaded from."""
        count = VECTOR_BYTES // self.dtype.itemsize
        for series in (series for series in self.series if series.count):
            size = 2 * count * series.count * len(series.real)
            own = coefficients[:size].reshape(-1, series.count, 2, count)
            coefficients = coefficients[size:]
            for place, x in enumerate(series.parts):
                if x.requires_grad:
                    add_vectors(total_of(x), own[:, :, place], tile)
        for x in self.amplitudes:
            own, amplitudes = amplitudes[: len(x)], amplitudes[len(x) :]
            if x.requires_grad:
                add_rows(total_of(x), own, tile, self.n)

    def _triangles_of(self, block: int) -> triangle_kernel.TileTriangles:
        """List each node's triangles. The later steps of a call reuse that."""
        if ("triangles", block) not in self.system.cache:
            pointers = np.zeros((len(self.triangles), self.n + 1), np.int64)
            others, weights = [np.empty((0, 2), np.int32)], [np.empty(0, self.dtype)]
            for own_pointers, triangles in zip(pointers, self.triangles, strict=True):
                listed, weight, _ = triangles_of_block(triangles, block, self.n)
                corners = np.concatenate([listed.roll(turn, 0).numpy() for turn in range(3)], 1)
                order = corners[0].argsort(kind="stable")
                own_pointers[:] = np.searchsorted(corners[0, order], np.arange(self.n + 1))
                own_pointers += sum(map(len, weights))
                others.append(corners[1:, order].T.astype(np.int32))
                weights.append(np.tile(weight.numpy()[:, 0], 3)[order].astype(self.dtype))
            is_complete = np.array([x.corners is None for x in self.triangles], bool)
            joined = np.ascontiguousarray(np.concatenate(others)), np.concatenate(weights)
            self.system.cache["triangles", block] = is_complete, pointers, *joined
        count = VECTOR_BYTES // self.dtype.itemsize
        scratch = np.empty((self.n // count + 1, count), self.dtype)
        return triangle_kernel.TileTriangles._make(
            [*self.system.cache["triangles", block], scratch]
        )


def _entries_read(matrix: Matrix, shares: bool) -> np.ndarray:
    """Give the work of one product with each network."""
    counts = matrix.entry_counts().numpy().flatten()
    if shares and isinstance(matrix, SparseMatrix) and suits(matrix.n, counts.max()):
        for block in range(matrix.blocks):
            if shared := shared_sums_of(matrix, block):
                counts[block] = shared.work
    return counts


def _for_the_kernel(matrix: Matrix, system: System) -> Matrix:
    """The kernel needs every entry listed, unless all pairs have one weight."""
    return sparse_of(matrix, system) if matrix.common_weight is None else matrix


def sparse_of(matrix: Matrix, system: System) -> SparseMatrix:
    """Give a matrix with all its entries listed, which is done once in a call."""
    if isinstance(matrix, SparseMatrix):
        return matrix
    if ("sparse", matrix) not in system.cache:
        system.cache["sparse", matrix] = matrix.sparse()
    return system.cache["sparse", matrix]


def triangles_of_block(triangles: Triangles, block: int, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """Give the corners and the weights of one network's triangles, and which of all they are."""
    corners = triangles.corners
    if corners is None:
        corners = torch.zeros(3, 0, dtype=torch.long, device="cpu")
    is_own = corners[0] // n == block
    weight = torch.ones_like(is_own[:, None]) if triangles.weight is None else triangles.weight
    return corners[:, is_own] % n, weight.detach()[is_own], is_own
