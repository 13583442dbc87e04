"""The rows of `model.rows`: each adds amplitude·Im[S·conj(R)] to the rate.

A signal has a table of its own, and a row has sums of its own. Signal 0 is z itself.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels import triangles
from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import power, times, zeros_like
from torchkura.kernels.lanes import Lanes, add, clear, held_in
from torchkura.kernels.products import multiply, one_of
from torchkura.kernels.slices import Slices
from torchkura.kernels.triangles import TileTriangles
from torchkura.kernels.vector import load, load_pairs, load_two, store_pairs

NO_SUM, NEIGHBOURS, SWITCHED, DELAYED, TRIANGLES, OWN_EDGES = range(6)

# The columns of `Rows.kinds`. The source is the place among the sums of the same kind.
KIND, SOURCE, SIGNAL, OTHER_SIGNAL = range(4)

# The columns of `Rows.series`. The coefficients of a stage begin at FIRST + stage·STRIDE.
ORDER, COUNT, FIRST, STRIDE, IS_REAL, IS_TRACKED = range(6)


class StageSeries(NamedTuple):
    """One series at one stage."""

    order: int
    terms: int
    is_real: int
    first: int
    length: int
    """Where its first coefficient lies, and the floats that each takes."""


class Rows(NamedTuple):
    """The rows of one tile. Those that have a sum come first."""

    kinds: np.ndarray
    series: np.ndarray
    """The response of each row, and then the signals."""
    coefficients: np.ndarray
    """Flat: a vector of real parts and one of imaginary parts for each coefficient."""
    amplitudes: np.ndarray
    places: np.ndarray
    """The amplitude of each row at each stage of the call, or −1."""
    sums: np.ndarray
    rate: np.ndarray
    """What the rows add up to. Whoever reads it, or a sum, clears it."""
    triangles: TileTriangles
    own_edges: np.ndarray
    own_weights: np.ndarray
    """The edges of single runs: the places in a row of their receiver and sender, and weights."""


@helper
def series_at(rows: Rows, lanes: Lanes, index: int, stage: int) -> StageSeries:
    """Give a series as it is at one stage."""
    own, length = rows.series[index], 2 * lanes.steps.shape[1]
    return StageSeries(
        own[ORDER], own[COUNT], own[IS_REAL], own[FIRST] + own[STRIDE] * stage, length
    )


@helper
def is_like_the_sine(series: StageSeries, count: int) -> bool:
    """Tell whether a series is z with so many coefficients, 0 or 1."""
    return series.order == 1 and series.terms == count and not series.is_real


@helper
def like_the_sine(series: StageSeries, count: int) -> StageSeries:
    """Give such a series with its numbers spelled out, so that LLVM makes a loop just for it."""
    return StageSeries(1, count, 0, series.first, series.length)


@helper
def evaluate(rows: Rows, series: StageSeries, sin: Any, cos: Any) -> tuple[Any, Any, Any, Any]:
    """Give the imaginary and the real part of a series, and then those of its slope in θ."""
    order, count, is_real, first, length = series
    z_sin, z_cos = power(sin, cos, order)
    value_sin, value_cos = z_sin, z_cos
    if count:
        real, imaginary = load_two(rows.coefficients, first)
        value_sin, value_cos = times(imaginary, real, z_sin, z_cos)
    slope_sin, slope_cos = order * value_cos, -order * value_sin
    for _ in range(1, count):
        first, order = first + length, order + 1
        z_sin, z_cos = times(z_sin, z_cos, sin, cos)
        real, imaginary = load_two(rows.coefficients, first)
        term_sin, term_cos = times(imaginary, real, z_sin, z_cos)
        value_sin, value_cos = value_sin + term_sin, value_cos + term_cos
        slope_sin, slope_cos = slope_sin + order * term_cos, slope_cos - order * term_sin
    if is_real:
        value_sin, slope_sin = zeros_like(sin), zeros_like(sin)
    return value_sin, value_cos, slope_sin, slope_cos


@helper
def fill_signals(rows: Rows, lanes: Lanes, vectors: range, tables: np.ndarray) -> None:
    """Fill the tables of the other signals from that of z."""
    z = tables[0]
    for signal in range(1, len(tables)):
        series, table = series_at(rows, lanes, len(rows.kinds) + signal, 0), tables[signal]
        for i in vectors:
            sin, cos = load_pairs(z, 2 * i)
            sin, cos, _, _ = evaluate(rows, series, sin, cos)
            store_pairs(table, 2 * i, sin, cos)


@helper
def take_sum(
    rows: Rows,
    stack: Slices,
    lanes: Lanes,
    row: int,
    step: int,
    part: int,
    tables: tuple[np.ndarray, np.ndarray],
    sign: int,
    sums: np.ndarray,
) -> None:
    """Fill in one part of a row's undelayed sum. A `sign` of −1 conjugates the second table."""
    kind, source = rows.kinds[row, KIND], rows.kinds[row, SOURCE]
    nodes = stack.parts[part, 0], stack.parts[part + 1, 0]
    if kind == NEIGHBOURS or kind == SWITCHED:  # noqa: SIM109, as a lean kernel makes no tuples
        source = held_in(lanes, step) if kind == SWITCHED else source
        multiply(one_of(stack, lanes.bounds, source), part, tables[0], sums, lanes.width)
    elif kind == TRIANGLES:
        triangles.take_sums(rows.triangles, lanes, source, nodes, tables, sign, sums)
    elif kind == OWN_EDGES:
        for edge, weight in enumerate(rows.own_weights):
            receiver, sender = rows.own_edges[edge, 0], rows.own_edges[edge, 1]
            if nodes[0] <= receiver // lanes.width < nodes[1]:
                sums[2 * receiver] += weight * tables[0][2 * sender]
                sums[2 * receiver + 1] += weight * tables[0][2 * sender + 1]


