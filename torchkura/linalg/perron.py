"""The Perron root and vectors of non-negative matrices that are not symmetric.

Every answer is certified by the Collatz–Wielandt bounds min (Au/u) ≤ λ ≤ max (Au/u): a small
residual alone proves little when A is far from normal.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import splu
from torch import Tensor

from torchkura.linalg.krylov import TINY, Linear, norm
from torchkura.linalg.matrix import SparseMatrix

_POWER_STEPS = 200


def perron(
    matrix: SparseMatrix, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Give λ, the right and left unit vectors, and the relative width of the bounds on λ.

    Power iteration on the device settles well-mixed graphs. Periodic, reducible and slowly
    mixing ones go through SciPy, one strong component at a time.
    """
    steps = min(max_iter, _POWER_STEPS)
    right, value, gap = _power(matrix.__matmul__, matrix.row_sums(), tol, steps)
    left, _, left_gap = _power(matrix.transposed_product, matrix.column_sums(), tol, steps)
    gap = torch.maximum(gap, left_gap)
    for b in (~(gap.flatten() <= tol)).nonzero()[:, 0].tolist():
        found = _by_components(matrix.block(b).to_scipy(), tol, max_iter)
        for target, part in zip((value, right, left, gap), found, strict=True):
            target[b, :, 0] = torch.as_tensor(part, dtype=torch.float64, device=matrix.device)
    return value, right / norm(right), left / norm(left), gap


def _power(apply: Linear, u: Tensor, tol: float, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    for step in range(steps):
        u = u / u.amax(1, keepdim=True).clamp(min=TINY)
        image = apply(u)
        if step % 8 == 7 or step == steps - 1:
            ratio = image / u
            high = torch.where(u > 0, ratio, 0).amax(1, keepdim=True)
            low = torch.where(u > 0, ratio, torch.inf).amin(1, keepdim=True)
            gap = ((high - low) / high).abs()
            if bool((gap <= tol / 1000).all()):
                break
        u = image
    return u, (high + low) / 2, gap


def _by_components(
    a: sparse.csr_array, tol: float, max_iter: int
) -> tuple[float, np.ndarray, np.ndarray, float]:
    count, label = connected_components(a, connection="strong")
    entries = a.tocoo()
    inside = label[entries.row] == label[entries.col]
    if not inside.any():  # acyclic: nodes that drive nothing, and nodes that nothing drives
        return 0.0, 1.0 * (a.sum(0) == 0), 1.0 * (a.sum(1) == 0), 0.0
    bound = np.zeros(count)
    np.maximum.at(bound, label, np.bincount(entries.row, entries.data * inside, len(label)))
    order = np.argsort(label, kind="stable")
    members = np.split(order, np.cumsum(np.bincount(label))[:-1])
    value, gap, roots = 0.0, 0.0, {}
    for component in np.argsort(-bound):
        if bound[component] < value * (1 - tol):
            break
        nodes = members[component]
        root, vector, width = _irreducible(a[nodes][:, nodes], tol, max_iter)
        roots[component] = root, vector
        value, gap = max(value, root), max(gap, width)
    leading = [c for c, (root, _) in roots.items() if root >= value * (1 - tol)]
    right, left, flipped = np.zeros(len(label)), np.zeros(len(label)), a.T.tocsr()
    is_leading = np.isin(label, leading)
    for component in leading:
        nodes = members[component]
        _, covector, width = _irreducible(flipped[nodes][:, nodes], tol, max_iter)
        right += _extend(a, flipped, nodes, roots[component][1], value, is_leading)
        left += _extend(flipped, a, nodes, covector, value, is_leading)
        gap = max(gap, width)
    return value, right, left, gap


def _irreducible(a: sparse.csr_array, tol: float, max_iter: int) -> tuple[float, np.ndarray, float]:
    """Shifted power iteration, then Noda's inverse iteration, which keeps u positive."""
    u, identity = np.ones(a.shape[0]), sparse.eye_array(a.shape[0])
    for step in range(min(max_iter, 5 * _POWER_STEPS + 300)):
        image = a @ u
        ratio = image / u
        low, high = ratio.min(), ratio.max()
        inverse = step >= 5 * _POWER_STEPS
        if high - low <= tol * high / (10 if inverse else 1000):
            break
        if inverse:
            u = np.abs(splu((high * (1 + 1e-14) * identity - a).tocsc()).solve(u))
        else:
            u = image + image.sum() / u.sum() / 3 * u
        u = np.maximum(u / u.max(), TINY)
    return (low + high) / 2, u, (high - low) / high


def _extend(
    a: sparse.csr_array,
    flipped: sparse.csr_array,
    nodes: np.ndarray,
    vector: np.ndarray,
    value: float,
    is_leading: np.ndarray,
) -> np.ndarray:
    """Carry a component's eigenvector to the nodes it drives; zero if it drives an equal root."""
    whole = np.zeros(a.shape[0])
    reached = np.setdiff1d(breadth_first_order(flipped, nodes[0], return_predecessors=False), nodes)
    if is_leading[reached].any():
        return whole
    whole[nodes] = vector
    if len(reached):
        drive, among = a[reached] @ whole / value, a[reached][:, reached] / value
        tail = drive
        for _ in range(5 * _POWER_STEPS):
            tail, previous = drive + among @ tail, tail
            if np.array_equal(tail, previous):
                break
        else:
            tail = splu((sparse.eye_array(len(reached)) - among).tocsc()).solve(drive)
        whole[reached] = np.maximum(tail, 0)
    return whole
