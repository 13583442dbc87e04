"""Take one tile of runs through many steps, where edges have delays or lags of their own.

`model.delay` describes the method. Each node's history is one stretch of memory in the order of
time, so a distant edge, which reads nothing recent, is summed for several steps in one vector.
"""

from typing import NamedTuple

import numpy as np

from torchkura.kernels import kicks, measurements, runge_kutta
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.delayed_sums import Edges, add_past, add_present
from torchkura.kernels.lanes import Lanes
from torchkura.kernels.measurements import Measurements
from torchkura.kernels.stepping import end_step
from torchkura.kernels.vector import load, store

DISTANT = 16
"""Steps into the past: as many as a vector has lanes at most."""

_SUMS = 4


class Line(NamedTuple):
    """The edges and the history of a tile."""

    present: Edges
    recent: Edges
    distant: Edges
    depth: int
    """The rows of the history that matter; 0 without delays."""
    rows: np.ndarray
    """Flat `(N, slots, width, 2)`, which fills towards its end and is then moved back."""
    slots: int
    past_sums: np.ndarray
    """The last four, each like `Lanes.sums`, in turn."""
    sum_shares: np.ndarray
    """Each stage's shares of them, newest first."""
    ahead: np.ndarray
    """The distant edges' sums for the next steps: two vectors for each node, and one to spare."""
    history: np.ndarray
    """That of all the runs, `(L, B, N, 2, C)`, which is read first and written last."""
    block: int
    columns: np.ndarray
    """Of the run in each lane."""
    step_counts: np.ndarray
    """Of each run of the tile."""


@lean_kernel
def advance(
    line: Line, lanes: Lanes, kept: Measurements, table: np.ndarray, stop: np.ndarray
) -> None:
    """Take all the steps. Another thread may set `stop[0]`."""
    count, is_noisy = lanes.steps.shape[1], len(lanes.counters) > 0
    nodes, vectors = range(lanes.nodes), range(0, lanes.nodes * lanes.width, count)
    newest = line.depth - 1
    if line.depth:
        _load(line, lanes)
        for age in range(_SUMS - 1):
            _sum_past(line, lanes, newest - (_SUMS - 2) + age, age)
    for step in range(len(lanes.steps)):
        if stop[0]:
            return
        runge_kutta.begin(lanes, vectors, table)
        if line.depth:
            newest = _push(line, lanes, table, newest)
            _sum_past(line, lanes, newest, step + _SUMS - 1)
            _unload(line, lanes, newest, step + 1)
        if is_noisy:
            kicks.before_drift(lanes, step, nodes, vectors, False)
            runge_kutta.begin(lanes, vectors, table)
        for stage in range(len(lanes.stages)):
            _sum_field(line, lanes, table, step + _SUMS - 1, stage)
            runge_kutta.take_stage(lanes, None, step, stage, vectors, table, table)
        if is_noisy:
            kicks.after_drift(lanes, step, vectors, False)
        if len(kept.z):
            measurements.turn_frame(lanes, kept, step, 0)
        end_step(lanes, kept, step, 0, nodes, vectors)


@helper
def _sum_field(line: Line, lanes: Lanes, table: np.ndarray, turn: int, stage: int) -> None:
    """Fill the sums of a stage: those over the past at its time, and those over the present."""
    row, shares = 2 * lanes.width, line.sum_shares[stage]
    if line.depth:
        a, b = line.past_sums[turn % _SUMS], line.past_sums[(turn - 1) % _SUMS]
        c, d = line.past_sums[(turn - 2) % _SUMS], line.past_sums[(turn - 3) % _SUMS]
        for i in range(0, lanes.nodes * row, lanes.steps.shape[1]):
            newer = shares[0] * load(a, i) + shares[1] * load(b, i)
            store(lanes.sums, i, newer + shares[2] * load(c, i) + shares[3] * load(d, i))
    pointers, places, factors = line.present
    if len(places):
        add_present(pointers, places, factors, table, 0, row, 0, lanes.sums, row)


@lean_kernel
def _sum_past(line: Line, lanes: Lanes, newest: int, turn: int) -> None:
    """Sum over the past for one step after the row `newest`."""
    row, floats = 2 * lanes.width, 2 * lanes.steps.shape[1]
    origin, place = (newest + 1) * row, turn * row % floats
    if place == 0:
        line.ahead[:] = 0
        _add_past(line, line.distant, origin, row, line.ahead, floats)
    sums = line.past_sums[turn % _SUMS]
    for node in range(lanes.nodes):
        _copy(lanes, line.ahead, node * floats + place, sums, node * row, row)
    _add_past(line, line.recent, origin, row, sums, row)


@lean_kernel
def _add_past(
    line: Line, edges: Edges, origin: int, row: int, out: np.ndarray, floats: int
) -> None:
    pointers, places, factors = edges
    if len(places):
        add_past(pointers, places, factors, line.rows, origin, line.slots * row, row, out, floats)


@helper
def _push(line: Line, lanes: Lanes, table: np.ndarray, newest: int) -> int:
    """Add the table to the history, and give its row."""
    row = 2 * lanes.width
    if newest + DISTANT == line.slots:  # which leaves room for a vector beyond the newest row
        for node in range(lanes.nodes):
            start, oldest = node * line.slots * row, newest + 1 - line.depth
            _copy(lanes, line.rows, start + oldest * row, line.rows, start, line.depth * row)
        newest = line.depth - 1
    for node in range(lanes.nodes):
        _copy(lanes, table, node * row, line.rows, (node * line.slots + newest + 1) * row, row)
    return newest + 1


@helper
def _copy(
    lanes: Lanes, source: np.ndarray, start: int, target: np.ndarray, place: int, count: int
) -> None:
    """Copy whole vectors. What goes past the `count` lands where later rows will be written."""
    for i in range(0, count, lanes.steps.shape[1]):
        store(target, place + i, load(source, start + i))


@lean_kernel
def _load(line: Line, lanes: Lanes) -> None:
    for age in range(line.depth):
        for node in range(lanes.nodes):
            start = (node * line.slots + line.depth - 1 - age) * 2 * lanes.width
            for i in range(2 * lanes.width):
                line.rows[start + i] = line.history[
                    age, line.block, node, i & 1, line.columns[i >> 1]
                ]


@lean_kernel
def _unload(line: Line, lanes: Lanes, newest: int, taken: int) -> None:
    """Hand back the history of each run that takes no more steps after this one."""
    for run in range(len(line.step_counts)):
        if line.step_counts[run] == taken:
            for age in range(line.depth):
                for node in range(lanes.nodes):
                    start = ((node * line.slots + newest - age) * lanes.width + run) * 2
                    for part in range(2):
                        value = line.rows[start + part]
                        line.history[age, line.block, node, part, line.columns[run]] = value
