"""The communities of one network, by the Louvain method of scikit-network."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from torchkura.base.memory import require_memory
from torchkura.linalg.matrix import Matrix

_BYTES = 150  # for each entry


class Communities(NamedTuple):
    """They are numbered from 0, in the order of falling weight."""

    label: np.ndarray
    """The community of each node."""
    links: np.ndarray
    """The weight between every two, `(G, G)`, with the two directions averaged."""
    pooled: float
    """The share of the weight in communities that had to be counted as one, which is the last."""


def ranks(weight: np.ndarray) -> np.ndarray:
    """Number some groups from 0, in the order of falling weight."""
    return np.argsort(np.argsort(-weight, kind="stable"))


def find_communities(matrix: Matrix, most: int, rng: np.random.Generator) -> Communities:
    """Split the nodes by the sizes of the weights, whatever their signs and directions."""
    from sknetwork.clustering import Louvain  # slow to import

    require_memory(f"finding communities among {matrix.nnz:,} entries of A", _BYTES * matrix.nnz)
    a = abs(matrix.sparse().to_scipy())
    a = (a + a.T) / 2
    label = np.zeros(matrix.n, int)
    if a.nnz:
        louvain = Louvain(
            shuffle_nodes=True,
            return_probs=False,
            return_aggregate=False,
            random_state=int(rng.integers(2**31)),
        )
        label = louvain.fit_predict(sparse.csr_matrix(a / a.max()))
    weight = np.bincount(label, a.sum(0))
    rank = ranks(weight)
    count = min(int(np.count_nonzero(weight)) + bool((weight == 0).any()), most)
    pooled = weight[rank >= most - 1].sum() / weight.sum() if np.count_nonzero(weight) > most else 0
    label = rank.clip(max=count - 1)[label]
    members = sparse.csr_array((np.ones(matrix.n), (label, np.arange(matrix.n))))
    return Communities(label, (members @ a @ members.T).toarray(), float(pooled))
