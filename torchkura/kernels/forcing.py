"""The forces of `model.forcing`, by products of phasors, so that they need no further sines."""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import multiple
from torchkura.kernels.vector import load


class Forces(NamedTuple):
    """The forces on a tile. Each pair is a sine and a cosine."""

    orders: np.ndarray
    nodes: np.ndarray
    """For each force, a pair of rows for the nodes' phases, times their strengths."""
    clocks: np.ndarray
    """For each force and stage, a pair of vectors for its angle, times any common gain."""
    gains: np.ndarray
    """Rows of gains that differ between the nodes, for one stage after another."""
    first_gains: np.ndarray
    """Each force's first of those rows, or −1."""


@helper
def add_pull(forces: Forces, stage: int, i: int, sin: Any, cos: Any, pull: Any) -> Any:
    """Add their pull on one vector of nodes. The stages are counted through all the steps."""
    for place, order in enumerate(forces.orders):
        node, clock = forces.nodes[place], forces.clocks[place, stage]
        node_sin, node_cos = load(node[0], i), load(node[1], i)
        clock_sin, clock_cos = load(clock[0], 0), load(clock[1], 0)
        goal_sin = clock_sin * node_cos + clock_cos * node_sin
        goal_cos = clock_cos * node_cos - clock_sin * node_sin
        own_sin, own_cos = multiple(sin, cos, order)
        force = goal_sin * own_cos - goal_cos * own_sin
        if forces.first_gains[place] >= 0:
            force = force * load(forces.gains[forces.first_gains[place] + stage], i)
        pull = pull + force
    return pull
