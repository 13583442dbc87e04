"""Measures of a network's shape that tell whether the theory applies. They run on the CPU."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from torchkura.linalg.circulant import CirculantMatrix
from torchkura.linalg.matrix import Matrix

SIZEABLE = 0.05
"""The share of the total weight from which a part of the network counts."""


def measure(matrix: Matrix) -> tuple[float, float, float, float]:
    """Give the effective degree, the components, the weight outside, and the communities."""
    if isinstance(matrix, CirculantMatrix):  # its modes are Fourier modes
        row = matrix.values.detach().abs().cpu().double().numpy()
        count = int(np.gcd.reduce([matrix.n, *np.flatnonzero(row)]))
        walk = np.fft.rfft(row[::count]).real[1:] / row.sum()
        return row.sum() ** 2 / (row @ row), count, 1 - 1 / count, walk.max(initial=0.0)
    a = abs(matrix.sparse().to_scipy())
    count, outside, core = components(a)
    return effective_degree(a), count, outside, community_strength(a[core][:, core])


def effective_degree(a: sparse.csr_array) -> float:
    """Give the mean degree; unequal weights count as the fewer equal ones that are as noisy."""
    strength, squares = a.sum(1), a.power(2).sum(1)
    driven = strength > 0
    return float(strength.sum() / (squares[driven] / strength[driven]).sum())


def components(a: sparse.csr_array) -> tuple[int, float, np.ndarray]:
    """Give the number of strong components, the weight outside the heaviest, and its nodes."""
    count, label = connected_components(a, connection="strong")
    weight = np.bincount(label, a.sum(0))
    return count, float(1 - weight.max() / weight.sum()), np.flatnonzero(label == weight.argmax())


def community_strength(a: sparse.csr_array) -> float:
    """Give the largest eigenvalue below 1 of the random walk whose mode cuts off a sizeable part.

    For two equal communities it is 1 − 2·(the share of edges between them).
    """
    a = a + a.T
    n, strength = a.shape[0], a.sum(1)
    if n < 4:
        return 0.0
    scale = sparse.diags_array(strength**-0.5)
    walk = scale @ a @ scale
    if n <= 200:
        values, vectors = np.linalg.eigh(walk.toarray())
    else:
        start = np.random.default_rng(0).random(n)
        try:
            values, vectors = eigsh(walk, 6, which="LA", v0=start, tol=1e-2, maxiter=300)
        except ArpackNoConvergence as partial:
            values, vectors = partial.eigenvalues, partial.eigenvectors
    # The share of the weight that a mode spreads over, by its participation ratio.
    spread = 1 / (vectors**4 / (strength / strength.sum())[:, None]).sum(0)
    stationary = np.abs(np.sqrt(strength / strength.sum()) @ vectors) > 0.9
    return float(values[(spread >= SIZEABLE) & ~stationary].max(initial=0.0))
