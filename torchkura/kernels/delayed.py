"""The sums of the rows that read the past, by the method of `model.delay`.

Each node's history is one stretch of memory in the order of time, so a distant edge, which reads
nothing recent, is summed for several steps in one vector. Time is counted in steps.
"""

from typing import NamedTuple

import numpy as np

from torchkura.kernels import runge_kutta
from torchkura.kernels.compiler import helper, subroutine
from torchkura.kernels.delayed_sums import DelayedEdges, add_past, add_present
from torchkura.kernels.elementary import zeros_like
from torchkura.kernels.lanes import THETA, Lanes
from torchkura.kernels.rows import SIGNAL, Rows, fill_signals
from torchkura.kernels.vector import if_above, load, store

DISTANT = 16
"""Steps into the past: as many as a vector has lanes at most."""

SUMS = 4
"""The sums over the past, of one step each, from which a stage takes its own."""

EARLIEST = 1 - SUMS
"""The time of the first of them."""


class Line(NamedTuple):
    """The edges and the history of a tile. The delayed rows come first among its rows."""

    present: DelayedEdges
    recent: DelayedEdges
    distant: DelayedEdges
    depth: int
    """The steps of the history that matter."""
    slots: int
    history: np.ndarray
    """For each row its signal, flat `(N, slots, width, 2)`. It is moved back when it is full."""
    past_sums: np.ndarray
    """For each row, the last four in turn."""
    sum_shares: np.ndarray
    """Each stage's shares of them, newest first."""
    ahead: np.ndarray
    """The distant edges' sums for the next steps: two vectors for each node, and one to spare."""
    origin: int
    phases: np.ndarray
    """Those at the start of each step take turns in these rows, with the time 0 at `origin`."""
    tables: np.ndarray
    """Working space for all the signals."""


@helper
def remember(line: Line, lanes: Lanes, step: int, vectors: range) -> None:
    """Keep the phases before a step and before its noise, unless their run has finished."""
    row, dt = line.phases[(line.origin + step) % len(line.phases)], load(lanes.steps[step], 0)
    for i in vectors:
        store(row, i, if_above(dt, 0.0, load(lanes.work[THETA], i), load(row, i)))


@helper
def recall(line: Line, rows: Rows, lanes: Lanes, time: int) -> None:
    """Fill the line's tables with the signals at some time."""
    vectors = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1])
    phases = line.phases[(line.origin + time) % len(line.phases)]
    runge_kutta.begin(lanes, phases, 1, vectors, line.tables[0])
    fill_signals(rows, lanes, vectors, line.tables)


@helper
def take_sums(line: Line, rows: Rows, lanes: Lanes, number: int, tables: np.ndarray) -> None:
    """Fill the sums of a stage: those over the past at its time, and those over the present."""
    step, stage = divmod(number, len(lanes.stages))
    if stage == 0:
        for time in range(step if step else -line.depth, step + 1):
            recall(line, rows, lanes, time)
            for row in range(len(line.history)):
                push(line, lanes, row, line.tables[rows.kinds[row, SIGNAL]], time)
    shares = line.sum_shares[stage]
    for row in range(len(line.history)):
        sums, past = rows.sums[row], line.past_sums[row]
        a, b = past[step % SUMS], past[(step - 1) % SUMS]
        c, d = past[(step - 2) % SUMS], past[(step - 3) % SUMS]
        for i in range(0, 2 * lanes.nodes * lanes.width, lanes.steps.shape[1]):
            newer = shares[0] * load(a, i) + shares[1] * load(b, i)
            store(sums, i, newer + shares[2] * load(c, i) + shares[3] * load(d, i))
        add_sums_of_present(line, lanes, row, tables[rows.kinds[row, SIGNAL]], sums)


@helper
def add_sums_of_present(
    line: Line, lanes: Lanes, row: int, table: np.ndarray, sums: np.ndarray
) -> None:
    """Add what the edges with the shortest delays take from the stage's own table."""
    (pointers, places, factors), floats = line.present, 2 * lanes.width
    if len(places):
        add_present(pointers, places, factors[row], table, 0, floats, 0, sums, floats)


@subroutine
def push(line: Line, lanes: Lanes, row: int, table: np.ndarray, time: int) -> None:
    """Add a table to a row's history, and sum over the past for one step later."""
    floats, wide, history = 2 * lanes.width, 2 * lanes.steps.shape[1], line.history[row]
    room = line.slots - line.depth - DISTANT  # which leaves a vector beyond the newest slot
    slot = line.depth + (time % room if time > 0 else time)
    for node in range(lanes.nodes):
        start = node * line.slots * floats
        if time > 0 and slot == line.depth:
            _copy(lanes, history, start + room * floats, history, start, line.depth * floats)
        _copy(lanes, table, node * floats, history, start + slot * floats, floats)
    if time < EARLIEST:
        return

    origin, place = (slot + 1) * floats, (time - EARLIEST) * floats % wide
    ahead, sums = line.ahead[row], line.past_sums[row, time % SUMS]
    if place == 0:
        ahead[:] = 0
        _add_past(line, line.distant, row, origin, floats, ahead, wide)
    for node in range(lanes.nodes):
        _copy(lanes, ahead, node * wide + place, sums, node * floats, floats)
    store(sums, lanes.nodes * floats, zeros_like(load(sums, 0)))  # where the last copy spilled over
    _add_past(line, line.recent, row, origin, floats, sums, floats)


@subroutine
def _add_past(
    line: Line, edges: DelayedEdges, row: int, origin: int, floats: int, out: np.ndarray, count: int
) -> None:
    (pointers, places, factors), apart = edges, line.slots * floats
    if len(places):
        add_past(
            pointers, places, factors[row], line.history[row], origin, apart, floats, out, count
        )


@helper
def _copy(
    lanes: Lanes, source: np.ndarray, start: int, target: np.ndarray, place: int, count: int
) -> None:
    """Copy whole vectors. What goes past the `count` lands where later slots will be written."""
    for i in range(0, count, lanes.steps.shape[1]):
        store(target, place + i, load(source, start + i))
