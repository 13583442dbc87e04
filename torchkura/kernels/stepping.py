"""Runge–Kutta steps for one tile of runs on one network, with no barrier and no allocation.

A tile is `width` runs. Its arrays are flat, node by node, so a vector holds the same run in every
`width`-th element, and the sines and cosines of one node fill one row of the table.
"""

import math
from typing import Any

import numpy as np

from torchkura.kernels.compiler import STRIDE, inline, kernel, random_bits
from torchkura.kernels.row_sums import row_sums
from torchkura.kernels.vector import (
    load,
    load_pairs,
    nearest,
    sinc_and_cos,
    store,
    store_pairs,
)


@inline
def _sincos(x: Any) -> tuple[Any, Any]:
    half_turns = x * (1 / math.pi)
    whole = nearest(half_turns)
    odd = whole - 2.0 * nearest(0.5 * whole)
    sign, y = 1.0 - 2.0 * odd * odd, math.pi * (half_turns - whole)
    sinc, cos = sinc_and_cos(y * y)
    return sign * y * sinc, sign * cos


@inline
def _wrap(x: Any) -> Any:
    return x - (2 * math.pi) * nearest(x * (0.5 / math.pi))


@kernel
def advance(
    lengths: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
    work: np.ndarray,
    lanes: np.ndarray,
    marks: np.ndarray,
    amplitude: np.ndarray,
    counters: np.ndarray,
    out: np.ndarray,
    where: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Step each run to its last mark by the 3/8 rule, which is torchdiffeq's "rk4".

    The first four arguments are `Slices`. `work` has ten rows: θ, ω and zeros, each long enough
    for the spare node. `lanes` holds a vector each of k·cos(lag), k·sin(lag)
    and dt. After `marks[s, j]` steps, run j's phases go to `out[s, :, where[j]]`. `amplitude` is
    √(D·dt), or empty without noise. Another thread may set `stop[0]`.
    """
    n, vector, width = out.shape[1], lanes.shape[1], marks.shape[1]
    theta, omega, a, b, angle, radius = work[0], work[1], work[2], work[3], work[4], work[5]
    table, field = work[6:8].reshape(-1), work[8:10].reshape(-1)
    size, dt, zero = n * width, lanes[2].copy(), load(field, 0)
    k_cos, k_sin, noisy = load(lanes[0], 0), load(lanes[1], 0), len(amplitude) > 0
    taken, total = np.zeros(width, np.int64), marks[-1].max()

    for step in range(total + 1):
        for j in range(len(where)):
            while taken[j] < len(marks) and marks[taken[j], j] == step:
                for node in range(n):
                    out[taken[j], node, where[j]] = theta[node * width + j]
                taken[j] += 1
        if step == total or stop[0]:
            return
        for j in range(vector):
            if step == marks[-1, j % width]:
                dt[j] = 0  # this run idles until the others finish
        if noisy:
            _draw(amplitude, counters, step, marks[-1], n, angle, radius)
        if noisy or step == 0:
            for i in range(0, size, vector):
                y = load(theta, i)
                if noisy:  # half of the noise comes before the drift, and half after
                    s, c = _sincos(load(angle, i))
                    y = y + c * load(radius, i)
                    store(theta, i, y)
                    store(radius, i, s * load(radius, i))
                s, c = _sincos(y)
                store_pairs(table, 2 * i, s, c)
        h = load(dt, 0)
        for stage in range(4):
            row_sums(lengths, rows, columns, weights, table, field, width)
            for i in range(0, size, vector):
                sum_s, sum_c = load_pairs(field, 2 * i)
                store_pairs(field, 2 * i, zero, zero)
                s, c = load_pairs(table, 2 * i)
                pull = k_cos * (sum_s * c - sum_c * s) - k_sin * (sum_c * c + sum_s * s)
                move, y = h * (load(omega, i) + pull), load(theta, i)
                if stage == 0:
                    store(a, i, move)
                    y = y + move * (1 / 3)
                elif stage == 1:
                    earlier = load(a, i)
                    store(a, i, earlier - move)
                    store(b, i, earlier + 3.0 * move)
                    y = y + (move - earlier * (1 / 3))
                elif stage == 2:
                    store(b, i, load(b, i) + 3.0 * move)
                    y = y + (load(a, i) + move)
                else:
                    y = y + 0.125 * (load(b, i) + move)
                    y = _wrap(y + load(radius, i) if noisy else y)
                    store(theta, i, y)
                s, c = _sincos(y)
                store_pairs(table, 2 * i, s, c)


@kernel
def _draw(
    amplitude: np.ndarray,
    counters: np.ndarray,
    step: int,
    last: np.ndarray,
    n: int,
    angle: np.ndarray,
    radius: np.ndarray,
) -> None:
    """Fill in the polar form of two Gaussian increments for each node of each run."""
    width, length, turn = len(counters), 0.0, 0.0
    for node in range(n):
        offset = np.uint64(step * n + node) * STRIDE
        for j in range(width):
            if j == 0 or counters[j] != counters[j - 1]:
                bits = random_bits(counters[j] + offset)
                length = math.sqrt(-2 * math.log(((bits >> np.uint64(32)) + 0.5) / 2.0**32))
                turn = (bits & np.uint64(0xFFFFFFFF)) * (2 * math.pi / 2.0**32)
            i = node * width + j
            angle[i], radius[i] = turn, length * amplitude[i] if step < last[j] else 0.0
