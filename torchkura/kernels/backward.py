"""Carry gradients back through the steps of `runge_kutta`.

`stepping.advance` first takes the steps again, and leaves each round's tables and sums on a tape.
The gradient of a complex number is that of its real part plus i times that of its imaginary part.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels import delayed, runge_kutta
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.delayed import EARLIEST, SUMS, Line
from torchkura.kernels.elementary import power, times, zeros_like
from torchkura.kernels.inertia import WHOLE_STEP, coefficient
from torchkura.kernels.lanes import Lanes, add, clear
from torchkura.kernels.reference import by_reference
from torchkura.kernels.rows import (
    DELAYED,
    IS_TRACKED,
    KIND,
    OTHER_SIGNAL,
    SIGNAL,
    TRIANGLES,
    Rows,
    StageSeries,
    amplified,
    evaluate,
    is_like_the_sine,
    like_the_sine,
    series_at,
    sum_at,
    take_sum,
)
from torchkura.kernels.slices import Slices
from torchkura.kernels.stepping import STRIP
from torchkura.kernels.vector import load, load_pairs, store, store_pairs

# The rows of `Gradients.work`. First come the results.
# The others belong to what `runge_kutta.next_state` and `inertia` work out in a step.
GRAD_THETA, GRAD_VELOCITY, GRAD_OMEGA = range(3)
_OF_STAGE, _OF_RATE, _OF_LATEST, _OF_EARLIER, _OF_FIRST_MOVE, _OF_CHANGE = range(3, 9)
ROWS = 9


class Gradients(NamedTuple):
    """The gradients of a tile, each in the layout of its values. What is not wanted is empty."""

    work: tuple[np.ndarray, ...]
    outputs: np.ndarray
    """Those of the phases that were kept, a row for each."""
    coefficients: np.ndarray
    amplitudes: np.ndarray
    noise: np.ndarray
    """A row for each step, or one for all. It is 2·noise times too large."""
    inertia: np.ndarray


class LineGradients(NamedTuple):
    """A sum over the past is undone by the same sum over the reversed edges, backwards in time."""

    line: Line
    """Of those edges, with conjugate weights. Its `phases` are the gradients of the phases."""
    past_sums: np.ndarray
    phases: np.ndarray
    """Those of the line on the way forward."""


@lean_kernel
def backward(
    transposed: Slices,
    lanes: Lanes,
    rows: Rows,
    past: LineGradients | None,
    slots: np.ndarray,
    tables: np.ndarray,
    sums: np.ndarray,
    grads: Gradients,
) -> None:
    """Undo all the steps. `slots` has each step's row of `grads.outputs`, or −1.

    Each round's `sums` are replaced by their gradients.
    """
    lanes, rows, grads = by_reference(lanes), by_reference(rows), by_reference(grads)
    work, stages, count = grads.work, len(lanes.stages), lanes.steps.shape[1]
    end = lanes.nodes * lanes.width
    vectors = range(0, end, count)
    for step in range(len(lanes.steps) - 1, -1, -1):
        if slots[step] >= 0:
            _add_all(work[GRAD_THETA], grads.outputs[slots[step]], vectors)
        _undo_kick(lanes, grads, step, 1, vectors)
        for stage in range(stages - 1, -1, -1):
            now, number = step * stages + stage, (lanes.first + step) * stages + stage
            for start in range(0, end, STRIP * count):
                strip = range(start, min(start + STRIP * count, end), count)
                _undo_stage(lanes, grads, step, stage, strip)
                for row in range(len(rows.kinds)):
                    _undo_row(rows, lanes, grads, row, number, strip, tables[now, 0], sums[now])
            for row in range(len(rows.sums)):
                kind, grad_sums = rows.kinds[row], sums[now, row]
                for changed in range(1 + (kind[KIND] == TRIANGLES)):
                    signals = grad_sums, tables[now, kind[OTHER_SIGNAL - changed]]
                    take_sum(rows, transposed, lanes, row, step, 0, signals, -1, lanes.sums)
                    if past is not None:  # noqa: SIM102, as Numba leaves out only a plain branch
                        if kind[KIND] == DELAYED:
                            _undo_delayed_sum(past, lanes, row, step, stage, grad_sums)
                    signal, z = kind[SIGNAL + changed], tables[now, 0]
                    _undo_signal(rows, lanes, grads, signal, z, lanes.sums, work[_OF_STAGE])
        _add_all(work[GRAD_THETA], work[_OF_STAGE], vectors)
        _undo_kick(lanes, grads, step, 0, vectors)
        if past is not None:
            for time in range(step, step - 1 if step else -past.line.depth - 1, -1):
                _undo_push(past, rows, lanes, grads, time)
            _add_all(work[GRAD_THETA], past.line.phases[past.line.origin + step], vectors)


@helper
def _add_all(target: np.ndarray, row: np.ndarray, vectors: range) -> None:
    for i in vectors:
        add(target, i, load(row, i))


@helper
def _undo_stage(lanes: Lanes, grads: Gradients, step: int, stage: int, vectors: range) -> None:
    """Go from the gradient of the phases that follow a stage to that of its rate."""
    work, row, dt = grads.work, lanes.stages[stage], load(lanes.steps[step], 0)
    of_latest, of_earlier, of_move = load(row[0], 0), load(row[1], 0), load(row[2], 0)
    zero = zeros_like(dt)
    for i in vectors:
        if stage == len(lanes.stages) - 1:
            grad_state = load(work[GRAD_THETA], i)
            grad_latest, grad_earlier, grad_first_move = zero, zero, zero
        else:
            grad_state = load(work[_OF_STAGE], i)
            grad_latest, grad_earlier = load(work[_OF_LATEST], i), load(work[_OF_EARLIER], i)
            grad_first_move = load(work[_OF_FIRST_MOVE], i)
            add(work[GRAD_THETA], i, grad_state)
        grad_offset, grad_rate = grad_state, zero
        if len(lanes.inertia):
            grad_offset, of_first_move, grad_rate = _undo_inertia(
                lanes, grads, step, stage, i, grad_state
            )
            grad_first_move = grad_first_move + of_first_move

        grad_offset = grad_offset + grad_latest
        grad_move = of_move * grad_offset
        if stage == 0:
            grad_move = grad_move + grad_first_move
        else:
            store(work[_OF_FIRST_MOVE], i, grad_first_move + load(row[3], 0) * grad_offset)
            store(work[_OF_LATEST], i, grad_earlier + of_latest * grad_offset)
            store(work[_OF_EARLIER], i, of_earlier * grad_offset)
        grad_rate = grad_rate + dt * grad_move
        add(work[GRAD_OMEGA], i, grad_rate)
        store(work[_OF_RATE], i, grad_rate)
        store(work[_OF_STAGE], i, zero)


@helper
def _undo_inertia(
    lanes: Lanes, grads: Gradients, step: int, stage: int, i: int, grad: Any
) -> tuple[Any, Any, Any]:
    """Undo `inertia.phase_offset`. Give the gradients of its offset, first move and force."""
    work, is_last = grads.work, stage == WHOLE_STEP - 1
    grad_velocity = load(work[GRAD_VELOCITY], i)
    if is_last:
        grad_offset, grad_first_move = grad, zeros_like(grad)
        store(
            work[_OF_CHANGE], i, grad_velocity - coefficient(lanes, step, WHOLE_STEP, 0, i) * grad
        )
    else:
        grad_offset = coefficient(lanes, step, stage, 0, i) * grad
        grad_first_move = coefficient(lanes, step, stage, 2, i) * grad
        coasting = coefficient(lanes, step, stage, 1, i) * load(lanes.steps[step], 0)
        grad_velocity = grad_velocity + coasting * grad
    grad_change = load(work[_OF_CHANGE], i)
    grad_force = coefficient(lanes, step, stage, 3, i) * grad_change
    store(work[GRAD_VELOCITY], i, grad_velocity - grad_force)

    if len(grads.inertia):
        table, tape = (
            grads.inertia[lanes.inertia_tables[lanes.first + step]],
            lanes.inertia_tape[step, stage],
        )
        add(table[stage, 3], i, grad_change * load(tape[3], i))
        if is_last:
            add(table[WHOLE_STEP, 0], i, 0.0 - grad * load(tape[0], i))
        else:
            for column in range(3):
                add(table[stage, column], i, grad * load(tape[column], i))
    return grad_offset, grad_first_move, grad_force


@helper
def _undo_kick(lanes: Lanes, grads: Gradients, step: int, half: int, vectors: range) -> None:
    """Add to the gradients of the noise and the inertia, for the kick before or after a drift."""
    if not len(lanes.kick_tape):
        return
    of_noise = grads.noise[(lanes.first + step) % len(grads.noise)]
    for i in vectors:
        kick = load(lanes.kick_tape[step, half], i)
        by_phase = kick * load(grads.work[GRAD_THETA], i)
        by_velocity = kick * load(grads.work[GRAD_VELOCITY], i)
        if len(grads.inertia):
            table = grads.inertia[lanes.inertia_tables[lanes.first + step], WHOLE_STEP]
            add(table[1], i, by_phase)
            add(table[2], i, by_velocity)
        if len(lanes.inertia):
            by_phase = by_phase * coefficient(lanes, step, WHOLE_STEP, 1, i)
            by_phase = by_phase + by_velocity * coefficient(lanes, step, WHOLE_STEP, 2, i)
        add(of_noise, i, by_phase)


@helper
def _undo_row(
    rows: Rows,
    lanes: Lanes,
    grads: Gradients,
    row: int,
    stage: int,
    vectors: range,
    z: np.ndarray,
    all_sums: np.ndarray,
) -> None:
    """Go from the gradient of the rate to those of a row's amplitude, response and sums."""
    series, place = series_at(rows, lanes, row, stage), rows.places[row, stage]
    sums, is_tracked = all_sums[row:], rows.series[row, IS_TRACKED]
    if is_like_the_sine(series, 1) and len(sums) and place < 0:
        _undo_response(rows, grads, like_the_sine(series, 1), -1, is_tracked, vectors, z, sums)
    else:
        _undo_response(rows, grads, series, place, is_tracked, vectors, z, sums)


