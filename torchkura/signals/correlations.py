"""Functional connectivity, how it changes over time, and the distance between two such changes."""

import math

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_integer, as_real
from torchkura.base.memory import require_memory
from torchkura.signals.checks import as_signal, require_variation

_FEWEST_SAMPLES = 3  # with two, every correlation is ±1
_FLAT = 1e-12  # correlations that differ by less have no pattern
_POINTS_PER_SMOOTHING, _MOST_POINTS = 4, 1024  # at which smoothed distributions are compared


def connectivity(x: Array) -> Tensor:
    """Give the functional connectivity: Pearson's correlation between each two regions.

    Args:
        x: A signal `(T, ..., N)`, with time along the first axis.

    Returns:
        The correlations, `(..., N, N)`.

    Example:
        >>> import torchkura as tk
        >>> tk.signals.connectivity([[1, 0], [2, 4], [3, 2]])
        tensor([[1.0000, 0.5000],
                [0.5000, 1.0000]], dtype=torch.float64)
    """
    x = _as_regions(x)
    require_variation("x", x, "it correlates with nothing")
    _require_room("the connectivity", x, x.shape[-1] ** 2)
    return _pearson(x.double()).to(x.dtype)


def dynamic_connectivity(x: Array, window: int, step: int) -> Tensor:
    """Give the functional connectivity dynamics: how alike the connectivity of two windows is.

    Entry (i, j) is Pearson's correlation between the upper triangles of the `connectivity` in the
    windows i and j. Window i begins at sample i·step.

    Args:
        x: A signal `(T, ..., N)` of at least three regions.
        window: The length of a window, in samples. 30 s is usual.
        step: The samples from the start of one window to that of the next. 5 s is usual.

    Returns:
        The correlations `(..., W, W)`, where W = (T − window) // step + 1.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> tk.signals.dynamic_connectivity(torch.randn(100, 5), window=40, step=20).shape
        torch.Size([4, 4])
    """
    x, step = _as_regions(x), as_integer("step", step, 1)
    window, n = as_integer("window", window, _FEWEST_SAMPLES), x.shape[-1]
    if window > len(x):
        raise ValueError(f"the window has {window} samples, and the recording only {len(x)}")
    if n < 3:
        raise ValueError(f"dynamic connectivity needs at least three regions, got {n}")
    starts = range(0, len(x) - window + 1, step)
    _require_room("the dynamic connectivity", x, len(starts) * (n**2 + len(starts)))
    patterns = []
    for start in starts:
        own = x[start : start + window]
        require_variation(f"the window from sample {start}", own, "it correlates with nothing")
        patterns.append(upper_triangle(_pearson(own.double())))
    by_pair = torch.stack(patterns, -1).movedim(-2, 0)
    if bool((by_pair.detach().std(0) < _FLAT).any()):
        raise ValueError(
            "in some window all pairs of regions correlate equally, as when all are in step, so "
            "there is no pattern to compare with the other windows"
        )
    return _pearson(by_pair).to(x.dtype)


def ks_distance(a: Array, b: Array, *, smoothing: float = 0.0) -> Tensor:
    """Give the Kolmogorov–Smirnov distance between the values of two dynamic connectivities.

    That is the largest difference between their cumulative distributions, from 0 to 1.

    Args:
        a: Symmetric matrices `(..., W, W)`, of which the upper triangle counts, or samples
            `(..., S)`.
        b: The same, of any size. The leading axes of the two must broadcast.
        smoothing: The exact distance moves in steps, and so has no gradient. If this is positive,
            each value is spread over about that width, and the distance is differentiable.

    Returns:
        The distance, with the leading axes.

    Example:
        >>> import torchkura as tk
        >>> float(tk.signals.ks_distance([0.1, 0.2, 0.3, 0.4], [0.35, 0.5]))
        0.75
    """
    first, second = _values_of("a", a), _values_of("b", b)
    smoothing = as_float("smoothing", smoothing, sign="non-negative")
    try:
        shape = torch.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"a and b must agree in their leading axes, got {tuple(first.shape[:-1])} and "
            f"{tuple(second.shape[:-1])}"
        ) from None
    dtype, values = (
        torch.result_type(first, second),
        math.prod(shape) * (first.shape[-1] + second.shape[-1]),
    )
    what = f"the distance between {values:,} values"
    require_memory(what, 48 * values, first.device)
    samples = [x.to(first.device, torch.float64).expand(*shape, -1) for x in (first, second)]
    points = torch.cat(samples, -1).detach()
    if smoothing:
        low, high = points.aminmax(dim=-1, keepdim=True)
        count = min(int(_POINTS_PER_SMOOTHING * (high - low).max() / smoothing) + 2, _MOST_POINTS)
        require_memory(f"{what}, with smoothing,", 16 * count * values, first.device)
        points = low + (high - low) * torch.linspace(0, 1, count, device=low.device)
        gaps = (points[..., None] - x[..., None, :] for x in samples)
        below = [(gap / smoothing).sigmoid().mean(-1) for gap in gaps]
    else:
        rising = (x.detach().contiguous().sort().values for x in samples)
        below = [torch.searchsorted(x, points, right=True).double() / x.shape[-1] for x in rising]
    return (below[0] - below[1]).abs().amax(-1).to(dtype)


def upper_triangle(matrix: Tensor) -> Tensor:
    """Give the entries above the diagonal of `(..., N, N)`, along one last axis."""
    rows, columns = torch.triu_indices(matrix.shape[-2], matrix.shape[-1], 1, device=matrix.device)
    return matrix[..., rows, columns]


def _values_of(name: str, given: Array) -> Tensor:
    x = as_real(name, given)
    if x.ndim > 1 and x.shape[-1] == x.shape[-2] and torch.allclose(x, x.mT, atol=1e-6):
        x = upper_triangle(x)
    if not x.ndim or not x.shape[-1]:
        raise ValueError(f"{name} has no values to compare; a matrix needs at least two windows")
    return x


def _as_regions(given: Array) -> Tensor:
    x = as_signal("x", given)
    if x.ndim < 2 or len(x) < _FEWEST_SAMPLES:
        raise ValueError(
            f"x must have shape (T, ..., N) with at least {_FEWEST_SAMPLES} samples, got "
            f"{tuple(x.shape)}"
        )
    return x


def _require_room(what: str, x: Tensor, values_each: int) -> None:
    size = 16 * x[0, ..., 0].numel() * values_each
    require_memory(f"{what} of {x.shape[-1]:,} regions along the last axis", size, x.device)


def _pearson(x: Tensor) -> Tensor:
    """Correlate the series `(T, ..., N)` with each other."""
    x = x - x.mean(0)
    x = x / x.detach().abs().amax(0)  # so that no square is too small or too large
    x = (x / torch.linalg.vector_norm(x, dim=0)).movedim(0, -1)
    product = x @ x.mT
    return ((product + product.mT) / 2).clamp(-1, 1)
