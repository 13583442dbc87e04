"""Turn generated edges into networks."""

import numpy as np
import torch
from scipy import sparse

from torchkura.base.arguments import CPU
from torchkura.base.memory import require_memory
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.pattern import Pattern
from torchkura.network import Network, wrap


def require_room(nodes: float, edges: float) -> None:
    """Refuse to generate more than fits in memory."""
    require_memory(f"generating {edges:,.0f} edges", 32 * nodes + 80 * edges)


def from_neighbours(pointers: np.ndarray, neighbours: np.ndarray) -> SparseMatrix:
    """Give the 0/1 matrix of a simple graph from each node's neighbours, in any order."""
    n = len(pointers) - 1
    lists = sparse.csr_array((np.ones(len(neighbours), np.int8), neighbours, pointers), (n, n))
    lists.sort_indices()
    pattern = Pattern(torch.from_numpy(lists.indptr), torch.from_numpy(lists.indices), 1)
    return SparseMatrix(pattern, torch.ones(lists.nnz, dtype=torch.float64, device=CPU), True)


def from_pairs(n: int, a: np.ndarray, b: np.ndarray) -> SparseMatrix:
    """Give the 0/1 matrix of a simple graph from the two ends of each edge."""
    ends = (np.concatenate([a, b]), np.concatenate([b, a]))
    lists = sparse.csr_array((np.ones(2 * len(a), np.int8), ends), (n, n))
    return from_neighbours(lists.indptr, lists.indices)


def gather(matrices: list[SparseMatrix], batched: bool) -> Network:
    """Give one network, or the batch of them all."""
    return wrap(SparseMatrix.join(matrices) if len(matrices) > 1 else matrices[0], batched)