@helper
def _undo_response(
    rows: Rows,
    grads: Gradients,
    series: StageSeries,
    place: int,
    is_tracked: int,
    vectors: range,
    z: np.ndarray,
    sums: np.ndarray,
) -> None:
    for i in vectors:
        (sin, cos), grad = load_pairs(z, 2 * i), load(grads.work[_OF_RATE], i)
        own_sin, own_cos, slope_sin, slope_cos = evaluate(rows, series, sin, cos)
        sum_sin, sum_cos = sum_at(sums, i, sin)
        if place >= 0 and len(grads.amplitudes):
            add(grads.amplitudes[place], i, grad * (sum_sin * own_cos - sum_cos * own_sin))
        grad = amplified(rows, place, i, grad)
        if len(sums):
            store_pairs(sums, 2 * i, grad * own_cos, 0.0 - grad * own_sin)
        grad_sin, grad_cos = 0.0 - grad * sum_cos, grad * sum_sin
        add(grads.work[_OF_STAGE], i, grad_sin * slope_sin + grad_cos * slope_cos)
        if is_tracked:
            _undo_coefficients(grads, series, sin, cos, grad_sin, grad_cos)


@helper
def _undo_signal(
    rows: Rows,
    lanes: Lanes,
    grads: Gradients,
    signal: int,
    z: np.ndarray,
    grad_signal: np.ndarray,
    grad_theta: np.ndarray,
) -> None:
    """Add what each phase did to other nodes, and clear the gradient of the signal."""
    series = series_at(rows, lanes, len(rows.kinds) + signal, 0)
    is_tracked = rows.series[len(rows.kinds) + signal, IS_TRACKED]
    vectors = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1])
    if is_like_the_sine(series, 0):
        _undo_table(rows, grads, like_the_sine(series, 0), 0, vectors, z, grad_signal, grad_theta)
    else:
        _undo_table(rows, grads, series, is_tracked, vectors, z, grad_signal, grad_theta)


