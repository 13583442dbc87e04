"""Random simple graphs with exactly the degrees asked for."""

from typing import Any

import numpy as np

from torchkura.base.arguments import Array, as_integer, as_real
from torchkura.base.seeds import Seed, count_of, streams
from torchkura.generators.assembly import from_neighbours, from_pairs, gather, require_room
from torchkura.generators.degrees import obstacle
from torchkura.linalg.matrix import SparseMatrix
from torchkura.network import Network

_SWEEPS = 10  # each tries two swaps for every edge
_BIT_MATRIX_NODES = 20_000
_SWAPS_PER_CALL = 2**21  # keeps Ctrl-C prompt


def configuration_model(
    degrees: Array, *, realizations: int | None = None, seed: Seed = None
) -> Network:
    """Draw a well-mixed simple graph with exactly the given degrees.

    Loops and repeated pairs are avoided by swapping edges. Erasing them, or keeping them as
    weights, would change λ on networks with hubs.

    Args:
        degrees: Whole numbers, `(N,)` or `(R, N)`.
        realizations: The size R of a batch of independent draws. By default there is one draw,
            without that axis.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.

    Returns:
        A `Network`, or a batch.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.configuration_model([3, 2, 2, 2, 1], seed=0).degree
        tensor([3., 2., 2., 2., 1.], dtype=torch.float64)
    """
    given = as_real("degrees", degrees).detach().cpu().numpy()
    if given.ndim not in (1, 2) or not given.size:
        raise ValueError(f"degrees must have shape (N,) or (R, N), got {given.shape}")
    if (given < 0).any() or (given != given.round()).any():
        raise ValueError("degrees must be non-negative integers, got negative or fractional ones")
    if given.ndim == 2:
        if realizations not in (None, len(given)):
            raise ValueError(f"realizations is {realizations}, but degrees has {len(given)} rows")
        realizations = len(given)
    rows = np.atleast_2d(given).astype(np.int64)
    for i, row in enumerate(rows):
        if reason := obstacle(row):
            which = f" (realization {i})" if given.ndim == 2 else ""
            raise ValueError(f"no simple graph has these degrees{which}: {reason}")
    count = count_of(realizations)
    require_room(count * rows.shape[1], count * rows.sum(1).mean() / 2)
    generators = streams(seed, "wiring", realizations)
    rows = np.broadcast_to(rows, (count, rows.shape[1]))
    matrices = [_wire(row, rng) for row, rng in zip(rows, generators, strict=True)]
    return gather(matrices, realizations is not None)


def regular(n: int, degree: int, *, realizations: int | None = None, seed: Seed = None) -> Network:
    """Draw a simple graph in which every node has the same degree.

    Args:
        n: The number of nodes.
        degree: The number of neighbours of each node.
        realizations: The size R of a batch of independent draws. By default there is one draw,
            without that axis.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.

    Returns:
        A `Network`, or a batch.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.regular(10, 4, seed=0).n_edges
        20
    """
    n, degree = as_integer("n", n, 2), as_integer("degree", degree, 1)
    require_room(n, n * min(degree, n) / 2)
    return configuration_model(np.full(n, degree), realizations=realizations, seed=seed)


def _wire(degrees: np.ndarray, rng: np.random.Generator) -> SparseMatrix:
    n = len(degrees)
    if degrees.sum() <= n * (n - 1) / 2:
        return from_neighbours(*_neighbours(degrees, rng))
    # Few swaps succeed in a dense graph, so shuffle the pairs that are not joined.
    pointers, strangers = _neighbours(n - 1 - degrees, rng)
    joined = np.triu(np.ones((n, n), bool), 1)
    joined[np.repeat(np.arange(n), np.diff(pointers)), strangers] = False
    a, b = joined.nonzero()
    return from_pairs(n, a, b)


def _neighbours(degrees: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    from torchkura.kernels import wiring

    n, stubs = len(degrees), int(degrees.sum())
    index: Any = np.int32 if stubs < 2**31 else np.int64
    pointers = np.concatenate([[0], np.cumsum(degrees)])
    owner, mate = np.repeat(np.arange(n, dtype=np.int32), degrees), np.empty(stubs, index)
    bits = np.zeros((0, 0), np.uint8)

    def swap(chosen: np.ndarray) -> None:
        for start in range(0, len(chosen), _SWAPS_PER_CALL):
            part, counter = chosen[start : start + _SWAPS_PER_CALL], rng.integers(2**63)
            wiring.swap_edges(pointers, mate, neighbour, bits, part, np.uint64(counter))

    # Pairing stubs at random is uniform when it makes no fault. Hubs a and b collide with a chance
    # of about d_a·d_b/stubs: the smaller that is, the less the repair needs mixing away.
    crowding = degrees.max() ** 2 / max(stubs, 1)
    if stubs > 10_000 and degrees.max() < n / 10 and (degrees @ degrees / stubs) ** 2 < stubs / 50:
        left, right = rng.permutation(np.arange(stubs, dtype=index)).reshape(2, -1)
        mate[left], mate[right] = right, left
        neighbour, suspects = owner[mate], np.arange(n, dtype=np.int32)
        while len(faulty := wiring.faulty_stubs(pointers, neighbour, suspects)):
            suspects = np.unique(owner[faulty])
            swap(faulty.astype(index))
        sweeps = 0 if crowding < 0.01 else 2
    else:
        order = np.argsort(degrees, kind="stable")
        wiring.havel_hakimi(pointers.copy(), order, degrees[order], mate)
        neighbour, sweeps = owner[mate], max(_SWEEPS, 2000 // max(stubs, 1))
    if sweeps and n <= _BIT_MATRIX_NODES:
        bits = np.zeros((n, n // 8 + 1), np.uint8)
        wiring.set_bits(owner, neighbour, bits)
    for _ in range(sweeps):
        swap(np.arange(stubs, dtype=index))
    return pointers, neighbour
