"""The edges that a file lists, before any rule is applied to them."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy import sparse

from torchkura.io.source import Source
from torchkura.network.lines import ListedLines


@dataclass
class Listing:
    """Edges as a file lists them: `tail[i]` drives `head[i]`."""

    n: int
    tail: np.ndarray
    head: np.ndarray
    weight: np.ndarray | None
    labels: Sequence[Hashable] | None
    directed: bool | None
    """What the file declares, if anything. A matrix stands as it is, so it declares True."""
    is_matrix: bool = False
    unordered: bool = False
    """Whether the two ends of an edge come in no particular order."""
    mutual: np.ndarray | None = None
    """Which edges go both ways, among others that do not."""
    precision: torch.dtype = torch.float64
    """In which a matrix was stored."""
    names: np.ndarray | None = None
    """Those of the edges themselves."""
    circuits: ListedLines | None = None
    """The branches of a grid, which have been added up to these edges."""

    @classmethod
    def of_matrix(
        cls, source: Source, a: Any, labels: Sequence[Hashable] | None = None
    ) -> "Listing":
        """List the entries of a dense or sparse square matrix."""
        if a.ndim != 2 or a.shape[0] != a.shape[1]:
            raise source.error(f"an adjacency matrix must be square, and this has shape {a.shape}")
        if a.dtype.kind not in "biuf":
            raise source.error(
                f"an adjacency matrix must hold real numbers, and this has {a.dtype}"
            )
        source.check_size(a.shape[0])
        if hasattr(a, "check_format"):
            a.check_format()  # SciPy trusts stored indices, and a damaged one would crash it
        precision = torch.float32 if a.dtype == np.float32 else torch.float64
        a = sparse.coo_array(a.astype(float))
        a.eliminate_zeros()
        return cls(a.shape[0], a.col, a.row, a.data, labels, True, True, precision=precision)

    def mark_mutual(self, mutual: np.ndarray) -> None:
        """Settle the direction of a file that marks each edge."""
        self.directed = not mutual.all()
        self.mutual = mutual if self.directed and mutual.any() else None

    def select(self, edges: np.ndarray) -> "Listing":
        """Give some of the edges, between the same nodes."""
        arrays = {x: getattr(self, x) for x in ("tail", "head", "weight", "mutual", "names")}
        return replace(self, **{name: x[edges] for name, x in arrays.items() if x is not None})

    def has_pair_both_ways(self) -> bool:
        """Tell whether some edge between two nodes is also listed the other way round."""
        forth, back = self.tail * self.n + self.head, self.head * self.n + self.tail
        return bool(np.isin(forth[forth != back], back).any())


Listings: TypeAlias = Listing | list[Listing]
"""One network, or a batch."""
