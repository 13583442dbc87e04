"""The stages of any scheme that is a three-term recurrence, as in `dynamics.schemes.scheme`."""

from typing import Any

import numpy as np

from torchkura.kernels import inertia
from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import sincos
from torchkura.kernels.lanes import OMEGA, SCHEME, THETA, Lanes, store_sin_cos, take_field
from torchkura.kernels.terms import Terms, with_terms
from torchkura.kernels.vector import load, load_pairs, store

_FIRST_MOVE = SCHEME + 2  # the two rows before it take turns to hold the latest offset


@helper
def begin(lanes: Lanes, vectors: range, table: np.ndarray) -> None:
    """Store the sines and cosines of the phases at the start of a step."""
    theta, omega = lanes.work[THETA], lanes.work[OMEGA]
    for i in vectors:
        sin, cos = sincos(load(theta, i))
        store_sin_cos(lanes, table, i, load(omega, i), sin, cos)


@helper
def take_stage(
    lanes: Lanes,
    terms: Terms | None,
    step: int,
    stage: int,
    vectors: range,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    """Use the product of `old` to fill the next stage's table `new`, or to end the step."""
    omega, is_driven = lanes.work[OMEGA], len(lanes.drive) > 0
    drive = lanes.drive[lanes.drive_rows[step, stage]] if is_driven else omega
    for i in vectors:
        sin, cos = load_pairs(old, 2 * i)
        _, pull = take_field(lanes, i, sin, cos)
        if terms is not None:
            pull = with_terms(terms, step * len(lanes.stages) + stage, i, sin, cos, pull)
        if is_driven:
            pull = pull + load(drive, i)
        theta = next_state(lanes, step, stage, i, load(omega, i) + pull)
        if stage < len(lanes.stages) - 1:
            sin, cos = sincos(theta)
            store_sin_cos(lanes, new, i, load(omega, i), sin, cos)


@helper
def next_state(lanes: Lanes, step: int, stage: int, i: int, rate: Any) -> Any:
    """Give the state that follows a stage's rate. The last stage also stores it."""
    work, row = lanes.work, lanes.stages[stage]
    latest, earlier = work[SCHEME + stage % 2], work[SCHEME + 1 - stage % 2]
    move = first_move = load(lanes.steps[step], 0) * rate
    offset = load(row[2], 0) * move
    if stage == 0:
        store(work[_FIRST_MOVE], i, move)
    else:
        first_move = load(work[_FIRST_MOVE], i)
        offset = offset + load(row[3], 0) * first_move + load(row[0], 0) * load(latest, i)
    if stage > 1:
        offset = offset + load(row[1], 0) * load(earlier, i)
    is_last = stage == len(lanes.stages) - 1
    if not is_last:
        store(earlier, i, offset)
    if len(lanes.inertia):
        offset = inertia.phase_offset(lanes, step, stage, i, rate, offset, first_move)
    state = load(work[THETA], i) + offset
    if is_last:
        store(work[THETA], i, state)
    return state
