"""The twin of `BoldResponse` in `signals.hemodynamics`, and the activity that `bold` feeds it."""

import math
from typing import NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper, lean_kernel
from torchkura.kernels.elementary import sincos
from torchkura.kernels.vector import DOUBLES, load, store


class Vessels(NamedTuple):
    """The tables and the state of a `BoldResponse`, which describes them. All are in float64."""

    free: np.ndarray
    forced: np.ndarray
    state: np.ndarray
    driven: np.ndarray
    remainder: np.ndarray
    lowest_flow: np.ndarray
    dt: float
    alpha: float
    rho: float


class Samples(NamedTuple):
    """Where each of some samples lies, and the rows that take v − 1 and q − 1 at their frames."""

    to_end: np.ndarray
    """The samples that follow it in its block."""
    lengths: np.ndarray
    """The length of the block that it ends, or 0."""
    slots: np.ndarray
    """The row of `kept` that it fills, or −1."""
    kept: np.ndarray


class Sines(NamedTuple):
    """The activity amplitude·sin θ, where θ is phases + winding + rotation·time."""

    phases: np.ndarray
    times: np.ndarray
    winding: np.ndarray
    rotation: np.ndarray
    amplitude: np.ndarray
    """With a vector to spare at its end."""
    last: np.ndarray
    """θ before the first step. The kernel leaves θ after the last one here."""


@lean_kernel
def respond(model: Vessels, samples: Samples, activity: np.ndarray) -> None:
    """Take activity that is constant within each sample."""
    for sample in range(len(activity)):
        _add(model, samples, sample, 0, activity[sample], 0, activity.shape[1])
        _end_sample(model, samples, sample, 0, activity.shape[1])


@lean_kernel
def respond_to_sines(
    model: Vessels, samples: Samples, sines: Sines, rows: np.ndarray, start: int, stop: int
) -> None:
    """Take some regions through all the steps, as `signals.bold` does in torch.

    They are taken as many at a time as fit the four `rows`, which are whole vectors long.
    """
    last, last_sin, mean, rise = rows[0], rows[1], rows[2], rows[3]
    for first in range(start, stop, len(last)):
        end = min(first + len(last), stop)
        winding, rotation = sines.winding[first:end], sines.rotation[first:end]
        amplitude, vectors = sines.amplitude[first:end], range(0, end - first, DOUBLES)
        for i in range(end - first):
            last[i] = sines.last[first + i]
            last_sin[i] = math.sin(last[i])
        for step in range(len(sines.phases)):
            own, time = sines.phases[step, first:end], sines.times[step]
            for i in range(len(own)):
                mean[i] = own[i] + (winding[i] + rotation[i] * time)
            for i in vectors:
                theta, before = load(mean, i), load(last_sin, i)
                sin, turn = sincos(theta)[0], theta - load(last, i)
                square, size = turn * turn, load(amplitude, i)
                factor = 1 / 2 + square * (1 / 24 + square * (1 / 240))
                store(mean, i, size * (sin + before) * factor)
                store(rise, i, size * (sin - before) * (1 + square * (1 / 60)))
                store(last, i, theta)
                store(last_sin, i, sin)
            _add(model, samples, step, 0, mean, first, end)
            _add(model, samples, step, 1, rise, first, end)
            _end_sample(model, samples, step, first, end)
        for i in range(end - first):
            sines.last[first + i] = last[i]


@helper
def _add(
    model: Vessels, samples: Samples, sample: int, kind: int, x: np.ndarray, first: int, end: int
) -> None:
    """Add what a sample's mean, or its rise, will have led to by the end of its block."""
    for row in range(4):
        share, driven = (
            model.forced[samples.to_end[sample], row, kind],
            model.driven[row, first:end],
        )
        for i in range(len(driven)):
            driven[i] += share * x[i]


@helper
def _end_sample(model: Vessels, samples: Samples, sample: int, first: int, end: int) -> None:
    if samples.lengths[sample]:
        _end_block(model, samples.lengths[sample], first, end)
    slot = samples.slots[sample]
    if slot >= 0:
        for i in range(first, end):
            samples.kept[slot, 0, i] = model.state[2, i]
            samples.kept[slot, 1, i] = model.state[3, i]


@lean_kernel
def _end_block(model: Vessels, length: int, first: int, end: int) -> None:
    free, state, guess, old = model.free[length], model.state, model.driven, model.remainder
    for row in range(4):
        for column in range(6):
            share, target = free[row, column], guess[row, first:end]
            source = state[column, first:end] if column < 4 else old[column - 4, first:end]
            for i in range(len(target)):
                target[i] += share * source[i]

    alpha, rho = model.alpha, model.rho
    extraction, per_time = -math.log1p(-rho), 1 / (length * model.dt)
    for i in range(first, end):
        f, v, q = guess[1, i], guess[2, i], guess[3, i]
        outflow = math.expm1(math.log1p(v) / alpha)
        washout, exponent = (outflow - v) / (1 + v), extraction * f
        intake = (1 - rho) / rho * (exponent - (1 + f) * math.expm1(exponent / (1 + f)))
        of_v, of_q = v / alpha - outflow, intake - washout * (1 + q) + (1 / alpha - 1) * v
        slope_v, slope_q = (of_v - old[0, i]) * per_time, (of_q - old[1, i]) * per_time
        for row in range(4):
            state[row, i] = guess[row, i] + free[row, 6] * slope_v + free[row, 7] * slope_q
            guess[row, i] = 0
        old[0, i], old[1, i] = of_v, of_q
        if f < model.lowest_flow[i]:
            model.lowest_flow[i] = f
