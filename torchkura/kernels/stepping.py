"""Take one tile of runs through many steps.

The work comes in rounds: the sums over other nodes, then one stage of the scheme. Several threads
may share a tile, each taking a part of the nodes in each round.
"""

import math
from typing import Any

import numpy as np

from torchkura.kernels import delayed, frozen_field, kicks, measurements, runge_kutta, team
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.delayed import Line
from torchkura.kernels.elementary import whole_turns
from torchkura.kernels.lanes import THETA, TURNS, Lanes, add, held_in
from torchkura.kernels.measurements import Measurements
from torchkura.kernels.products import multiply, one_of
from torchkura.kernels.reference import by_reference
from torchkura.kernels.rows import (
    OTHER_SIGNAL,
    SIGNAL,
    Rows,
    add_row,
    fill_signals,
    take_sum,
)
from torchkura.kernels.slices import Slices
from torchkura.kernels.vector import load, store

STRIP = 32  # vectors that go through all the passes of a stage while they are in the first cache


# The arrays of dense matrices, switching, noise, inertia, groups, harmonics and gradients.
_EXTRAS = {
    Slices: ("panels",),
    Lanes: ("held", "counters", "noise", "inertia", "inertia_tables", "inertia_tape", "kick_tape"),
    Measurements: ("labels", "group_weight", "harmonics", "checkpoints"),
}


def without_extras(*arguments: Any) -> tuple[Any, ...]:
    """Put None for the extras if all are empty. That build is compiled in half of the time."""
    if any(len(getattr(x, name)) for x in arguments for name in _EXTRAS[type(x)]):
        return arguments
    return tuple(x._replace(**dict.fromkeys(_EXTRAS[type(x)])) for x in arguments)


@lean_kernel
def advance(
    matrix: Slices,
    lanes: Lanes,
    kept: Measurements,
    frozen: bool | None,
    rows: Rows | None,
    line: Line | None,
    tables: np.ndarray,
    tape: np.ndarray,
    board: np.ndarray,
    stop: np.ndarray,
    member: int,
) -> None:
    """Take all the steps, as one member of a team. Another thread may set `stop[0]`.

    Numba leaves out whatever is None. The sine alone has no `rows`, and `frozen` tells whether its
    scheme is the frozen field. Any other model has rows and no `frozen`, and with delays a `line`.

    A team needs two sets of `tables`, to fill one while it reads the other. A thread that is alone
    may keep every round for `backward`: in as many sets, and with the sums on a `tape`.
    """
    lanes, kept = by_reference(lanes), by_reference(kept)
    parts, now = team.parts_of(board), 0
    while now <= len(lanes.steps) * len(lanes.stages) and not stop[0]:
        old, new = tables[(now - 1) % len(tables)], tables[now % len(tables)]
        for i in range(parts):
            part = (member + i) % parts
            if team.claim(board, part, now):
                if now > 0:
                    step = (now - 1) // len(lanes.stages)
                    if frozen is not None:
                        network = one_of(matrix, lanes.bounds, held_in(lanes, step))
                        multiply(network, part, old[0], lanes.sums, lanes.width)
                        _keep_sums(lanes, lanes.sums, tape, now - 1, 0)
                    if line is not None:
                        delayed.take_sums(line, rows, lanes, now - 1, old)
                    if rows is not None:
                        for row, sums in enumerate(rows.sums):
                            signals = (
                                old[rows.kinds[row, SIGNAL]],
                                old[rows.kinds[row, OTHER_SIGNAL]],
                            )
                            take_sum(rows, matrix, lanes, row, step, part, signals, 1, sums)
                            _keep_sums(lanes, sums, tape, now - 1, row)
                nodes = matrix.parts[part, 0], matrix.parts[part + 1, 0]
                _update(lanes, frozen, rows, line, kept, now, part, nodes, old, new)
                team.report(board)
        now = team.wait(board, parts, now)


@helper
def _keep_sums(lanes: Lanes, sums: np.ndarray, tape: np.ndarray, now: int, row: int) -> None:
    if len(tape):
        target = tape[now, row]
        for i in range(0, 2 * lanes.nodes * lanes.width, lanes.steps.shape[1]):
            store(target, i, load(sums, i))


@helper
def _update(
    lanes: Lanes,
    frozen: bool | None,
    rows: Rows | None,
    line: Line | None,
    kept: Measurements,
    now: int,
    part: int,
    own_nodes: tuple[int, int],
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    """Do the work of round `now` for the nodes of one part. Round 0 only begins the first step."""
    step, stage = divmod(now - 1, len(lanes.stages))
    step_ends, count = stage == len(lanes.stages) - 1, lanes.steps.shape[1]
    if now > 0 and step_ends and len(kept.z):
        measurements.turn_frame(lanes, kept, step, part)
    (first, end), strip = own_nodes, STRIP * count // lanes.width
    for start in range(first, end, strip):
        stop = min(start + strip, end)
        nodes, vectors = range(start, stop), range(start * lanes.width, stop * lanes.width, count)
        if now > 0:
            if frozen is not None:
                if frozen:
                    frozen_field.take_stage(lanes, step, vectors, new[0])
                else:
                    runge_kutta.take_stage(lanes, None, step, stage, vectors, old[0], new[0])
            if rows is not None:
                number = lanes.first * len(lanes.stages) + now - 1
                for row in range(len(rows.kinds)):
                    add_row(rows, lanes, row, number, vectors, old[0], rows.rate, None)
                runge_kutta.take_stage(lanes, rows.rate, step, stage, vectors, old[0], new[0])
            if step_ends:
                if len(lanes.counters):
                    kicks.after_drift(lanes, step, vectors, frozen)
                _end_step(lanes, kept, step, part, nodes, vectors)
        if step_ends and step + 1 < len(lanes.steps):
            if line is not None:
                delayed.remember(line, lanes, step + 1, vectors)
            if len(lanes.counters):
                kicks.before_drift(lanes, step + 1, nodes, vectors, frozen)
            _begin_step(lanes, frozen, step + 1, vectors, new[0])
        if rows is not None:
            fill_signals(rows, lanes, vectors, new)


@helper
def _begin_step(
    lanes: Lanes, frozen: bool | None, step: int, vectors: range, table: np.ndarray
) -> None:
    if frozen is not None:  # noqa: SIM102, as Numba leaves out only such a plain branch
        if frozen:
            frozen_field.begin(lanes, step, vectors, table)
            return
    runge_kutta.begin(lanes, lanes.work[THETA], 1, vectors, table)


@helper
def _end_step(
    lanes: Lanes, kept: Measurements, step: int, part: int, nodes: range, vectors: range
) -> None:
    """Wrap the phases, and take the measurements."""
    theta, turns = lanes.work[THETA], lanes.work[TURNS]
    for i in vectors:
        extra = whole_turns(load(theta, i))
        store(theta, i, load(theta, i) - (2 * math.pi) * extra)
        add(turns, i, extra)
    if len(kept.z):
        measurements.add_coherence(lanes, kept, step, part, vectors)
    if len(kept.labels):
        measurements.add_groups(lanes, kept, step, part, nodes)
    if len(kept.harmonics):
        measurements.add_harmonics(lanes, kept, step, part, vectors)
    if len(kept.slots) and kept.slots[step] >= 0:
        measurements.keep_phases(lanes, kept, step, nodes)
    if len(kept.checkpoints) and (step + 1) % kept.interval == 0 and step + 1 < len(lanes.steps):
        measurements.keep_checkpoint(lanes, kept, step + 1, nodes)
