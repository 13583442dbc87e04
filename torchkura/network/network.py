"""The network: who influences whom, and how strongly."""

import sys
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import (
    Array,
    Device,
    as_device,
    as_integer,
    as_real,
    as_tensor,
    require_non_negative,
)
from torchkura.base.batch import Batch
from torchkura.base.errors import Note, warn
from torchkura.base.memory import require_memory
from torchkura.base.transforms import uncompiled
from torchkura.linalg.entries import NO_LOOPS, assemble, evened_out, list_entries, looped_nodes
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.pattern import coo
from torchkura.linalg.triangles import triangles_of
from torchkura.network.labels import Labels, in_node_order, is_kind
from torchkura.network.lines import Lines, ListedLines

_ENTRY_BYTES = 24  # while networks are joined


class Network:
    """One network or a batch of R, where `A[n, m]` is the influence of m on n.

    The diagonal is dropped, NaN or not, and a matrix that is symmetric to rounding is made
    symmetric. A network never changes, and shares no memory with `a`. Gradients flow back to the
    entries that it stores.

    Args:
        a: The weights, `(N, N)` or `(R, N, N)`, as a dense or sparse tensor, a NumPy array or a
            SciPy matrix. It may also be a DataFrame with its labels, or a NetworkX graph, whose
            edge u → v fills `A[v, u]`.
        labels: The names of the N nodes, in order.

    Example:
        >>> import torchkura as tk
        >>> tk.Network([[0, 1, 1], [1, 0, 0], [1, 0, 0]]).degree
        tensor([2., 1., 1.], dtype=torch.float64)
    """

    _matrix: Matrix
    _batched: bool
    _labels: tuple[Hashable, ...] | None
    _loops: np.ndarray = NO_LOOPS
    _lines: ListedLines | None = None
    notes: tuple[Note, ...] = ()
    """How `read_network` read the file, and what it dropped or merged."""

    @uncompiled
    def __init__(self, a: Any, *, labels: Sequence[Hashable] | None = None) -> None:
        networkx = sys.modules.get("networkx")
        if isinstance(a, Network):
            self._adopt(a._matrix, a._batched, a._labels if labels is None else labels, a._loops)
            self._lines = a._lines
            return
        if networkx is not None and isinstance(a, networkx.Graph):
            labels = list(a) if labels is None else labels
            a = networkx.to_scipy_sparse_array(a, dtype=float).T if len(a) else np.zeros((0, 0))
        if is_kind(a, "xarray", "DataArray") and a.ndim == 2 and a.indexes:
            a = a.to_pandas()
        if is_kind(a, "pandas", "DataFrame"):
            a, names = _from_frame(a)
            labels = names if labels is None else labels
        entries = list_entries(a)
        self._adopt(evened_out(entries.matrix()), len(entries.shape) == 3, labels, entries.loops)

    def _adopt(self, matrix: Matrix, batched: bool, labels: Labels, loops: np.ndarray) -> None:
        if isinstance(matrix, SparseMatrix):
            empty = np.flatnonzero(np.diff(matrix.pattern.offsets) == 0).tolist()
        else:
            empty = [] if matrix.nnz else [0]
        if empty:
            which = f"realization {empty[0]}" if batched else "the network"
            raise ValueError(
                f"{which} has no edges between different nodes; at least one is needed"
            )
        if isinstance(labels, Tensor | np.ndarray):
            labels = labels.tolist()
        if labels is not None and len(labels) != matrix.n:
            raise ValueError(f"labels must name all {matrix.n} nodes, got {len(labels)}")
        self._matrix, self._batched, self._loops = matrix, batched, loops
        self._labels = None if labels is None else tuple(labels)

    @classmethod
    @uncompiled
    def from_edge_index(
        cls, edge_index: Array, weight: Array = None, n_nodes: int | None = None
    ) -> "Network":
        """Build a network from a list of edges, as PyTorch Geometric keeps them.

        An undirected edge is listed both ways. Repeats add their weights, or collapse without any.

        Args:
            edge_index: Node numbers, `(2, E)`, in which row 0 drives row 1.
            weight: The weight of each edge, `(E,)`. By default each is 1.
            n_nodes: N. By default it is one more than the largest node number.

        Returns:
            The `Network`.
        """
        index = as_tensor("edge_index", edge_index)
        if index.ndim != 2 or len(index) != 2:
            raise ValueError(f"edge_index must have shape (2, E), got {tuple(index.shape)}")
        if index.numel() == 0:
            raise ValueError("edge_index has no edges; at least one is needed")
        if index.is_floating_point() and bool((index != index.round()).any()):
            raise ValueError("edge_index must hold whole numbers, got fractions or NaN")
        index = index.long()
        low, high = int(index.min()), int(index.max())
        n = high + 1 if n_nodes is None else as_integer("n_nodes", n_nodes, 1)
        if low < 0 or high >= n:
            raise ValueError(f"edge_index must lie in 0…{n - 1}, got {low}…{high}")
        if weight is not None:
            weight = _edge_weights(weight, index.shape[1], index.device)
        return wrap(assemble(index.flip(0), weight, (n, n)), loops=looped_nodes(index, weight))

    @classmethod
    @uncompiled
    def stack(cls, nets: Sequence["Network"]) -> "Network":
        """Join networks with the same nodes into one batch.

        Args:
            nets: R networks of N nodes each.

        Returns:
            The batch, as one `Network`.
        """
        nets = [as_network(net, "each of nets") for net in nets]
        if not nets:
            raise ValueError("nets must hold at least one network, got none")
        for what, found in (
            ("number of nodes", {net.n_nodes for net in nets}),
            ("device", {str(net.device) for net in nets}),
        ):
            if len(found) > 1:
                raise ValueError(f"nets must all have the same {what}, got {sorted(found)}")
        entries = sum(net._matrix.nnz for net in nets)
        require_memory(f"a batch of {entries:,} entries", _ENTRY_BYTES * entries, nets[0].device)
        labels = nets[0]._labels if all(net._labels == nets[0]._labels for net in nets) else None
        loops = np.unique(np.concatenate([net._loops for net in nets]))
        return wrap(SparseMatrix.join([net._matrix.sparse() for net in nets]), True, labels, loops)

    @property
    @uncompiled
    def adjacency(self) -> Tensor:
        """A as a coalesced sparse COO tensor, `(N, N)` or `(R, N, N)`."""
        matrix = self._matrix.sparse()
        rows, columns, n = matrix.pattern.rows.long(), matrix.pattern.columns.long(), matrix.n
        indices = [rows // n, rows % n, columns % n] if self._batched else [rows, columns]
        shape = (matrix.blocks, n, n) if self._batched else (n, n)
        return coo(torch.stack(indices), matrix.values.clone(), shape)

    @property
    @uncompiled
    def degree(self) -> Tensor:
        """The row sums d_n = Σ_m A[n, m] in float64, `(N,)` or `(R, N)`."""
        return per_network(self, self._matrix.row_sums()[..., 0])

    @property
    def n_nodes(self) -> int:
        """The number of nodes, N."""
        return self._matrix.n

    @property
    def n_edges(self) -> int | list[int]:
        """The number of edges, an undirected one counted once; a list for a batch."""
        if self._batched:
            return [net._edge_count() for net in self]
        return self._edge_count()

    def _edge_count(self) -> int:
        return self._matrix.nnz // (1 if self.directed else 2)

    @property
    def realizations(self) -> int | None:
        """R, or None for a single network."""
        return self._matrix.blocks if self._batched else None

    @property
    def directed(self) -> bool:
        """Whether A differs from its transpose, in any realization."""
        return not self._matrix.symmetric

    @property
    def labels(self) -> list[Hashable]:
        """The nodes' names in order; 0…N − 1 if they have none."""
        return list(range(self.n_nodes) if self._labels is None else self._labels)

    @property
    def device(self) -> torch.device:
        """Where the network, and every result from it, lives."""
        return self._matrix.device

    @uncompiled
    def neighbour_sum(self, x: Array) -> Tensor:
        """Give Σ_m A[n, m]·x[..., m], with gradients to x and to the weights.

        Args:
            x: Real or complex values `(..., N)`. For a batch of networks they are `(R, ..., N)`, or
                `(N,)` for all alike.

        Returns:
            The sum at each node.

        Example:
            >>> import torchkura as tk
            >>> tk.Network([[0, 2], [1, 0]]).neighbour_sum([10, 1j])
            tensor([ 0.+2.j, 10.+0.j], dtype=torch.complex128)
        """
        x, matrix = as_tensor("x", in_node_order("x", x, self._labels)), self._matrix
        x = x.to(self.device) if x.is_complex() else as_real("x", x, self.device, finite=False)
        if self._batched and x.ndim == 1:
            x = x.expand(matrix.blocks, -1)
        if x.shape[-1:] != (matrix.n,) or (self._batched and len(x) != matrix.blocks):
            first = f"{matrix.blocks}, " * self._batched
            raise ValueError(f"x must have shape ({first}..., {matrix.n}), got {tuple(x.shape)}")
        if not x.numel():
            return x.clone()
        return (matrix @ x.reshape(matrix.blocks, -1, matrix.n).mT).mT.reshape(x.shape)

    @uncompiled
    def triangles(self) -> Tensor:
        """Find each three nodes that are all joined, in either direction.

        Returns:
            Their numbers, as rising rows `(T, 3)`.

        Example:
            >>> import torchkura as tk
            >>> tk.Network([[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 0], [0, 1, 0, 0]]).triangles()
            tensor([[0, 1, 2]])
        """
        if self._batched:
            raise ValueError(
                "each network of a batch has its own triangles: use net[i].triangles()"
            )
        pattern = self._matrix.sparse().pattern
        if "triangles" not in pattern.cache:
            pattern.cache["triangles"] = triangles_of(pattern)
        return pattern.cache["triangles"].clone()

    @uncompiled
    def reweighted(self, weight: Array) -> "Network":
        """Give the same edges other weights, which may carry a gradient.

        Args:
            weight: `(E,)`, in the order of `adjacency.values()`.

        Returns:
            A new `Network`.
        """
        matrix = self._matrix.sparse()
        weight = _edge_weights(weight, matrix.nnz, self.device).clone()
        return wrap(matrix.with_values(weight), self._batched, self._labels, self._loops)

    def to(
        self, device: Device | torch.dtype | None = None, dtype: torch.dtype | None = None
    ) -> "Network":
        """Move the network to another device, or change the dtype of its weights.

        Args:
            device: Such as "cuda". All work on the network is then done there.
            dtype: A floating dtype.

        Returns:
            The `Network` with that device and dtype.
        """
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        if dtype not in (None, torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
        values = self._matrix.values.to(self.device if device is None else as_device(device), dtype)
        if values is self._matrix.values:
            return self
        moved = wrap(self._matrix.with_values(values), self._batched, self._labels, self._loops)
        moved.notes, moved._lines = self.notes, self._lines
        return moved

    def __len__(self) -> int:
        if not self._batched:
            raise TypeError("a single network has no realizations to count or index")
        return self._matrix.blocks

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: int | slice) -> "Network":
        try:
            chosen = range(len(self))[index]
        except IndexError:
            raise IndexError(f"realization {index} is not among the {len(self)}") from None
        if isinstance(chosen, range):
            return Network.stack([self[i] for i in chosen])
        return wrap(self._matrix.block(chosen), False, self._labels, self._loops)

    def __iter__(self) -> Iterator["Network"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        edges = self._edge_count() / self._matrix.blocks
        size = f"{self.n_nodes} nodes, {edges:.0f} edges"
        if self._batched:
            size = f"{len(self)} realizations of {size} on average"
        return f"Network({size}, {'directed' if self.directed else 'undirected'}, {self.device})"


def wrap(
    matrix: Matrix, batched: bool = False, labels: Labels = None, loops: np.ndarray = NO_LOOPS
) -> Network:
    """Make a network of a matrix that has no diagonal. `loops` are the nodes that had one."""
    net = Network.__new__(Network)
    net._adopt(matrix, batched, labels, loops)
    return net


def as_network(net: Any, name: str = "net") -> Network:
    """Refuse anything but a network."""
    if not isinstance(net, Network):
        raise TypeError(
            f"{name} must be a Network, got {type(net).__name__}; wrap it in tk.Network(...)"
        )
    return net


def matrix_of(net: Network) -> Matrix:
    """Give the operator behind a network."""
    return as_network(net)._matrix


def labels_of(net: Network) -> Labels:
    """Give the nodes' own names, or None if they are only numbered."""
    return as_network(net)._labels


def lines_of(net: Network) -> Lines:
    """Give the lines of one undirected network."""
    return Lines.of(net._matrix.sparse().to_scipy(), net.labels, net._lines)


def dropped_loops(net: Network) -> np.ndarray:
    """Give the nodes whose self-loops were dropped when the network was made."""
    return net._loops


def as_node_values(name: str, given: Array, net: Network) -> Tensor:
    """Give real values `(..., N)` on the network's device, matched by label if they have labels."""
    return as_real(name, in_node_order(name, given, labels_of(net)), net.device)


def as_number_or_node_values(name: str, given: Array, net: Network) -> Tensor:
    """Give `()` or `(N,)` in float64, for a quantity that all the realizations share."""
    values = as_node_values(name, given, net).double()
    if values.shape not in ((), (net.n_nodes,)):
        raise ValueError(f"{name} must be a number or ({net.n_nodes},), got {tuple(values.shape)}")
    return values


def as_strengths(name: str, given: Array, net: Network | None) -> Tensor:
    """Give one non-negative number, or one for each node, in float64."""
    values = as_real(name, in_node_order(name, given, None if net is None else labels_of(net)))
    require_non_negative(name, values)
    return values.double()


def shares(matrix: Matrix) -> Tensor:
    """Give each node's weight in Z, `(B, N, 1)`. Where all weights are 0, nodes count equally."""
    return as_shares(matrix.magnitudes().column_sums())


def as_shares(influence: Tensor) -> Tensor:
    """Scale `(..., N, 1)` to a sum of 1 over the nodes, which count equally where all have 0."""
    weight = influence + (influence.sum(-2, keepdim=True) == 0)
    return weight / weight.sum(-2, keepdim=True)


def batch_of(net: Network, k: Array, **per_node: Tensor) -> Batch:
    """Broadcast a network with couplings and per-node inputs."""
    return Batch(as_network(net).realizations, net.n_nodes, net.device, k, **per_node)


def per_network(net: Network, value: Tensor) -> Tensor:
    """Drop the leading block axis, unless the network is a batch."""
    return value if net._batched else value[0]


def _from_frame(frame: Any) -> tuple[np.ndarray, list[Hashable] | None]:
    """Give a DataFrame's numbers, with its columns in the order of its rows, and its labels."""
    try:
        a = frame.to_numpy()
        a = frame.to_numpy(float, na_value=np.nan) if a.dtype == object else a
    except (TypeError, ValueError):
        raise TypeError(
            "a DataFrame must hold only numbers; move its labels to the index"
        ) from None
    rows, columns = ([str(name) for name in axis] for axis in (frame.index, frame.columns))
    counting = [str(i) for i in range(len(rows))]
    if len(rows) != len(columns):
        return a, None
    if sorted(rows) == sorted(columns) and len(set(rows)) == len(rows):
        place = {name: j for j, name in enumerate(columns)}
        return a[:, [place[name] for name in rows]], list(frame.index)
    if rows != columns and counting not in (rows, columns):
        warn(
            "different_names",
            "the rows and columns are named differently, and are taken to be in the same order",
            UserWarning,
        )
    return a, list(frame.columns if rows == counting else frame.index)


def _edge_weights(weight: Array, count: int, device: torch.device) -> Tensor:
    weight = as_real("weight", weight, device)
    if weight.shape != (count,):
        raise ValueError(f"weight must have shape ({count},), got {tuple(weight.shape)}")
    return weight
