"""Take one tile of runs through many steps, each lane with a tangent vector beside its phases."""

import numpy as np

from torchkura.kernels import kicks, runge_kutta
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import wrapped
from torchkura.kernels.lanes import SCHEME, THETA, Lanes, field, take_field
from torchkura.kernels.slices import Slices
from torchkura.kernels.stepping import multiply
from torchkura.kernels.vector import load, load_pairs, store, store_pairs

_AT_STAGE = SCHEME - 1  # the row of the tangents at this stage; they have no noise to use it


@lean_kernel
def advance(
    matrix: Slices, lanes: Lanes, tangents: Lanes, tables: np.ndarray, stop: np.ndarray
) -> None:
    """Take all the steps. The second of the two `tables` is the derivative of the first."""
    vectors, theta = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1]), lanes.work[THETA]
    for i in vectors:
        store(tangents.work[_AT_STAGE], i, load(tangents.work[THETA], i))
    for step in range(len(lanes.steps)):
        if stop[0]:
            return
        if len(lanes.counters):
            kicks.before_drift(lanes, step, range(lanes.nodes), vectors, False)
        runge_kutta.begin(lanes, vectors, tables[0])
        for stage in range(len(lanes.stages)):
            for i in vectors:
                (sin, cos), vector = load_pairs(tables[0], 2 * i), load(tangents.work[_AT_STAGE], i)
                store_pairs(tables[1], 2 * i, cos * vector, 0.0 - sin * vector)
            for part in range(2):
                multiply(
                    matrix, 0, tables[part], tangents.sums if part else lanes.sums, lanes.width
                )
            _take_stage(lanes, tangents, step, stage, vectors, tables[0])
            runge_kutta.take_stage(lanes, None, step, stage, vectors, tables[0], tables[0])
        if len(lanes.counters):
            kicks.after_drift(lanes, step, vectors, False)
        for i in vectors:
            store(theta, i, wrapped(load(theta, i)))


@helper
def _take_stage(
    lanes: Lanes, tangents: Lanes, step: int, stage: int, vectors: range, table: np.ndarray
) -> None:
    for i in vectors:
        sin, cos = load_pairs(table, 2 * i)
        hold, _ = field(lanes, i, sin, cos)
        _, pull = take_field(tangents, i, sin, cos)
        rate = pull - hold * load(tangents.work[_AT_STAGE], i)
        store(tangents.work[_AT_STAGE], i, runge_kutta.next_state(tangents, step, stage, i, rate))
