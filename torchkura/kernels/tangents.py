"""Take one tile of runs through many steps, each lane with a tangent vector beside its phases."""

import numpy as np

from torchkura.kernels import runge_kutta
from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import wrapped
from torchkura.kernels.lanes import K_COS, K_SIN, SCHEME, THETA, Lanes, take_field
from torchkura.kernels.slices import Slices
from torchkura.kernels.stepping import multiply
from torchkura.kernels.vector import load, load_pairs, store, store_pairs

_SHOWN = SCHEME - 1  # the row of the tangents at this stage; there is no noise to use it


@lean_kernel
def advance(
    matrix: Slices, lanes: Lanes, tangents: Lanes, tables: np.ndarray, stop: np.ndarray
) -> None:
    """Take all the steps. The second of the two `tables` is the derivative of the first."""
    vectors, theta = range(0, lanes.nodes * lanes.width, lanes.steps.shape[1]), lanes.work[THETA]
    for i in vectors:
        store(tangents.work[_SHOWN], i, load(tangents.work[THETA], i))
    for step in range(len(lanes.steps)):
        if stop[0]:
            return
        runge_kutta.begin(lanes, vectors, tables[0])
        for stage in range(len(lanes.stages)):
            for i in vectors:
                (sin, cos), shown = load_pairs(tables[0], 2 * i), load(tangents.work[_SHOWN], i)
                store_pairs(tables[1], 2 * i, cos * shown, 0.0 - sin * shown)
            for part in range(2):
                multiply(
                    matrix, 0, tables[part], tangents.sums if part else lanes.sums, lanes.width
                )
            _take_stage(lanes, tangents, step, stage, vectors, tables[0])
            runge_kutta.take_stage(lanes, step, stage, vectors, tables[0], tables[0])
        for i in vectors:
            store(theta, i, wrapped(load(theta, i)))


@helper
def _take_stage(
    lanes: Lanes, tangents: Lanes, step: int, stage: int, vectors: range, table: np.ndarray
) -> None:
    k_cos, k_sin = load(lanes.constants[K_COS], 0), load(lanes.constants[K_SIN], 0)
    for i in vectors:
        (sin, cos), (sum_sin, sum_cos) = load_pairs(table, 2 * i), load_pairs(lanes.sums, 2 * i)
        hold = k_cos * (sum_cos * cos + sum_sin * sin) + k_sin * (sum_sin * cos - sum_cos * sin)
        _, pull = take_field(tangents, i, sin, cos)
        rate = pull - hold * load(tangents.work[_SHOWN], i)
        store(tangents.work[_SHOWN], i, runge_kutta.next_state(tangents, step, stage, i, rate))
