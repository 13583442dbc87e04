"""The triads of `model.triads`, as sums of products of the phasors z = e^(iθ).

For its triangles {n, l, m}, a node gets Im(Σ z_l·z_m·conj(z_n)²) in the symmetric form, and
Im(Σ [z_l²·conj(z_m) + z_m²·conj(z_l)]·conj(z_n)) in the other. The sums are taken for one node at a
time, in the first `width` lanes of a vector.
"""

from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import multiple
from torchkura.kernels.lanes import Lanes
from torchkura.kernels.vector import load, load_pairs, store_pairs

IS_SYMMETRIC, IS_RELATIVE, IS_COMPLETE = range(3)


class Triads(NamedTuple):
    """The triads of a tile, with an entry of `kinds`, `pointers` and so on for each term."""

    kinds: np.ndarray
    pointers: np.ndarray
    """Where each node's triangles begin among the `others`, and where the last node's end."""
    others: np.ndarray
    """The other two nodes of each triangle at each node."""
    weights: np.ndarray
    strengths: np.ndarray
    sums: np.ndarray
    """Rows of pairs, as `Lanes.sums` is."""
    scratch: np.ndarray
    """Spare pairs of vectors, enough that no two parts of a team share one."""


@helper
def take_sums(triads: Triads, lanes: Lanes, first: int, end: int, table: np.ndarray) -> None:
    """Fill in the sums of some nodes."""
    for term in range(len(triads.kinds)):
        if triads.kinds[term, IS_COMPLETE]:
            _sum_over_all_pairs(triads, lanes, term, first, end, table)
        else:
            _sum_over_triangles(triads, lanes, term, first, end, table)


@helper
def _sum_over_triangles(
    triads: Triads, lanes: Lanes, term: int, first: int, end: int, table: np.ndarray
) -> None:
    pointers, row, zero = triads.pointers[term], 2 * lanes.width, 0.0 * load(lanes.steps[0], 0)
    is_symmetric = triads.kinds[term, IS_SYMMETRIC]
    for node in range(first, end):
        real, imaginary = zero, zero
        for entry in range(np.uint64(pointers[node]), np.uint64(pointers[node + 1])):
            l_sin, l_cos = load_pairs(table, row * triads.others[entry, 0])
            m_sin, m_cos = load_pairs(table, row * triads.others[entry, 1])
            weight = triads.weights[entry]
            if is_symmetric:
                real = real + weight * (l_cos * m_cos - l_sin * m_sin)
                imaginary = imaginary + weight * (l_sin * m_cos + l_cos * m_sin)
            else:  # with q = z_l·conj(z_m), the term is z_l·q + z_m·conj(q)
                q_cos, q_sin = l_cos * m_cos + l_sin * m_sin, l_sin * m_cos - l_cos * m_sin
                real = real + weight * (q_cos * (l_cos + m_cos) - q_sin * (l_sin - m_sin))
                imaginary = imaginary + weight * (q_cos * (l_sin + m_sin) + q_sin * (l_cos - m_cos))
        _store(triads, lanes, term, node, end, imaginary, real)


@helper
def _sum_over_all_pairs(
    triads: Triads, lanes: Lanes, term: int, first: int, end: int, table: np.ndarray
) -> None:
    """The sum over all the pairs of other nodes follows from their sums of z and of z²."""
    row, zero = 2 * lanes.width, 0.0 * load(lanes.steps[0], 0)
    all_sin, all_cos, all_sin_2, all_cos_2 = zero, zero, zero, zero
    for node in range(lanes.nodes):
        sin, cos = load_pairs(table, row * node)
        sin_2, cos_2 = multiple(sin, cos, 2)
        all_sin, all_cos = all_sin + sin, all_cos + cos
        all_sin_2, all_cos_2 = all_sin_2 + sin_2, all_cos_2 + cos_2
    for node in range(first, end):
        sin, cos = load_pairs(table, row * node)
        sin_2, cos_2 = multiple(sin, cos, 2)
        sin, cos, sin_2, cos_2 = all_sin - sin, all_cos - cos, all_sin_2 - sin_2, all_cos_2 - cos_2
        if triads.kinds[term, IS_SYMMETRIC]:
            real, imaginary = 0.5 * (cos * cos - sin * sin - cos_2), sin * cos - 0.5 * sin_2
        else:
            real, imaginary = cos_2 * cos + sin_2 * sin - cos, sin_2 * cos - cos_2 * sin - sin
        _store(triads, lanes, term, node, end, imaginary, real)


@helper
def _store(
    triads: Triads, lanes: Lanes, term: int, node: int, end: int, imaginary: Any, real: Any
) -> None:
    """Store one node's sums. The spare lanes spill onto later nodes, but never past the `end`."""
    sums, row = triads.sums[term], 2 * lanes.width
    if (end - node) * lanes.width >= lanes.steps.shape[1]:
        store_pairs(sums, row * node, imaginary, real)
        return
    scratch = triads.scratch[(end - 1) // lanes.steps.shape[1]]
    store_pairs(scratch, 0, imaginary, real)
    for lane in range(row):
        sums[row * node + lane] = scratch[lane]


@helper
def add_pull(triads: Triads, ramp: Any, i: int, sin: Any, cos: Any, pull: Any) -> Any:
    """Add their pull on one vector of nodes."""
    for term in range(len(triads.kinds)):
        own_sin, own_cos = multiple(sin, cos, 2 if triads.kinds[term, IS_SYMMETRIC] else 1)
        imaginary, real = load_pairs(triads.sums[term], 2 * i)
        own = load(triads.strengths[term], i) * (imaginary * own_cos - real * own_sin)
        pull = pull + (own * ramp if triads.kinds[term, IS_RELATIVE] else own)
    return pull
