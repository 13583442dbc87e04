"""Runge–Kutta steps for one tile of runs on one network.

A tile is `width` runs. Its arrays are flat, node by node, so a vector holds the same run in every
`width`-th element, and the sines and cosines of one node fill one row of a table. Several threads
may share a tile, each taking a part of the nodes in each round; a round is one Runge–Kutta stage.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels import team
from torchkura.kernels.compiler import STRIDE, inline, kernel, random_bits
from torchkura.kernels.row_sums import row_sums
from torchkura.kernels.slices import HEIGHT, Slices
from torchkura.kernels.vector import load, load_pairs, nearest, sinc_and_cos, store, store_pairs

THETA, OMEGA, _SLOPES, _SUM, _ANGLE, _RADIUS = range(6)
"""The rows of `State.work`."""


class State(NamedTuple):
    """A tile's inputs, working memory and outputs. Rows are long enough for the spare node."""

    work: np.ndarray
    """Six rows: θ, ω, two for the stages, and two for the noise."""
    tables: np.ndarray
    """The row sums, then a table; a team needs two, to fill one while it reads the other."""
    coupling: np.ndarray
    """A vector each of k·cos(lag) and k·sin(lag)."""
    dt: np.ndarray
    """A vector for each part."""
    amplitude: np.ndarray
    """√(D·dt), or empty without noise."""
    counters: np.ndarray
    marks: np.ndarray
    """After `marks[s, j]` steps, run j's phases go to `out[s, :, where[j]]`."""
    out: np.ndarray
    where: np.ndarray
    taken: np.ndarray
    """How many marks each part has passed in each run."""
    board: np.ndarray


@kernel
def advance(slices: Slices, state: State, stop: np.ndarray, member: int) -> None:
    """Step each run to its last mark, as one member of a team. Another thread may set `stop[0]`."""
    parts, now, last = len(slices.parts) - 1, 0, 4 * state.marks[-1].max()
    while now <= last and not stop[0]:
        for i in range(parts):
            part = (member + i) % parts
            if team.claim(state.board, part, now):
                first, end = slices.parts[part, 0], slices.parts[part + 1, 0]
                one, other = state.tables[1], state.tables[-1]
                old, new = (one, other) if now % 2 else (other, one)
                if now > 0:
                    _sum_rows(slices, part, old, state.tables[0], len(state.counters))
                    _stage(state, (now - 1) % 4, first, end, load(state.dt[part], 0), old, new)
                if now % 4 == 0:
                    _record(state, now // 4, first, end, part)
                    _begin_step(state, now // 4, first, end, new)
                team.report(state.board)
        now = team.wait(state.board, parts, now)


@inline
def _sum_rows(a: Slices, part: int, table: np.ndarray, sums: np.ndarray, width: int) -> None:
    first, end, entry = a.parts[part, 1], a.parts[part + 1, 1], a.parts[part, 2]
    rows, columns, weights = a.rows[HEIGHT * first :], a.columns[entry:], a.weights[entry:]
    row_sums(a.lengths[first:end], rows, columns, weights, table, sums, width)


@inline
def _stage(
    state: State, stage: int, first: int, end: int, dt: Any, old: np.ndarray, new: np.ndarray
) -> None:
    """Take one stage of the 3/8 rule, which is torchdiffeq's "rk4", and clear the row sums."""
    work, sums, width = state.work, state.tables[0], len(state.counters)
    theta, omega, a, b, kick = work[THETA], work[OMEGA], work[_SLOPES], work[_SUM], work[_RADIUS]
    k_cos, k_sin = load(state.coupling[0], 0), load(state.coupling[1], 0)
    noisy, zero = len(state.amplitude) > 0, 0.0 * dt
    for i in range(first * width, end * width, state.dt.shape[1]):
        sum_s, sum_c = load_pairs(sums, 2 * i)
        store_pairs(sums, 2 * i, zero, zero)
        s, c = load_pairs(old, 2 * i)
        pull = k_cos * (sum_s * c - sum_c * s) - k_sin * (sum_c * c + sum_s * s)
        move, y = dt * (load(omega, i) + pull), load(theta, i)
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
            y = _wrap(y + load(kick, i) if noisy else y)
            store(theta, i, y)
        s, c = _sincos(y)
        store_pairs(new, 2 * i, s, c)


@inline
def _record(state: State, step: int, first: int, end: int, part: int) -> None:
    """Copy out the runs that are at a mark. Past its last, a run idles with a step of 0."""
    marks, taken, theta = state.marks, state.taken[part], state.work[THETA]
    width = len(state.counters)
    for j, column in enumerate(state.where):
        while taken[j] < len(marks) and marks[taken[j], j] == step:
            out = state.out[taken[j]]
            for node in range(np.uint64(first), np.uint64(end)):
                out[node, np.uint64(column)] = theta[node * np.uint64(width) + np.uint64(j)]
            taken[j] += 1
    for j in range(width):
        if marks[-1, j] == step:
            for lane in range(j, state.dt.shape[1], width):
                state.dt[part, lane] = 0


@inline
def _begin_step(state: State, step: int, first: int, end: int, table: np.ndarray) -> None:
    """Add the half of the noise that comes before the drift, and keep the half that comes after."""
    theta, angle, radius = state.work[THETA], state.work[_ANGLE], state.work[_RADIUS]
    width, noisy = len(state.counters), len(state.amplitude) > 0
    if noisy:
        _draw(state, step, first, end)
    elif step > 0:
        return  # the last stage has filled the table
    for i in range(first * width, end * width, state.dt.shape[1]):
        y = load(theta, i)
        if noisy:
            s, c = _sincos(load(angle, i))
            y = y + c * load(radius, i)
            store(theta, i, y)
            store(radius, i, s * load(radius, i))
        s, c = _sincos(y)
        store_pairs(table, 2 * i, s, c)


@inline
def _draw(state: State, step: int, first: int, end: int) -> None:
    """Fill in the polar form of two Gaussian increments for each node of each run."""
    counters, amplitude, last = state.counters, state.amplitude, state.marks[-1]
    angle, radius = state.work[_ANGLE], state.work[_RADIUS]
    n, width, length, turn = state.out.shape[1], len(counters), 0.0, 0.0
    for node in range(first, end):
        offset = np.uint64(step * n + node) * STRIDE
        for j in range(width):
            if j == 0 or counters[j] != counters[j - 1]:
                bits = random_bits(counters[j] + offset)
                length = math.sqrt(-2 * math.log(((bits >> np.uint64(32)) + 0.5) / 2.0**32))
                turn = (bits & np.uint64(0xFFFFFFFF)) * (2 * math.pi / 2.0**32)
            i = node * width + j
            angle[i], radius[i] = turn, length * amplitude[i] if step < last[j] else 0.0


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
