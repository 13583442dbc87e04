"""What `dynamics.schemes.inertial` adds to the stages of `runge_kutta`."""

from typing import Any

from torchkura.kernels.compiler import helper
from torchkura.kernels.lanes import VELOCITY, Lanes, add
from torchkura.kernels.vector import if_above, load, store

_CHANGE = VELOCITY - 1  # of the velocity, so far in this step
WHOLE_STEP = 4  # the row of a table


@helper
def phase_offset(
    lanes: Lanes, step: int, stage: int, i: int, force: Any, offset: Any, first_move: Any
) -> Any:
    """Give the phase's offset for the plain scheme's. The last stage also moves the velocity on."""
    velocity, dt = load(lanes.work[VELOCITY], i), load(lanes.steps[step], 0)
    change = coefficient(lanes, step, stage, 3, i) * (force - velocity)
    if stage > 0:
        change = change + load(lanes.work[_CHANGE], i)
    is_last = stage == WHOLE_STEP - 1
    if len(lanes.inertia_tape):
        tape = lanes.inertia_tape[step, stage]
        store(tape[0], i, change if is_last else offset)
        store(tape[1], i, dt * velocity)
        store(tape[2], i, first_move)
        store(tape[3], i, force - velocity)
    if is_last:
        change = if_above(dt, 0.0, change, 0.0)
        store(lanes.work[VELOCITY], i, velocity + change)
        return offset - coefficient(lanes, step, WHOLE_STEP, 0, i) * change
    store(lanes.work[_CHANGE], i, change)
    return (
        coefficient(lanes, step, stage, 0, i) * offset
        + coefficient(lanes, step, stage, 1, i) * (dt * velocity)
        + coefficient(lanes, step, stage, 2, i) * first_move
    )


@helper
def take_kick(lanes: Lanes, step: int, i: int, kick: Any) -> Any:
    """Give the velocity its share of the noise, and hand back that of the phase."""
    add(lanes.work[VELOCITY], i, coefficient(lanes, step, WHOLE_STEP, 2, i) * kick)
    return coefficient(lanes, step, WHOLE_STEP, 1, i) * kick


@helper
def coefficient(lanes: Lanes, step: int, row: int, column: int, i: int) -> Any:
    """Give an entry of a step's table, for one vector of nodes."""
    table = lanes.inertia_tables[lanes.first + step]
    are_alike = lanes.inertia.shape[3] == lanes.steps.shape[1]
    return load(lanes.inertia[table, row, column], 0 if are_alike else i)