@helper
def _undo_table(
    rows: Rows,
    grads: Gradients,
    series: StageSeries,
    is_tracked: int,
    vectors: range,
    z: np.ndarray,
    grad_signal: np.ndarray,
    grad_theta: np.ndarray,
) -> None:
    for i in vectors:
        (sin, cos), (grad_sin, grad_cos) = load_pairs(z, 2 * i), load_pairs(grad_signal, 2 * i)
        clear(grad_signal, i, sin)
        _, _, slope_sin, slope_cos = evaluate(rows, series, sin, cos)
        add(grad_theta, i, grad_sin * slope_sin + grad_cos * slope_cos)
        if is_tracked:
            _undo_coefficients(grads, series, sin, cos, grad_sin, grad_cos)


@helper
def _undo_coefficients(
    grads: Gradients, series: StageSeries, sin: Any, cos: Any, grad_sin: Any, grad_cos: Any
) -> None:
    """Add the gradient of a series' value, times conj(z)^p, to that of each coefficient."""
    order, count, is_real, first, length = series
    z_sin, z_cos = power(sin, cos, order)
    grad_sin = zeros_like(sin) if is_real else grad_sin
    for _ in range(count):
        add(grads.coefficients, first, grad_cos * z_cos + grad_sin * z_sin)
        add(grads.coefficients, first + length // 2, grad_sin * z_cos - grad_cos * z_sin)
        z_sin, z_cos = times(z_sin, z_cos, sin, cos)
        first += length


@helper
def _undo_delayed_sum(
    past: LineGradients, lanes: Lanes, row: int, step: int, stage: int, grad_sums: np.ndarray
) -> None:
    """Share the gradient of a stage's sums among the sums over the past and its own table."""
    for age, share in enumerate(past.line.sum_shares[stage]):
        target = past.past_sums[row, (step - age) % SUMS]
        for i in range(0, 2 * lanes.nodes * lanes.width, lanes.steps.shape[1]):
            add(target, i, share * load(grad_sums, i))
    delayed.add_sums_of_present(past.line, lanes, row, grad_sums, lanes.sums)


@helper
def _undo_push(past: LineGradients, rows: Rows, lanes: Lanes, grads: Gradients, time: int) -> None:
    """Add what the phases at some time did through the history. All later sums are undone."""
    line, reversed_time = past.line, EARLIEST + len(lanes.steps) - 1 - time
    vectors, z = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1]), line.tables[0]
    runge_kutta.begin(lanes, past.phases[line.origin + time], 1, vectors, z)
    for row in range(len(line.history)):
        grad_sums = past.past_sums[row, time % SUMS]
        delayed.push(line, lanes, row, grad_sums, reversed_time)
        grad_sums[:] = 0
        grad_signal = line.past_sums[row, reversed_time % SUMS]
        grad_theta = line.phases[line.origin + time]
        _undo_signal(rows, lanes, grads, rows.kinds[row, SIGNAL], z, grad_signal, grad_theta)
