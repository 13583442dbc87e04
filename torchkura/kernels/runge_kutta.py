"""The stages of any scheme that is a three-term recurrence, as in `dynamics.schemes.scheme`."""

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import sincos
from torchkura.kernels.lanes import OMEGA, SCHEME, THETA, Lanes, post, take_field
from torchkura.kernels.vector import load, load_pairs, store

_FIRST_MOVE = SCHEME + 2  # the two rows before it take turns to hold the latest offset


@helper
def begin(lanes: Lanes, vectors: range, table: np.ndarray) -> None:
    """Post the phases at the start of a step."""
    theta, omega = lanes.work[THETA], lanes.work[OMEGA]
    for i in vectors:
        sin, cos = sincos(load(theta, i))
        post(lanes, table, i, load(omega, i), sin, cos)


@helper
def take_stage(
    lanes: Lanes, step: int, stage: int, vectors: range, old: np.ndarray, new: np.ndarray
) -> None:
    """Use the product of `old` to post the next stage's phases in `new`, or to end the step."""
    theta, omega, first_move = lanes.work[THETA], lanes.work[OMEGA], lanes.work[_FIRST_MOVE]
    latest, earlier = lanes.work[SCHEME + stage % 2], lanes.work[SCHEME + 1 - stage % 2]
    dt, row = load(lanes.steps[step], 0), lanes.stages[stage]
    of_latest, of_earlier = load(row[0], 0), load(row[1], 0)
    of_move, of_first_move = load(row[2], 0), load(row[3], 0)
    is_driven = len(lanes.drive) > 0
    drive = lanes.drive[lanes.drive_rows[step, stage]] if is_driven else omega
    for i in vectors:
        sin, cos = load_pairs(old, 2 * i)
        _, pull = take_field(lanes, i, sin, cos)
        if is_driven:
            pull = pull + load(drive, i)
        move = dt * (load(omega, i) + pull)
        offset = of_move * move
        if stage == 0:
            store(first_move, i, move)
        else:
            offset = offset + of_first_move * load(first_move, i) + of_latest * load(latest, i)
        if stage > 1:
            offset = offset + of_earlier * load(earlier, i)
        if stage == len(lanes.stages) - 1:
            store(theta, i, load(theta, i) + offset)
        else:
            store(earlier, i, offset)
            sin, cos = sincos(load(theta, i) + offset)
            post(lanes, new, i, load(omega, i), sin, cos)
