"""Places for the nodes of a network in a picture."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from torchkura.base.arguments import Array
from torchkura.plot.canvas import as_numpy

_PIVOTS = 50  # nodes whose distances give the first layout
_MOST_REFINED, _REFINEMENTS = 1500, 100  # nodes; rounds


def layout(edges: sparse.sparray) -> np.ndarray:
    """Place the nodes so that their distances are about the numbers of edges between them."""
    from scipy.spatial.distance import cdist  # slow to import

    n = edges.shape[0]
    sources = np.arange(n) if n <= _MOST_REFINED else np.linspace(0, n - 1, _PIVOTS).astype(int)
    hops = shortest_path(abs(edges), directed=False, unweighted=True, indices=sources)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Classical scaling from a few nodes gives the outline, and stress majorization the details.
    squares = hops[:: max(len(hops) // _PIVOTS, 1)].T ** 2
    squares = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    left, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    places = left[:, :2] * np.sqrt(sizes[:2]) + np.random.default_rng(0).normal(0, 0.05, (n, 2))
    if n > _MOST_REFINED:
        return places
    np.fill_diagonal(hops, np.inf)
    weight = hops**-2.0
    inverse = np.linalg.inv(np.diag(weight.sum(1)) - weight + 1 / n)
    for _ in range(_REFINEMENTS):
        pull = 1 / (hops * cdist(places, places).clip(min=1e-9))
        places = inverse @ (pull.sum(1, keepdims=True) * places - pull @ places)
    return places


def places_of(edges: sparse.sparray, positions: Array) -> np.ndarray:
    """Give the caller's positions of the nodes, or else lay them out."""
    places = layout(edges) if positions is None else as_numpy("positions", positions)
    if places.shape != (edges.shape[0], 2):
        raise ValueError(f"positions must have shape ({edges.shape[0]}, 2), got {places.shape}")
    return places
