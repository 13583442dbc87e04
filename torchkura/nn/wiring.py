"""From a caller's `edge_index`, in any order, to the matrix that the dynamics multiplies with."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchkura.base.arguments import Array, as_tensor
from torchkura.base.transforms import stand_in, transforming
from torchkura.linalg.listed import Listed
from torchkura.linalg.listed_matrix import ListedMatrix
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.pattern import Pattern

_KNOWN = WeakIdKeyDictionary()  # the wiring of each `edge_index`, for as long as that lives


@dataclass(frozen=True, eq=False)
class Wiring:
    """Where a list of edges lies in a matrix."""

    edges: Tensor
    """A copy, which shows whether the caller's has changed."""
    pattern: Pattern
    slots: Tensor | None
    """The entry of each edge, or one past the last for a loop. None if each is its own entry."""
    _batch: dict[int, Pattern] = field(default_factory=dict)

    @classmethod
    def of(cls, edge_index: Tensor, n: int) -> "Wiring":
        """Sort the edges, unless that has been done for this tensor."""
        known = _KNOWN.get(edge_index)
        is_alike = known is not None and known.edges.device == edge_index.device
        if not (is_alike and known.pattern.n == n and torch.equal(known.edges, edge_index)):
            with torch.inference_mode(False):
                known = _KNOWN[edge_index] = cls._sorted(edge_index.clone(), n)
        return known

    @classmethod
    def _sorted(cls, edges: Tensor, n: int) -> "Wiring":
        require_nodes(edges, n)
        sources, targets = edges.long()
        keys, slots = (targets * n + sources).masked_fill(sources == targets, n * n), None
        if not len(keys) or not bool((keys.diff() > 0).all() & (keys[-1] < n * n)):
            keys, slots = keys.unique(return_inverse=True)
            keys = keys[keys < n * n]
        if not len(keys) and slots is not None:  # a matrix needs an entry, which then stays 0
            keys, slots = keys.new_zeros(1), slots + 1
        return cls(edges, Pattern.from_sorted(keys // n, keys % n, 1, n), slots)

    def matrix(self, weight: Tensor) -> SparseMatrix:
        """Give a matrix for each row of `weight`, `(W, E)`."""
        count, entries = len(weight), len(self.pattern.columns)
        if self.slots is None:
            values = weight.clone(memory_format=torch.contiguous_format)
        else:
            values = weight.new_zeros(count, entries + 1).index_add(1, self.slots, weight)[:, :-1]
        if count not in self._batch:
            self._batch.clear()
            self._batch[count] = self.pattern.repeated(count)
        return SparseMatrix(self._batch[count], values.flatten())

    @property
    def has_repeats(self) -> bool:
        """Whether some edge between two nodes is listed more than once."""
        entries = len(self.pattern.columns)
        return self.slots is not None and int((self.slots < entries).sum()) > entries


def as_edges(edge_index: Array, device: torch.device) -> Tensor:
    """Check the shape and the dtype of an `edge_index`."""
    convert = torch.as_tensor if torch.compiler.is_compiling() else partial(as_tensor, "edge_index")
    edges = convert(edge_index)
    if edges.ndim != 2 or len(edges) != 2:
        raise ValueError(f"edge_index must have shape (2, E), got {tuple(edges.shape)}")
    if edges.numel() and (edges.is_floating_point() or edges.dtype == torch.bool):
        raise TypeError(f"edge_index must hold integers, got {edges.dtype}")
    return edges.to(device) if edges.numel() else edges.to(device, torch.long)


def require_nodes(edges: Tensor, n: int) -> None:
    """Refuse an edge whose end is no node."""
    if not edges.numel():
        return
    low, high = int(stand_in(edges.min().clamp(max=0))), int(stand_in(edges.max()))
    if low < 0 or high >= n:
        raise ValueError(
            f"edge_index must lie in 0…{n - 1}, since theta0 ends in N = {n} nodes; "
            f"got {low if low < 0 else high}"
        )


def matrix_for(edges: Tensor, weight: Tensor, n: int) -> Matrix:
    """Give a matrix for each row of `weight`, `(W, E)`, in the form that suits the moment."""
    if not transforming():
        return Wiring.of(edges, n).matrix(weight)
    require_nodes(edges, n)
    # One more edge, of weight 0, keeps the list from being empty.
    sources, targets = torch.nn.functional.pad(edges.long(), (0, 1))
    values = torch.nn.functional.pad(weight, (0, 1)) * (sources != targets)
    first_nodes = n * torch.arange(len(weight), device=edges.device)[:, None]
    rows, columns = (targets + first_nodes).flatten(), (sources + first_nodes).flatten()
    return ListedMatrix(Listed(rows, columns, values.flatten(), len(weight), n))


def merged(edges: Tensor, weight: Tensor | None, n: int, dtype: torch.dtype) -> Tensor:
    """Give weights `(..., E)` of the same matrix, with 0 for loops and for all repeats but one.

    Without a `weight`, each pair that is listed has 1.
    """
    is_eager = not (torch.compiler.is_compiling() or transforming())
    if is_eager and _is_simple(Wiring.of(edges, n)):
        return edges.new_ones(edges.shape[1], dtype=dtype) if weight is None else weight
    sources, targets = edges.long()
    keys = targets * n + sources
    sorted_keys, order = keys.sort()
    first = order[torch.searchsorted(sorted_keys, keys)]
    if weight is None:
        weight = (first == torch.arange(len(keys), device=keys.device)).to(dtype)
    return torch.zeros_like(weight).index_add(-1, first, weight) * (sources != targets)


def _is_simple(wiring: Wiring) -> bool:
    entries = len(wiring.pattern.columns)
    return wiring.slots is None or (
        len(wiring.slots) == entries and int(wiring.slots.max()) < entries
    )


def mirrors(edges: Tensor, n: int) -> Tensor:
    """Give the place of each edge's reverse, for an undirected network's sorted edges."""
    if torch.compiler.is_compiling() or transforming():
        return (edges[0] * n + edges[1]).argsort()
    return Wiring.of(edges, n).pattern.transpose[1]
