"""The step of `dynamics.schemes.frozen_field`, which describes it.

It makes several short passes over the nodes. In one long pass each operation would wait for the one
before it, whereas the processor works on several turns of a short loop at once.
"""

from typing import Any

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import TINY, argument, sincos, wrapped
from torchkura.kernels.lanes import (
    OMEGA,
    SCHEME,
    THETA,
    Lanes,
    clear,
    coupling_of,
    far_of,
    field,
    store_sin_cos,
    unless_far,
)
from torchkura.kernels.vector import if_above, load, load_two, power_series, store, store_two

_SPIN, _ALONG, _ACROSS, _NEXT_ALONG, _NEXT_ACROSS = range(SCHEME, SCHEME + 5)

# tanh(q)/q is the ratio of these polynomials in q², to order 12 (a Padé approximant).
_odd = power_series([1, 1260 / 10395, 21 / 10395])
_even = power_series([1, 4725 / 10395, 210 / 10395, 1 / 10395])


@helper
def begin(lanes: Lanes, step: int, vectors: range, table: np.ndarray) -> None:
    """Store the sines and cosines that the extrapolated field predicts for the step's middle."""
    work, half, far = lanes.work, 0.5 * load(lanes.steps[step], 0), far_of(lanes)
    for i in vectors:
        detuning = load(work[OMEGA], i) - load(work[_SPIN], i)
        along, across = load(work[_NEXT_ALONG], i), load(work[_NEXT_ACROSS], i)
        real, imaginary = _half_move(along, across, detuning, half)
        store_two(table, 2 * i, real, imaginary)
    for i in vectors:
        real, imaginary = load_two(table, 2 * i)
        move_cos, move_sin = _doubled(real, imaginary)
        sin, cos = sincos(load(work[THETA], i) + load(work[_SPIN], i) * half)
        sin, cos = sin * move_cos + cos * move_sin, cos * move_cos - sin * move_sin
        store_sin_cos(table, i, far, load(work[OMEGA], i), sin, cos)


@helper
def take_stage(lanes: Lanes, step: int, vectors: range, table: np.ndarray) -> None:
    """Take the whole step in the field of the midpoint, and learn how fast that field turns.

    Between the passes, the sums hold each node's field, and the `table` holds half of its move.
    """
    work, dt = lanes.work, load(lanes.steps[step], 0)
    coupling, far = coupling_of(lanes), far_of(lanes)
    for i in vectors:
        omega = load(work[OMEGA], i)
        sin, cos = sincos(load(work[THETA], i) + load(work[_SPIN], i) * (0.5 * dt))
        along, across = field(lanes.sums, i, coupling, sin, cos)
        along, across = unless_far(far, omega, along), unless_far(far, omega, across)
        store_two(lanes.sums, 2 * i, along, across)
    for i in vectors:
        along, across = load_two(lanes.sums, 2 * i)
        detuning = load(work[OMEGA], i) - load(work[_SPIN], i)
        real, imaginary = _half_move(along, across, detuning, dt)
        store_two(table, 2 * i, real, imaginary)
    for i in vectors:
        real, imaginary = load_two(table, 2 * i)
        move = load(work[_SPIN], i) * dt + 2.0 * argument(real, imaginary)
        store(work[THETA], i, load(work[THETA], i) + move)
    _follow_spins(lanes, dt, vectors)
    _remember_fields(lanes, dt, vectors, table)


@helper
def _follow_spins(lanes: Lanes, dt: Any, vectors: range) -> None:
    """Add to each spin a share of the angle through which its field has turned unexpectedly."""
    work, gain, far = lanes.work, load(lanes.stages[0, 1], 0), far_of(lanes)
    per_time = if_above(dt, 0.0, 1.0 / dt, 0.0)
    for i in vectors:
        along, across = load_two(lanes.sums, 2 * i)
        old_along, old_across = load(work[_ALONG], i), load(work[_ACROSS], i)
        power = along * along + across * across + (old_along * old_along + old_across * old_across)
        surprise = 2.0 * (across * old_along - along * old_across) / (power + TINY)
        omega, spin = load(work[OMEGA], i), load(work[_SPIN], i)
        change = wrapped(spin * dt + gain * surprise) - spin * dt
        store(work[_SPIN], i, spin + unless_far(far, omega, change * per_time))


@helper
def _remember_fields(lanes: Lanes, dt: Any, vectors: range, table: np.ndarray) -> None:
    """Store each node's field and the next one that it expects, and clear the sums."""
    work, lead = lanes.work, load(lanes.stages[0, 0], 0)
    moves = if_above(dt, 0.0, 1.0, 0.0)
    for i in vectors:
        along, across = load_two(lanes.sums, 2 * i)
        clear(lanes.sums, i, along)
        old_along, old_across = load(work[_ALONG], i), load(work[_ACROSS], i)

        # The first step of a run knows no earlier field to extrapolate from.
        ahead = if_above(old_along * old_along + old_across * old_across, 0.0, lead, 0.0)
        next_along = along + ahead * (along - old_along)
        next_across = across + ahead * (across - old_across)
        real, imaginary = load_two(table, 2 * i)
        turn = _doubled(real, imaginary)
        _remember(lanes, _ALONG, i, along, across, turn, moves)
        _remember(lanes, _NEXT_ALONG, i, next_along, next_across, turn, moves)


@helper
def displace(lanes: Lanes, i: int, kick: Any) -> None:
    """Turn the fields that the nodes remember, when noise has moved the nodes themselves."""
    sin, cos = sincos(kick)
    for row in range(_ALONG, _NEXT_ACROSS, 2):
        along, across = load(lanes.work[row], i), load(lanes.work[row + 1], i)
        store(lanes.work[row], i, along * cos + across * sin)
        store(lanes.work[row + 1], i, across * cos - along * sin)


@helper
def _remember(
    lanes: Lanes, row: int, i: int, along: Any, across: Any, turn: Any, moves: Any
) -> None:
    """Store a field as its node sees it after turning. A run that idles keeps what it had.

    `moves` is 0 for such a run and 1 for the others. A choice between the two values would be
    compiled to a masked store, which is very slow on AMD's processors.
    """
    (cos, sin), real, imaginary = turn, lanes.work[row], lanes.work[row + 1]
    idles = 1.0 - moves
    store(real, i, moves * (along * cos + across * sin) + idles * load(real, i))
    store(imaginary, i, moves * (across * cos - along * sin) + idles * load(imaginary, i))


@helper
def _half_move(along: Any, across: Any, detuning: Any, time: Any) -> tuple[Any, Any]:
    """Give a complex number whose angle is half of a node's move in a field that stands still."""
    half = 0.5 * time
    along, across, detuning = half * along, half * across, half * detuning
    square = along * along + across * across - detuning * detuning
    odd = _odd(square)
    return _even(square) + odd * along, odd * (detuning + across)


@helper
def _doubled(real: Any, imaginary: Any) -> tuple[Any, Any]:
    """Give the cosine and sine of twice a complex number's angle."""
    scale = 1.0 / (real * real + imaginary * imaginary)
    return scale * (real * real - imaginary * imaginary), 2.0 * scale * real * imaginary
