"""The two classic random graphs."""

import numpy as np

from torchkura.base.arguments import as_float, as_integer
from torchkura.base.seeds import Seed, count_of, streams
from torchkura.generators.assembly import from_pairs, gather, require_room
from torchkura.network import Network


def erdos_renyi(
    n: int, mean_degree: float, *, realizations: int | None = None, seed: Seed = None
) -> Network:
    """Join each pair independently, with probability mean_degree/(n − 1).

    Args:
        n: The number of nodes.
        mean_degree: The expected number of neighbours of a node.
        realizations: The size R of a batch of independent draws. By default there is one draw,
            without that axis.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.

    Returns:
        A `Network`, or a batch.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.erdos_renyi(100, 10, realizations=3, seed=0).degree.shape
        torch.Size([3, 100])
    """
    n, mean_degree = as_integer("n", n, 2), as_float("mean_degree", mean_degree, sign="positive")
    if mean_degree > n - 1:
        raise ValueError(f"mean_degree must be at most n − 1 = {n - 1}, got {mean_degree:g}")
    require_room(nodes := n * count_of(realizations), nodes * mean_degree / 2)
    generators = streams(seed, "erdos_renyi", realizations)
    pairs, matrices = n * (n - 1) // 2, []
    first_pair = np.arange(n) * np.arange(-1, n - 1) // 2  # of node a, among the pairs b < a
    for rng in generators:
        count = rng.binomial(pairs, mean_degree / (n - 1))
        chosen = np.sort(rng.choice(pairs, count, replace=False, shuffle=False))
        a = np.searchsorted(first_pair, chosen, "right") - 1
        matrices.append(from_pairs(n, a, chosen - first_pair[a]))
    return gather(matrices, realizations is not None)


def barabasi_albert(
    n: int, m: int, *, realizations: int | None = None, seed: Seed = None
) -> Network:
    """Grow a network with hubs, by preferential attachment from a star on m + 1 nodes.

    Args:
        n: The number of nodes.
        m: How many nodes each new one joins. They are chosen in proportion to their degrees.
        realizations: The size R of a batch of independent draws. By default there is one draw,
            without that axis.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.

    Returns:
        A `Network`, or a batch.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.barabasi_albert(100, 2, seed=0).n_edges
        196
    """
    from torchkura.kernels.wiring import preferential_attachment

    m = as_integer("m", m, 1)
    n = as_integer("n", n, m + 1)
    require_room(nodes := n * count_of(realizations), nodes * m)
    generators = streams(seed, "barabasi_albert", realizations)
    grown = (preferential_attachment(n, m, np.uint64(rng.integers(2**63))) for rng in generators)
    return gather(
        [from_pairs(n, ends[::2], ends[1::2]) for ends in grown], realizations is not None
    )
