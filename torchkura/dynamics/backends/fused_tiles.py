"""Copy arrays of all the runs into the rows and vectors of a tile, and add gradients back.

An array that is `(..., B, N, C)` may have the length 1 along any of those three axes.
"""

import math

import numpy as np

from torchkura.kernels import lanes
from torchkura.kernels.tiles import Tile


def as_vectors(values: np.ndarray, tile: Tile) -> np.ndarray:
    """Turn `(..., B, 1, C)` into a vector for each of the leading entries."""
    own = values[..., tile.block % values.shape[-3], 0, :]
    return own.take(tile.vector(values.dtype), -1, mode="clip")


def as_rows(values: np.ndarray, tile: Tile, n: int, spare: bool = True) -> np.ndarray:
    """Turn `(..., B, N, C)` into a row for each of them. Without `spare`, such lanes get zeros."""
    own = values[..., tile.block % values.shape[-3], :, :]
    rows = lanes.workspace(math.prod(own.shape[:-2]), n, tile.width, values.dtype)
    runs = tile.filled(tile.width) if spare else tile.runs
    own = own[..., runs % own.shape[-1]].reshape(len(rows), own.shape[-2], len(runs))
    lanes.by_run(rows, n, tile.width)[..., : len(runs)] = own
    return rows.reshape(*values.shape[:-3], rows.shape[-1])


def add_rows(total: np.ndarray, rows: np.ndarray, tile: Tile, n: int) -> None:
    """Add the gradient of such rows to that of the array from which they were copied."""
    own = rows[..., : n * tile.width].reshape(*rows.shape[:-1], n, tile.width)[
        ..., : len(tile.runs)
    ]
    target = total[..., tile.block % total.shape[-3], :, :]
    if target.shape[-2] == 1:
        own = own.sum(-2, keepdims=True)
    if target.shape[-1] == 1:
        target += own.sum(-1, keepdims=True)
    else:
        target[..., tile.runs] += own


def add_vectors(total: np.ndarray, vectors: np.ndarray, tile: Tile) -> None:
    """Do the same for vectors, which hold each run several times."""
    add_rows(total, vectors, tile, vectors.shape[-1] // tile.width)
