"""The step of `dynamics.schemes.frozen_field`, which describes it."""

from typing import Any

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import TINY, argument, sincos, wrapped
from torchkura.kernels.lanes import (
    OMEGA,
    SCHEME,
    THETA,
    Lanes,
    store_sin_cos,
    take_field,
    unless_far,
)
from torchkura.kernels.vector import if_above, load, power_series, store

_SPIN, _ALONG, _ACROSS, _NEXT_ALONG, _NEXT_ACROSS = range(SCHEME, SCHEME + 5)

# tanh(q)/q is the ratio of these polynomials in q², to order 12 (a Padé approximant).
_odd = power_series([1, 1260 / 10395, 21 / 10395], single=3)
_even = power_series([1, 4725 / 10395, 210 / 10395, 1 / 10395], single=4)


@helper
def begin(lanes: Lanes, step: int, vectors: range, table: np.ndarray) -> None:
    """Store the sines and cosines that the extrapolated field predicts for the step's middle."""
    work, half = lanes.work, 0.5 * load(lanes.steps[step], 0)
    for i in vectors:
        omega, spin = load(work[OMEGA], i), load(work[_SPIN], i)
        along, across = load(work[_NEXT_ALONG], i), load(work[_NEXT_ACROSS], i)
        real, imaginary = _half_move(along, across, omega - spin, half)
        move_cos, move_sin = _doubled(real, imaginary)
        sin, cos = sincos(load(work[THETA], i) + spin * half)
        store_sin_cos(
            lanes, table, i, omega, sin * move_cos + cos * move_sin, cos * move_cos - sin * move_sin
        )


@helper
def take_stage(lanes: Lanes, step: int, vectors: range) -> None:
    """Take the whole step in the field of the midpoint, and learn how fast that field turns."""
    work, dt = lanes.work, load(lanes.steps[step], 0)
    lead, gain = load(lanes.stages[0, 0], 0), load(lanes.stages[0, 1], 0)
    per_time = if_above(dt, 0.0, 1.0 / dt, 0.0)
    for i in vectors:
        theta, omega, spin = load(work[THETA], i), load(work[OMEGA], i), load(work[_SPIN], i)
        sin, cos = sincos(theta + spin * (0.5 * dt))
        along, across = take_field(lanes, i, sin, cos)
        along, across = unless_far(lanes, omega, along), unless_far(lanes, omega, across)
        real, imaginary = _half_move(along, across, omega - spin, dt)
        store(work[THETA], i, theta + (spin * dt + 2.0 * argument(real, imaginary)))

        old_along, old_across = load(work[_ALONG], i), load(work[_ACROSS], i)
        old_power = old_along * old_along + old_across * old_across
        power = along * along + across * across + old_power
        surprise = 2.0 * (across * old_along - along * old_across) / (power + TINY)
        change = wrapped(spin * dt + gain * surprise) - spin * dt
        store(work[_SPIN], i, spin + unless_far(lanes, omega, change * per_time))

        # The first step of a run knows no earlier field to extrapolate from.
        ahead = if_above(old_power, 0.0, lead, 0.0)
        next_along = along + ahead * (along - old_along)
        next_across = across + ahead * (across - old_across)
        move = _doubled(real, imaginary)
        _remember(lanes, _ALONG, i, along, across, move, dt)
        _remember(lanes, _NEXT_ALONG, i, next_along, next_across, move, dt)


@helper
def displace(lanes: Lanes, i: int, kick: Any) -> None:
    """Turn the fields that the nodes remember, when noise has moved the nodes themselves."""
    sin, cos = sincos(kick)
    for row in range(_ALONG, _NEXT_ACROSS, 2):
        along, across = load(lanes.work[row], i), load(lanes.work[row + 1], i)
        store(lanes.work[row], i, along * cos + across * sin)
        store(lanes.work[row + 1], i, across * cos - along * sin)


@helper
def _remember(lanes: Lanes, row: int, i: int, along: Any, across: Any, move: Any, dt: Any) -> None:
    """Store a field as its node sees it after moving. A run that idles keeps what it had."""
    (cos, sin), real, imaginary = move, lanes.work[row], lanes.work[row + 1]
    store(real, i, if_above(dt, 0.0, along * cos + across * sin, load(real, i)))
    store(imaginary, i, if_above(dt, 0.0, across * cos - along * sin, load(imaginary, i)))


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
