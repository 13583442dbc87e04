"""The rounds of `theory.resolved.drift`, for as many runs as a vector has lanes."""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import sincos, zeros_like
from torchkura.kernels.lanes import add
from torchkura.kernels.reference import by_reference
from torchkura.kernels.relaxation import TheoryGraph, take_sums
from torchkura.kernels.vector import (
    if_above,
    load,
    load_two,
    magnitude,
    square_root,
    store,
    store_two,
)

Z_REAL, Z_IMAGINARY, TURN, DRIVEN, ACHIEVED = range(5)
"""What the `history` holds for each round."""

_K, _DT, _LOWEST, _HIGHEST = range(4)  # the rows of `Drifting.per_run`


class Drifting(NamedTuple):
    """The last axis of each array is the lanes, but the complex ones are flat tables."""

    m: np.ndarray
    pull: np.ndarray
    frequency: np.ndarray
    locked: np.ndarray
    pulls: np.ndarray
    history: np.ndarray
    """`(rounds, 5, G)`. It and the two sums before it begin as zeros."""
    omega: np.ndarray
    followers: np.ndarray
    slowing: np.ndarray
    per_run: np.ndarray
    """k, dt, and the lowest and the highest frequency."""
    field: np.ndarray
    rotation: np.ndarray
    """Working space for a complex number at each node, and at each community."""


@lean_kernel
def take_rounds(
    graph: TheoryGraph,
    label: np.ndarray,
    share: np.ndarray,
    runs: Drifting,
    mixing: float,
    tiny: float,
) -> None:
    """Advance the runs in place. `share` is the weight of each community."""
    graph, runs = by_reference(graph), by_reference(runs)
    for number in range(len(runs.history)):
        record = runs.history[number]
        _take_field(graph, label, runs, record[DRIVEN])
        _turn_communities(share, runs, record)
        _respond(graph, label, runs, record, mixing, tiny)


@helper
def _take_field(graph: TheoryGraph, label: np.ndarray, runs: Drifting, excess: np.ndarray) -> None:
    k, count = load(runs.per_run[_K], 0), runs.per_run.shape[1]
    take_sums(graph, runs.m, runs.field, count)
    for node in range(len(label)):
        x, y = load_two(runs.field, 2 * count * node)
        x, y, (m_x, m_y) = k * x, k * y, load_two(runs.m, 2 * count * node)
        store_two(runs.field, 2 * count * node, x, y)
        add(excess, count * label[node], y * m_x - x * m_y + load(runs.pull, count * node))


@helper
def _turn_communities(share: np.ndarray, runs: Drifting, record: np.ndarray) -> None:
    """Turn each one's excess into its frequency, and into its turn in this round."""
    dt = load(runs.per_run[_DT], 0)
    lowest, highest = load(runs.per_run[_LOWEST], 0), load(runs.per_run[_HIGHEST], 0)
    count, mean_rate = runs.per_run.shape[1], zeros_like(dt)
    vectors = range(0, count * len(share), count)
    for i in vectors:
        driven = load(runs.frequency, i) + load(record[DRIVEN], i) / load(runs.followers, i)
        driven = if_above(driven, highest, highest, if_above(lowest, driven, lowest, driven))
        store(record[DRIVEN], i, driven)
    for i in vectors:
        achieved = zeros_like(dt)
        for j in vectors:
            achieved = achieved + load(runs.slowing, i * len(share) + j) * load(record[DRIVEN], j)
        rate = 1.5 * achieved - 0.5 * load(runs.frequency, i)
        mean_rate = mean_rate + share[i // count] * rate
        store(runs.frequency, i, achieved)
        store(record[ACHIEVED], i, achieved)
        store(record[TURN], i, rate)
    for i in vectors:
        turn = dt * (load(record[TURN], i) - mean_rate)
        sin, cos = sincos(turn)
        store(record[TURN], i, turn)
        store_two(runs.rotation, 2 * i, cos, sin)


@helper
def _respond(
    graph: TheoryGraph,
    label: np.ndarray,
    runs: Drifting,
    record: np.ndarray,
    mixing: float,
    tiny: float,
) -> None:
    count = runs.per_run.shape[1]
    for node in range(len(label)):
        i, own = count * node, count * label[node]
        (h_x, h_y), (m_x, m_y) = load_two(runs.field, 2 * i), load_two(runs.m, 2 * i)
        power, detuning = h_x * h_x + h_y * h_y, load(runs.omega, i) - load(runs.frequency, own)
        slipping, along = _slip(detuning, power)
        pull, scale = detuning - slipping, mixing / (power + tiny)
        x = (1 - mixing) * m_x + scale * (h_x * along - h_y * pull)
        y = (1 - mixing) * m_y + scale * (h_x * pull + h_y * along)
        cos, sin = load_two(runs.rotation, 2 * own)
        x, y = x * cos - y * sin, x * sin + y * cos
        store_two(runs.m, 2 * i, x, y)
        store(runs.pull, i, pull)
        add(runs.pulls, i, pull)
        add(runs.locked, i, if_above(along, 0.0, 1.0, 0.0))
        add(record[Z_REAL], own, graph.weight[node] * x)
        add(record[Z_IMAGINARY], own, graph.weight[node] * y)


@helper
def _slip(detuning: Any, power: Any) -> tuple[Any, Any]:
    excess = power - detuning * detuning
    root = square_root(magnitude(excess))
    along = if_above(excess, 0.0, root, 0.0)
    return if_above(detuning, 0.0, root - along, along - root), along
