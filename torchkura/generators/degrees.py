"""Random degree sequences that a simple graph can have."""

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_float, as_integer
from torchkura.base.memory import require_memory
from torchkura.base.seeds import Seed, count_of, streams

_DRAWS = 1000


def uniform_degrees(
    n: int, low: int, high: int, *, realizations: int | None = None, seed: Seed = None
) -> Tensor:
    """Draw degrees uniformly, for `configuration_model`.

    Args:
        n: The number of nodes.
        low: The least degree.
        high: The largest degree, which is included.
        realizations: The size R of a batch of independent draws. By default there is one draw,
            without that axis.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.

    Returns:
        Whole numbers, `(N,)` or `(R, N)`.

    Example:
        >>> import torchkura as tk
        >>> tk.generators.uniform_degrees(4, 3, 3)
        tensor([3, 3, 3, 3])
    """
    n, low = as_integer("n", n, 2), as_integer("low", low)
    high = as_integer("high", high, low)
    if high >= n:
        raise ValueError(f"high must be at most n − 1 = {n - 1} in a simple graph, got {high}")
    return _draw(n, low, high, 0.0, realizations, seed)


def power_law_degrees(
    n: int,
    gamma: float,
    d_min: int,
    d_max: int,
    *,
    realizations: int | None = None,
    seed: Seed = None,
) -> Tensor:
    """Draw degrees with p(d) ∝ d^−γ, for `configuration_model`.

    Args:
        n: The number of nodes.
        gamma: The exponent γ.
        d_min: The least degree.
        d_max: The largest degree. No degree exceeds n − 1, whatever this is.
        realizations: The size R of a batch of independent draws. By default there is one draw,
            without that axis.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.

    Returns:
        Whole numbers, `(N,)` or `(R, N)`.

    Example:
        >>> import torchkura as tk
        >>> int(tk.generators.power_law_degrees(100, 3, 4, 20, seed=0).min())
        4
    """
    n, d_min = as_integer("n", n, 2), as_integer("d_min", d_min, 1)
    d_max = as_integer("d_max", d_max, d_min)
    if d_min >= n:
        raise ValueError(f"d_min must be at most n − 1 = {n - 1} in a simple graph, got {d_min}")
    gamma = as_float("gamma", gamma, sign="non-negative")
    return _draw(n, d_min, min(d_max, n - 1), gamma, realizations, seed)


def obstacle(degrees: np.ndarray) -> str | None:
    """Say why no simple graph has these degrees, or give None if one does."""
    n = len(degrees)
    if degrees.max() >= n:
        return f"the degree {degrees.max()} exceeds N − 1 = {n - 1}"
    if degrees.sum() % 2:
        return f"their sum, {degrees.sum()}, is odd"
    rising = np.sort(degrees)
    top = np.concatenate([[0], np.cumsum(rising[::-1])])
    k = np.arange(1, min(n, degrees.max() + 1) + 1)
    large = np.maximum(n - np.searchsorted(rising, k), k)
    failed = np.flatnonzero(top[k] > k * (large - 1) + top[-1] - top[large])
    if len(failed):
        return f"the {k[failed[0]]} largest cannot find enough neighbours (Erdős–Gallai)"
    return None


def _draw(
    n: int, low: int, high: int, gamma: float, realizations: int | None, seed: Seed
) -> Tensor:
    count = n * count_of(realizations)
    require_memory(f"drawing {count:,} degrees", 16 * (count + 2 * n))
    generators = streams(seed, "degrees", realizations)
    values = np.arange(low, high + 1)
    chance = (values / low) ** -gamma if gamma else np.ones(len(values))
    rows = []
    for rng in generators:
        for _ in range(_DRAWS):
            degrees = rng.choice(values, n, p=chance / chance.sum())
            if (reason := obstacle(degrees)) is None:
                break
        else:
            raise ValueError(
                f"no simple graph fits {_DRAWS} draws of {n} degrees in {low}…{high}: {reason}"
            )
        rows.append(degrees)
    return torch.from_numpy(rows[0] if realizations is None else np.stack(rows))
