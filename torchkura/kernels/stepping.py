"""Take one tile of runs through many steps.

The work comes in rounds: a product with A, then one stage of the scheme. Several threads may share
a tile, each taking a part of the nodes in each round.
"""

import math

import numpy as np

from torchkura.kernels import (
    dense,
    frozen_field,
    harmonics,
    kicks,
    measurements,
    runge_kutta,
    team,
    triads,
)
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import whole_turns
from torchkura.kernels.lanes import THETA, TURNS, Lanes
from torchkura.kernels.measurements import Measurements
from torchkura.kernels.row_sums import row_sums
from torchkura.kernels.slices import HEIGHT, Slices
from torchkura.kernels.terms import Terms
from torchkura.kernels.vector import load, store

_STRIP = 32  # vectors that go through all the passes of a stage while they are in the first cache


@lean_kernel
def advance(
    matrix: Slices,
    lanes: Lanes,
    terms: Terms | None,
    kept: Measurements,
    frozen: bool,
    tables: np.ndarray,
    tape: np.ndarray,
    board: np.ndarray,
    stop: np.ndarray,
    member: int,
) -> None:
    """Take all the steps, as one member of a team. Another thread may set `stop[0]`.

    Without `terms`, the kernel is compiled for the sine alone.
    A team needs two `tables`, to fill one while it reads the other. A thread that is alone may
    keep every round for `backward`: in as many tables, and with the sums on a `tape`.
    """
    parts, now = len(matrix.parts) - 1, 0
    while now <= len(lanes.steps) * len(lanes.stages) and not stop[0]:
        old, new = tables[(now - 1) % len(tables)], tables[now % len(tables)]
        for i in range(parts):
            part = (member + i) % parts
            if team.claim(board, part, now):
                first, end = matrix.parts[part, 0], matrix.parts[part + 1, 0]
                if now > 0:
                    if terms is None:
                        multiply(matrix, part, old, lanes.sums, lanes.width)
                    else:
                        _sum_for_terms(matrix, lanes, terms, now - 1, part, old)
                    if len(tape):
                        for j in range(0, 2 * lanes.nodes * lanes.width, lanes.steps.shape[1]):
                            store(tape[now - 1], j, load(lanes.sums, j))
                _update(lanes, terms, kept, frozen, now, part, first, end, old, new)
                team.report(board)
        now = team.wait(board, parts, now)


@helper
def multiply(a: Slices, part: int, table: np.ndarray, sums: np.ndarray, width: int) -> None:
    """Put the products of one part's rows with a table into `sums`, which must be clear."""
    if len(a.panels):
        dense.row_sums(a.panels, a.parts[part, 0], a.parts[part + 1, 0], table, sums, width)
        return
    first, end, entry = a.parts[part, 1], a.parts[part + 1, 1], a.parts[part, 2]
    rows, columns, weights = a.rows[HEIGHT * first :], a.columns[entry:], a.weights[entry:]
    row_sums(a.lengths[first:end], rows, columns, weights, table, sums, width)


@helper
def _sum_for_terms(
    matrix: Slices, lanes: Lanes, terms: Terms, now: int, part: int, table: np.ndarray
) -> None:
    """Take all the sums over other nodes for one part, from the tables of the round `now`."""
    higher = terms.harmonics
    for place in range(-1 if higher.has_first else 0, len(higher.orders)):
        own = table if place < 0 else higher.tables[now % len(higher.tables), place]
        multiply(matrix, part, own, lanes.sums if place < 0 else higher.sums[place], lanes.width)
    triads.take_sums(terms.triads, lanes, matrix.parts[part, 0], matrix.parts[part + 1, 0], table)


@lean_kernel
def _update(
    lanes: Lanes,
    terms: Terms | None,
    kept: Measurements,
    frozen: bool,
    now: int,
    part: int,
    first: int,
    end: int,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    """Do the work of round `now` for the nodes of one part. Round 0 only begins the first step."""
    step, stage = divmod(now - 1, len(lanes.stages))
    step_ends, count = stage == len(lanes.stages) - 1, lanes.steps.shape[1]
    if now > 0 and step_ends and len(kept.z):
        measurements.turn_frame(lanes, kept, step, part)
    strip = _STRIP * count // lanes.width
    for start in range(first, end, strip):
        stop = min(start + strip, end)
        nodes, vectors = range(start, stop), range(start * lanes.width, stop * lanes.width, count)
        if now > 0:
            if frozen:
                frozen_field.take_stage(lanes, step, vectors, new)
            else:
                runge_kutta.take_stage(lanes, terms, step, stage, vectors, old, new)
            if step_ends:
                if len(lanes.counters):
                    kicks.after_drift(lanes, step, vectors, frozen)
                end_step(lanes, kept, step, part, nodes, vectors)
        if step_ends and step + 1 < len(lanes.steps):
            if len(lanes.counters):
                kicks.before_drift(lanes, step + 1, nodes, vectors, frozen)
            if frozen:
                frozen_field.begin(lanes, step + 1, vectors, new)
            else:
                runge_kutta.begin(lanes, vectors, new)
        if terms is not None:
            harmonics.fill_tables(terms.harmonics, now, vectors, new)


@helper
def end_step(
    lanes: Lanes, kept: Measurements, step: int, part: int, nodes: range, vectors: range
) -> None:
    """Wrap the phases, and take the measurements."""
    theta, turns = lanes.work[THETA], lanes.work[TURNS]
    for i in vectors:
        extra = whole_turns(load(theta, i))
        store(theta, i, load(theta, i) - (2 * math.pi) * extra)
        store(turns, i, load(turns, i) + extra)
    if len(kept.z):
        measurements.add_coherence(lanes, kept, step, part, vectors)
    if len(kept.labels):
        measurements.add_groups(lanes, kept, step, part, nodes)
    if len(kept.harmonics):
        measurements.add_harmonics(lanes, kept, step, part, vectors)
    if len(kept.slots) and kept.slots[step] >= 0:
        measurements.keep_phases(lanes, kept, step, nodes)