@helper
def sum_at(sums: np.ndarray, i: int, like: Any) -> tuple[Any, Any]:
    """Give the imaginary and the real part of S, from the sums from its row on, if any."""
    if len(sums):
        return load_pairs(sums, 2 * i)
    return zeros_like(like), zeros_like(like) + 1.0


@helper
def amplified(rows: Rows, place: int, i: int, value: Any) -> Any:
    """Multiply by an amplitude, if there is one."""
    if place < 0:
        return value
    return value * load(rows.amplitudes, place * rows.amplitudes.shape[1] + i)


@helper
def add_row(
    rows: Rows,
    lanes: Lanes,
    row: int,
    stage: int,
    vectors: range,
    z: np.ndarray,
    rate: np.ndarray,
    slopes: np.ndarray | None,
) -> None:
    """Add one row to a rate, and clear its sums. The stages are counted through the whole call.

    To any `slopes` it adds its derivative with respect to each node's own phase.
    """
    series, place = series_at(rows, lanes, row, stage), rows.places[row, stage]
    sums = rows.sums[row:]
    if is_like_the_sine(series, 1) and len(sums) and place < 0:
        _add_row(rows, like_the_sine(series, 1), -1, vectors, z, sums, rate, slopes)
    else:
        _add_row(rows, series, place, vectors, z, sums, rate, slopes)


@helper
def _add_row(
    rows: Rows,
    series: StageSeries,
    place: int,
    vectors: range,
    z: np.ndarray,
    sums: np.ndarray,
    rate: np.ndarray,
    slopes: np.ndarray | None,
) -> None:
    for i in vectors:
        sin, cos = load_pairs(z, 2 * i)
        own_sin, own_cos, slope_sin, slope_cos = evaluate(rows, series, sin, cos)
        sum_sin, sum_cos = sum_at(sums, i, sin)
        add(rate, i, amplified(rows, place, i, sum_sin * own_cos - sum_cos * own_sin))
        if slopes is not None:
            add(slopes, i, amplified(rows, place, i, sum_sin * slope_cos - sum_cos * slope_sin))
        if len(sums):
            clear(sums, i, sin)
