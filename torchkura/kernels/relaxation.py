"""The damped iteration of `theory.resolved.iteration` without noise."""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel, subroutine
from torchkura.kernels.elementary import argument, sincos, zeros_like
from torchkura.kernels.lanes import aligned, from_vectors, in_vectors
from torchkura.kernels.products import multiply
from torchkura.kernels.reference import by_reference
from torchkura.kernels.slices import Slices, table_rows
from torchkura.kernels.vector import (
    DOUBLES,
    VECTOR_BYTES,
    if_above,
    load,
    load_two,
    magnitude,
    square_root,
    store,
    store_two,
)

# The rows of `_Lanes.per_run`. The first four are the results.
_FREQUENCY, _PEAK_POWER, _TOTAL_R, _MEAN_POWER, _K_REAL, _K_IMAGINARY = range(6)


class Rules(NamedTuple):
    """The constants of the iteration, as the theory names them."""

    mixing: float
    frequency_gain: float
    bisections: int
    least_cosine: float
    floor: float


class TheoryGraph(NamedTuple):
    """One network for tables that hold two whole vectors for each node, and the shares of Z."""

    matrix: Slices
    weight: np.ndarray

    def tables(self, m: np.ndarray) -> np.ndarray:
        """Copy a complex `(N, C)` into a table for each vector of runs, with its further rows."""
        count = VECTOR_BYTES // self.weight.itemsize
        tiles = aligned((-(-m.shape[1] // count), table_rows(self.matrix), 2, count), m.real.dtype)
        tiles[:, : len(m), 0], tiles[:, : len(m), 1] = in_vectors(m.real), in_vectors(m.imag)
        return tiles.reshape(len(tiles), -1)

    def from_tables(self, tables: np.ndarray, runs: int) -> np.ndarray:
        """Undo `tables`."""
        tiles = tables.reshape(len(tables), table_rows(self.matrix), 2, -1)
        real, imaginary = from_vectors(tiles[:, : len(self.weight)], runs).swapaxes(0, 1)
        return real + 1j * imaginary


class _Lanes(NamedTuple):
    """As many runs as a vector has lanes.

    A complex array holds, for each node, a vector of real parts and then one of imaginary parts.
    """

    graph: TheoryGraph
    omega: np.ndarray
    m: np.ndarray
    per_run: np.ndarray
    field: np.ndarray
    image: np.ndarray


def relax(
    graph: TheoryGraph, of_runs: list[np.ndarray], rules: Rules, rounds: int, exact_frequency: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Take some rounds from ω `(N, C)`, the coupling `(1, C)`, m `(N, C)` and Ω `(1, C)`.

    Gives the new m, and four rows: Ω, the largest |F − m|², the sum of r over the rounds, and the
    weighted mean of |F − m|².
    """
    omega, coupling, start, frequency = of_runs
    zeros = np.zeros((3, omega.shape[1]))
    per_run = in_vectors(np.concatenate([frequency, zeros, coupling.real, coupling.imag]))
    m = graph.tables(start)
    spare = aligned((2, m[0].size), m.dtype)
    for own in zip(in_vectors(omega), m, per_run, strict=True):
        _take_rounds(_Lanes(graph, *own, *spare), rules, rounds, exact_frequency)
    return graph.from_tables(m, omega.shape[1]), from_vectors(per_run, omega.shape[1])[:4]


@lean_kernel
def _take_rounds(runs: _Lanes, rules: Rules, rounds: int, exact_frequency: bool) -> None:
    runs = by_reference(runs)
    for _ in range(rounds):
        _take_field(runs)
        frequency = load(runs.per_run[_FREQUENCY], 0)
        if exact_frequency:
            frequency = _frequency_without_turning(runs, rules, frequency)
        sin, cos = sincos(_respond(runs, rules, frequency))
        if not exact_frequency:
            frequency = frequency + rules.frequency_gain * _stiffness(runs, rules) * sin
        store(runs.per_run[_FREQUENCY], 0, frequency)
        _mix(runs, rules, sin, cos)


@helper
def _zeros(runs: _Lanes) -> Any:
    return zeros_like(load(runs.omega, 0))


@helper
def take_sums(graph: TheoryGraph, m: np.ndarray, sums: np.ndarray, count: int) -> None:
    """Replace `sums` by Σ A[node, other]·m[other], for vectors of `count` lanes."""
    zero = zeros_like(load(m, 0))
    for node in range(len(graph.weight)):
        store_two(sums, 2 * count * node, zero, zero)
    multiply(graph.matrix, 0, m, sums, count)


@helper
def _take_field(runs: _Lanes) -> None:
    k_real, k_imaginary = load(runs.per_run[_K_REAL], 0), load(runs.per_run[_K_IMAGINARY], 0)
    take_sums(runs.graph, runs.m, runs.field, DOUBLES)
    for node in range(len(runs.graph.weight)):
        real, imaginary = load_two(runs.field, 2 * DOUBLES * node)
        x, y = k_real * real - k_imaginary * imaginary, k_real * imaginary + k_imaginary * real
        store_two(runs.field, 2 * DOUBLES * node, x, y)


@subroutine
def _respond(runs: _Lanes, rules: Rules, frequency: Any) -> Any:
    """Store each node's response to its field, and give the angle by which that is turned."""
    along = across = _zeros(runs)
    for node in range(len(runs.graph.weight)):
        h_x, h_y = load_two(runs.field, 2 * DOUBLES * node)
        detuning = load(runs.omega, DOUBLES * node) - frequency
        excess = h_x * h_x + h_y * h_y - detuning * detuning
        root = square_root(magnitude(excess) + rules.floor)

        # The gain is 1/(a − ib). The root belongs to a if the node is locked, and else to b.
        a = if_above(0.0 - excess, 0.0, 0.0, root)
        b = detuning + if_above(detuning, 0.0, root - a, a - root)
        scale = 1.0 / (a * a + b * b)
        x, y = scale * (h_x * a - h_y * b), scale * (h_x * b + h_y * a)
        store_two(runs.image, 2 * DOUBLES * node, x, y)

        (m_x, m_y), weight = load_two(runs.m, 2 * DOUBLES * node), runs.graph.weight[node]
        along = along + weight * (m_x * x + m_y * y)
        across = across + weight * (m_x * y - m_y * x)
    return argument(along, across)


@helper
def _stiffness(runs: _Lanes, rules: Rules) -> Any:
    shares = yielding = _zeros(runs)
    for node in range(len(runs.graph.weight)):
        h_x, h_y = load_two(runs.field, 2 * DOUBLES * node)
        x, y = load_two(runs.image, 2 * DOUBLES * node)
        held, least = h_x * x + h_y * y, rules.least_cosine * square_root(h_x * h_x + h_y * h_y)
        share = runs.graph.weight[node] * (x * x + y * y) * (x * x + y * y)
        shares = shares + share
        yielding = yielding + share / (if_above(held, least, held, least) + rules.floor)
    return shares / (yielding + rules.floor)


@helper
def _frequency_without_turning(runs: _Lanes, rules: Rules, guess: Any) -> Any:
    reach = _zeros(runs)
    for node in range(len(runs.graph.weight)):
        h_x, h_y = load_two(runs.field, 2 * DOUBLES * node)
        reach = reach + (0.5 * runs.graph.weight[node]) * square_root(h_x * h_x + h_y * h_y)
    low, high = guess - reach, guess + reach
    for _ in range(rules.bisections):
        middle = 0.5 * (low + high)
        turn = _respond(runs, rules, middle)
        low, high = if_above(turn, 0.0, middle, low), if_above(turn, 0.0, high, middle)
    at_low, at_high = _respond(runs, rules, low), _respond(runs, rules, high)
    share = at_low / (at_low - at_high)
    return low + (high - low) * if_above(share, 1.0, 1.0, if_above(share, 0.0, share, 0.0))


@helper
def _mix(runs: _Lanes, rules: Rules, sin: Any, cos: Any) -> None:
    """Move m towards the response, with its turn undone, and measure the residual and r."""
    z_x = z_y = peak = mean = _zeros(runs)
    for node in range(len(runs.graph.weight)):
        (m_x, m_y), weight = load_two(runs.m, 2 * DOUBLES * node), runs.graph.weight[node]
        x, y = load_two(runs.image, 2 * DOUBLES * node)
        power = (x - m_x) * (x - m_x) + (y - m_y) * (y - m_y)
        peak, mean = if_above(peak, power, peak, power), mean + weight * power
        m_x = (1 - rules.mixing) * m_x + rules.mixing * (x * cos + y * sin)
        m_y = (1 - rules.mixing) * m_y + rules.mixing * (y * cos - x * sin)
        store_two(runs.m, 2 * DOUBLES * node, m_x, m_y)
        z_x, z_y = z_x + weight * m_x, z_y + weight * m_y
    per_run = runs.per_run
    store(per_run[_PEAK_POWER], 0, peak)
    store(per_run[_MEAN_POWER], 0, mean)
    store(per_run[_TOTAL_R], 0, load(per_run[_TOTAL_R], 0) + square_root(z_x * z_x + z_y * z_y))
