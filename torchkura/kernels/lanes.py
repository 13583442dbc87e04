"""How a tile of runs lies in memory.

A tile is `width` runs on one network. Its rows are flat, node by node, so a vector holds the same
run in every `width`-th lane. The sine and cosine of each phase lie side by side in a table.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import zeros_like
from torchkura.kernels.slices import spare_node
from torchkura.kernels.vector import (
    VECTOR_BYTES,
    if_above,
    load,
    load_pairs,
    magnitude,
    store,
    store_pairs,
)

# The rows of `Lanes.work`. A scheme uses its five rows from SCHEME on as it likes.
THETA, OMEGA, TURNS, WEIGHT, PHASOR_COS, PHASOR_SIN, NOISE, KICK, KICK_ANGLE, SCHEME = range(10)
ROWS = SCHEME + 5
VELOCITY = ROWS - 1  # with inertia, which only RK4 takes
HUB_SPIN, HUB_STEP = ROWS - 2, ROWS - 1  # with slowed hubs, which only Chebyshev has

# The rows of `Lanes.constants`.
K_COS, K_SIN, FAR = range(3)

_LINE_PAIR = 128  # bytes that the processor fetches together


class Lanes(NamedTuple):
    """The runs of a tile and the steps that they are to take."""

    nodes: int
    width: int
    first: int
    """The number of the first of the `steps`, among all those of the call."""
    slows_hubs: bool
    work: tuple[np.ndarray, ...]
    sums: np.ndarray
    """Σ_m A[n, m]·table[m], for the sine alone. Whoever reads a sum clears it."""
    bounds: np.ndarray
    """Where each matrix begins in a stack of them."""
    held: np.ndarray
    """The number of the network in each step of the call; empty unless it switches."""
    constants: np.ndarray
    """A vector each of k·cos(lag), k·sin(lag), and the |ω| beyond which a node turns freely."""
    steps: np.ndarray
    """A vector of step sizes for each step. A run that has finished idles with steps of 0."""
    stages: np.ndarray
    """The scheme's coefficients: for each stage, a vector of each."""
    counters: np.ndarray
    """The noise's counter for each run; empty without noise."""
    noise: np.ndarray
    """A row for each step of the call; empty unless the noise changes, and else it is in `work`."""
    inertia: np.ndarray
    """Tables `(sizes, 5, 4, row)` of `schemes.inertial`; empty without inertia. A row is one vector
    if the nodes are alike."""
    inertia_tables: np.ndarray
    """Which of them, for each step of the call."""
    inertia_tape: np.ndarray
    """`(steps, stages, 4, row)`: what the entries of those tables have multiplied."""
    kick_tape: np.ndarray
    """`(steps, 2, row)`: the kicks of noise. Both tapes are empty unless a gradient needs them."""


def workspace(rows: int, n: int, width: int, dtype: np.dtype) -> np.ndarray:
    """Give aligned rows of zeros for a tile, long enough for the spare node."""
    unit = _LINE_PAIR // dtype.itemsize
    return aligned((rows, unit * ((spare_node(n) + 1) * width // unit + 1)), dtype)


def aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Give zeros that begin where a pair of cache lines does."""
    if not (size := math.prod(shape)):
        return np.empty(shape, dtype)
    raw = np.zeros(size + _LINE_PAIR // dtype.itemsize, dtype)
    start = -raw.ctypes.data % _LINE_PAIR // dtype.itemsize
    return raw[start : start + size].reshape(shape)


def in_vectors(x: np.ndarray) -> np.ndarray:
    """Copy `(..., C)` into tiles `(T, ..., lanes)`. Lanes that are to spare repeat the last run."""
    count = VECTOR_BYTES // x.itemsize
    tiles = aligned((-(-x.shape[-1] // count), *x.shape[:-1], count), x.dtype)
    for first, tile in zip(range(0, x.shape[-1], count), tiles, strict=True):
        own = x[..., first : first + count]
        tile[..., : own.shape[-1]], tile[..., own.shape[-1] :] = own, own[..., -1:]
    return tiles


def from_vectors(tiles: np.ndarray, runs: int) -> np.ndarray:
    """Undo `in_vectors`."""
    return np.concatenate(tiles, -1)[..., :runs]


def is_row(array: np.ndarray, width: int) -> bool:
    """Tell whether all of an `(N, C)` array lies in memory just as a row of a tile does."""
    is_whole_vectors = array.nbytes % VECTOR_BYTES == 0
    return array.shape[1] == width and array.flags.c_contiguous and is_whole_vectors


def by_run(rows: np.ndarray, n: int, width: int) -> np.ndarray:
    """View some rows of a tile as `(rows, N, width)`."""
    return rows[:, : n * width].reshape(len(rows), n, width)


@lean_kernel
def gather(source: np.ndarray, columns: np.ndarray, row: np.ndarray) -> None:
    """Copy columns of an `(N, C)` array into a row of a tile."""
    width = np.uint64(len(columns))
    for node in range(np.uint64(len(source))):
        for run in range(width):
            row[node * width + run] = source[node, columns[run]]


@lean_kernel
def scatter(row: np.ndarray, width: int, columns: np.ndarray, target: np.ndarray) -> None:
    """Copy the first runs in a row of a tile into columns of an `(N, C)` array."""
    for node in range(np.uint64(len(target))):
        for run in range(np.uint64(len(columns))):
            target[node, columns[run]] = row[node * np.uint64(width) + run]


@helper
def held_in(lanes: Lanes, step: int) -> int:
    """Give the number of the network that holds in a step."""
    return lanes.held[lanes.first + step] if len(lanes.held) else 0


@helper
def unless_far(far: Any, omega: Any, value: Any) -> Any:
    """Give `value`, or 0 for a node that turns freely."""
    return if_above(magnitude(omega), far, 0.0, value)


@helper
def store_sin_cos(table: np.ndarray, i: int, far: Any, omega: Any, sin: Any, cos: Any) -> None:
    """Put the sines and cosines into the table for the next product."""
    store_pairs(table, 2 * i, unless_far(far, omega, sin), unless_far(far, omega, cos))


@helper
def coupling_of(lanes: Lanes) -> tuple[Any, Any]:
    """Give k·cos(lag) and k·sin(lag)."""
    return load(lanes.constants[K_COS], 0), load(lanes.constants[K_SIN], 0)


@helper
def far_of(lanes: Lanes) -> Any:
    """Give the |ω| beyond which a node turns freely."""
    return load(lanes.constants[FAR], 0)


@helper
def field(
    sums: np.ndarray, i: int, coupling: tuple[Any, Any], sin: Any, cos: Any
) -> tuple[Any, Any]:
    """Give k·Σ_m A[n, m]·e^(i(θ_m − φ − lag)) from the row sums, for φ of this sine and cosine."""
    (k_cos, k_sin), (sum_sin, sum_cos) = coupling, load_pairs(sums, 2 * i)
    along, across = sum_cos * cos + sum_sin * sin, sum_sin * cos - sum_cos * sin
    return k_cos * along + k_sin * across, k_cos * across - k_sin * along


@helper
def clear(sums: np.ndarray, i: int, like: Any) -> None:
    """Set one vector of pairs of sums to 0."""
    zero = zeros_like(like)
    store_pairs(sums, 2 * i, zero, zero)


@helper
def add(row: np.ndarray, i: int, value: Any) -> None:
    """Add to one vector of a row."""
    store(row, i, load(row, i) + value)
