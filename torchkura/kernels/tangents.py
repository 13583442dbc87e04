"""Take one tile of runs through many steps, each lane with a tangent vector beside its phases."""

import numpy as np

from torchkura.kernels import kicks, runge_kutta
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import wrapped, zeros_like
from torchkura.kernels.lanes import KICK, KICK_ANGLE, NOISE, THETA, Lanes
from torchkura.kernels.reference import by_reference
from torchkura.kernels.rows import (
    KIND,
    OTHER_SIGNAL,
    SIGNAL,
    TRIANGLES,
    Rows,
    add_row,
    evaluate,
    fill_signals,
    series_at,
    take_sum,
)
from torchkura.kernels.slices import Slices
from torchkura.kernels.vector import load, load_pairs, store, store_pairs

_AT_STAGE, _RATE, _SLOPES = NOISE, KICK, KICK_ANGLE  # of the tangents, which have no noise


@lean_kernel
def advance(
    stack: Slices,
    lanes: Lanes,
    rows: Rows,
    tangents: Lanes,
    tables: np.ndarray,
    moved: np.ndarray,
    stop: np.ndarray,
) -> None:
    """Take all the steps. `moved` is a spare table, for the change of a signal."""
    lanes, rows, tangents = by_reference(lanes), by_reference(rows), by_reference(tangents)
    vectors, theta = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1]), lanes.work[THETA]
    at_stage, rate, slopes = tangents.work[_AT_STAGE], tangents.work[_RATE], tangents.work[_SLOPES]
    for i in vectors:
        store(at_stage, i, load(tangents.work[THETA], i))
    for step in range(len(lanes.steps)):
        if stop[0]:
            return
        if len(lanes.counters):
            kicks.before_drift(lanes, step, range(lanes.nodes), vectors, None)
        runge_kutta.begin(lanes, theta, 1, vectors, tables[0])
        for stage in range(len(lanes.stages)):
            fill_signals(rows, lanes, vectors, tables)
            for row in range(len(rows.kinds)):
                number = step * len(lanes.stages) + stage
                _add_row(stack, lanes, rows, tangents, row, number, vectors, tables, moved)
            own = runge_kutta.stage_at(tangents, step, stage)
            for i in vectors:
                change = load(rate, i) + load(slopes, i) * load(at_stage, i)
                store(at_stage, i, runge_kutta.next_state(tangents, own, i, change))
                store(rate, i, zeros_like(change))
                store(slopes, i, zeros_like(change))
            runge_kutta.take_stage(lanes, rows.rate, step, stage, vectors, tables[0], tables[0])
        if len(lanes.counters):
            kicks.after_drift(lanes, step, vectors, None)
        for i in vectors:
            store(theta, i, wrapped(load(theta, i)))


@helper
def _add_row(
    stack: Slices,
    lanes: Lanes,
    rows: Rows,
    tangents: Lanes,
    row: int,
    stage: int,
    vectors: range,
    tables: np.ndarray,
    moved: np.ndarray,
) -> None:
    """Add a row to the rate, and its change to that of the tangents, by the product rule.

    The row is linear in each of its signals. So it is taken once as it is, with the slope of its
    response, and then once with the change of each signal in the place of that signal.
    """
    z, sums = tables[0], rows.sums[row:]
    at_stage, kind = tangents.work[_AT_STAGE], rows.kinds[row]
    for changed in range(-1, (len(sums) > 0) + (kind[KIND] == TRIANGLES)):
        signals = tables[kind[SIGNAL]], tables[kind[OTHER_SIGNAL]]
        if changed >= 0:
            series = series_at(rows, lanes, len(rows.kinds) + kind[SIGNAL + changed], 0)
            for i in vectors:
                (sin, cos), vector = load_pairs(z, 2 * i), load(at_stage, i)
                _, _, slope_sin, slope_cos = evaluate(rows, series, sin, cos)
                store_pairs(moved, 2 * i, slope_sin * vector, slope_cos * vector)
            signals = moved, tables[kind[OTHER_SIGNAL - changed]]
        if len(sums):
            take_sum(rows, stack, lanes, row, stage // len(lanes.stages), 0, signals, 1, sums[0])
        if changed < 0:
            add_row(rows, lanes, row, stage, vectors, z, rows.rate, tangents.work[_SLOPES])
        else:
            add_row(rows, lanes, row, stage, vectors, z, tangents.work[_RATE], None)
