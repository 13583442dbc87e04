"""The parts of a graph. They are found on the CPU."""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchkura.linalg.circulant import CirculantMatrix
from torchkura.linalg.matrix import Matrix


def main_component(matrix: Matrix) -> Tensor:
    """Tell which nodes are joined, in either direction, to the heaviest part: `(B, N, 1)`."""
    found = []
    for index in range(matrix.blocks):
        block = matrix.block(index)
        label = _weak_labels(block)
        weight = block.magnitudes().column_sums().detach().cpu().numpy().ravel()
        found.append(label == np.bincount(label, weight).argmax())
    return torch.from_numpy(np.stack(found))[..., None].to(matrix.device)


def roots(matrix: Matrix) -> np.ndarray:
    """Number the strong components of one matrix that nothing else drives. Other nodes get −1."""
    if isinstance(matrix, CirculantMatrix) or matrix.symmetric:
        return _weak_labels(matrix)
    a = matrix.sparse().to_scipy()
    count, label = connected_components(a, connection="strong")
    driven, driver = (label[nodes] for nodes in sparse.coo_array(a).coords)
    is_root = np.ones(count, bool)
    is_root[driven[driven != driver]] = False
    return np.where(is_root, is_root.cumsum() - 1, -1)[label]


def _weak_labels(matrix: Matrix) -> np.ndarray:
    if isinstance(matrix, CirculantMatrix):
        shifts = np.flatnonzero(matrix.values.detach().cpu().numpy())
        return np.arange(matrix.n) % np.gcd.reduce([matrix.n, *shifts])
    return connected_components(matrix.sparse().to_scipy(), connection="weak")[1]
