"""The stages of any scheme that is a three-term recurrence, as in `dynamics.schemes.scheme`.

Like `frozen_field`, a stage makes several short passes. What is the same for all the nodes is read
before the loops, as the compiler cannot know that their stores leave it unchanged.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels import inertia
from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import sincos, zeros_like
from torchkura.kernels.lanes import (
    HUB_SPIN,
    HUB_STEP,
    OMEGA,
    SCHEME,
    THETA,
    Lanes,
    clear,
    coupling_of,
    far_of,
    field,
    store_sin_cos,
)
from torchkura.kernels.vector import if_above, load, load_pairs, store

_FIRST_MOVE = SCHEME + 2  # the two rows before it take turns to hold the latest offset


class Recurrence(NamedTuple):
    """What one stage of one step does to every node."""

    step: int
    number: int
    is_last: bool
    dt: Any
    per_time: Any
    """1/dt, or 0 for a run that idles."""
    row: tuple[Any, Any, Any, Any]
    """Its coefficients."""
    latest: np.ndarray
    earlier: np.ndarray
    """The offsets of the two stages before it."""


@helper
def stage_at(lanes: Lanes, step: int, number: int) -> Recurrence:
    """Read what a stage needs."""
    own, is_last = lanes.stages[number], number == len(lanes.stages) - 1
    row = load(own[0], 0), load(own[1], 0), load(own[2], 0), load(own[3], 0)
    latest, earlier = lanes.work[SCHEME + number % 2], lanes.work[SCHEME + 1 - number % 2]
    dt = load(lanes.steps[step], 0)
    per_time = if_above(dt, 0.0, 1.0 / dt, 0.0)
    return Recurrence(step, number, is_last, dt, per_time, row, latest, earlier)


@helper
def begin(lanes: Lanes, theta: np.ndarray, apart: int, vectors: range, table: np.ndarray) -> None:
    """Store the sines and cosines of some phases, whose vectors lie 1 or 2 apart."""
    omega, far = lanes.work[OMEGA], far_of(lanes)
    for i in vectors:
        sin, cos = sincos(load(theta, apart * i))
        store_sin_cos(table, i, far, load(omega, i), sin, cos)


@helper
def take_stage(
    lanes: Lanes,
    pulls: np.ndarray | None,
    step: int,
    number: int,
    vectors: range,
    old: np.ndarray,
    new: np.ndarray,
) -> None:
    """Fill the next stage's table `new`, or end the step.

    `pulls` is what the rows add to ω. Without it, the sine pulls, by the product of `old`.
    """
    stage, coupling = stage_at(lanes, step, number), coupling_of(lanes)
    omega, sums = lanes.work[OMEGA], lanes.sums
    for i in vectors:
        if pulls is None:
            sin, cos = load_pairs(old, 2 * i)
            _, pull = field(sums, i, coupling, sin, cos)
            clear(sums, i, pull)
        else:
            pull = load(pulls, i)
            store(pulls, i, zeros_like(pull))
        theta = next_state(lanes, stage, i, load(omega, i) + pull)
        if not stage.is_last:
            store(new, 2 * i, theta)
    if not stage.is_last:
        begin(lanes, new, 2, vectors, new)


@helper
def next_state(lanes: Lanes, stage: Recurrence, i: int, rate: Any) -> Any:
    """Give the state that follows a stage's rate. The last stage also stores it."""
    work, row = lanes.work, stage.row
    if lanes.slows_hubs:
        stable_step = load(work[HUB_STEP], i)
        gain = if_above(stage.dt, stable_step, stable_step * stage.per_time, 1.0)
        rate = gain * rate + (1.0 - gain) * load(work[HUB_SPIN], i)
    move = first_move = stage.dt * rate
    offset = row[2] * move
    if stage.number == 0:
        store(work[_FIRST_MOVE], i, move)
    else:
        first_move = load(work[_FIRST_MOVE], i)
        offset = offset + row[3] * first_move + row[0] * load(stage.latest, i)
    if stage.number > 1:
        offset = offset + row[1] * load(stage.earlier, i)
    if not stage.is_last:
        store(stage.earlier, i, offset)
    if len(lanes.inertia):
        offset = inertia.phase_offset(lanes, stage.step, stage.number, i, rate, offset, first_move)
    state = load(work[THETA], i) + offset
    if stage.is_last:
        store(work[THETA], i, state)
        if lanes.slows_hubs:  # a run that idles keeps its spin
            kept = if_above(stage.dt, 0.0, 0.0, 1.0) * load(work[HUB_SPIN], i)
            store(work[HUB_SPIN], i, kept + offset * stage.per_time)
    return state
