"""The harmonics of `model.harmonics` beyond the first. Each has a table and sums of its own."""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import multiple
from torchkura.kernels.lanes import clear, field_of
from torchkura.kernels.vector import load, load_pairs, store_pairs


class Harmonics(NamedTuple):
    """The higher harmonics of a tile."""

    has_first: bool
    """Whether the sine's own product is needed."""
    orders: np.ndarray
    constants: np.ndarray
    """For each, its two vectors of `Lanes.constants`."""
    tables: np.ndarray
    """`(tables, harmonics, row)`, which take turns as those of the sine do."""
    sums: np.ndarray
    offset: np.ndarray
    """One row for the constant, or none."""


@helper
def fill_tables(harmonics: Harmonics, now: int, vectors: range, table: np.ndarray) -> None:
    """Fill the tables of the round `now` from that of the sine."""
    for place, order in enumerate(harmonics.orders):
        own = harmonics.tables[now % len(harmonics.tables), place]
        for i in vectors:
            sin, cos = load_pairs(table, 2 * i)
            sin, cos = multiple(sin, cos, order)
            store_pairs(own, 2 * i, sin, cos)


@helper
def add_pull(harmonics: Harmonics, i: int, sin: Any, cos: Any, pull: Any) -> Any:
    """Add their pull on one vector of nodes, and clear their sums."""
    for place, order in enumerate(harmonics.orders):
        own_sin, own_cos = multiple(sin, cos, order)
        sums = harmonics.sums[place]
        pull = pull + field_of(harmonics.constants[place], sums, i, own_sin, own_cos)[1]
        clear(sums, i, sin)
    if len(harmonics.offset):
        pull = pull + load(harmonics.offset[0], i)
    return pull
