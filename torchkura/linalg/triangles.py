"""The closed triangles of a graph."""

import torch
from torch import Tensor

from torchkura.base.memory import require_memory
from torchkura.linalg.pattern import Pattern, entries_in_rows

_PATHS_AT_A_TIME = 2**22
_TRIANGLE_BYTES = 100  # while they are gathered and sorted


def triangles_of(pattern: Pattern) -> Tensor:
    """List each three nodes that are all joined, in either direction, as rising rows `(T, 3)`.

    Each edge is pointed at the end with more neighbours. Even a hub then starts few paths of two
    edges, and each triangle is found once, as such a path whose ends are joined.
    """
    n, rows, columns = pattern.n, pattern.rows.long(), pattern.columns.long()
    pairs = (torch.minimum(rows, columns) * n + torch.maximum(rows, columns)).unique()
    ends = torch.stack([pairs // n, pairs % n])
    by_degree = ends.flatten().bincount(minlength=n).argsort(stable=True)
    low, high = by_degree.argsort()[ends].sort(0).values
    keys = (low * n + high).sort().values
    low, high = keys // n, keys % n

    pointers = torch.searchsorted(low, torch.arange(n + 1, device=low.device))
    onward = pointers.diff()[high]  # the paths that begin with each edge
    sizes = (onward.cumsum(0) // _PATHS_AT_A_TIME).unique_consecutive(return_counts=True)[1]
    found, total = [], 0
    for edges in torch.arange(len(keys), device=low.device).split(sizes.tolist()):
        which, second = entries_in_rows(pointers, high[edges])
        first, third = edges[which], high[second]
        closing = low[first] * n + third
        is_closed = keys[torch.searchsorted(keys, closing).clamp(max=len(keys) - 1)] == closing
        found.append(torch.stack([low[first], high[first], third], 1)[is_closed])
        total += len(found[-1])
        require_memory(f"listing over {total:,} triangles", _TRIANGLE_BYTES * total, low.device)
    return in_rising_order(by_degree[torch.cat(found)])


def in_rising_order(triangles: Tensor) -> Tensor:
    """Sort the nodes of each triangle, and then the triangles."""
    rows = triangles.sort(1).values
    for column in (2, 1, 0):
        rows = rows[rows[:, column].argsort(stable=True)]
    return rows
