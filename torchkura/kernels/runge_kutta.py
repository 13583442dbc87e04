"""The stages of any scheme that is a three-term recurrence, as in `dynamics.schemes.scheme`."""

from typing import Any

import numpy as np

from torchkura.kernels import inertia
from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import sincos, zeros_like
from torchkura.kernels.lanes import OMEGA, SCHEME, THETA, Lanes, clear, field, store_sin_cos
from torchkura.kernels.vector import load, load_pairs, store

_FIRST_MOVE = SCHEME + 2  # the two rows before it take turns to hold the latest offset


@helper
def begin(lanes: Lanes, theta: np.ndarray, vectors: range, table: np.ndarray) -> None:
    """Store the sines and cosines of the phases at the start of a step."""
    omega = lanes.work[OMEGA]
    for i in vectors:
        sin, cos = sincos(load(theta, i))
        store_sin_cos(lanes, table, i, load(omega, i), sin, cos)


@helper
def take_stage(
    lanes: Lanes,
    pulls: np.ndarray | None,
    step: int,
    stage: int,
    vectors: range,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    """Fill the next stage's table `new`, or end the step.

    `pulls` is what the rows add to ω. Without it, the sine pulls, by the product of `old`.
    """
    omega = lanes.work[OMEGA]
    for i in vectors:
        if pulls is None:
            sin, cos = load_pairs(old, 2 * i)
            _, pull = field(lanes, i, sin, cos)
            clear(lanes.sums, i, pull)
        else:
            pull = load(pulls, i)
            store(pulls, i, zeros_like(pull))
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
