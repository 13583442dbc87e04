"""The noise of `model.noise`: half of it before each step's drift, and half after."""

import math
from typing import Any

import numpy as np

from torchkura.kernels import frozen_field, inertia
from torchkura.kernels.compiler import STRIDE, helper, random_bits
from torchkura.kernels.elementary import sincos
from torchkura.kernels.lanes import KICK, KICK_ANGLE, NOISE, THETA, Lanes, add
from torchkura.kernels.vector import load, square_root, store


@helper
def before_drift(
    lanes: Lanes, step: int, nodes: range, vectors: range, frozen: bool | None
) -> None:
    """Add the first increment, and keep the second."""
    _draw(lanes, step, nodes)
    kick, dt = lanes.work[KICK], load(lanes.steps[step], 0)
    noise = lanes.noise[lanes.first + step] if len(lanes.noise) else lanes.work[NOISE]
    for i in vectors:
        radius = load(kick, i) * square_root(load(noise, i) * dt)
        sin, cos = sincos(load(lanes.work[KICK_ANGLE], i))
        _displace(lanes, step, i, radius * cos, frozen)
        store(kick, i, radius * sin)
        if len(lanes.kick_tape):
            store(lanes.kick_tape[step, 0], i, radius * cos)
            store(lanes.kick_tape[step, 1], i, radius * sin)


@helper
def after_drift(lanes: Lanes, step: int, vectors: range, frozen: bool | None) -> None:
    """Add the increment that was kept."""
    for i in vectors:
        _displace(lanes, step, i, load(lanes.work[KICK], i), frozen)


@helper
def _displace(lanes: Lanes, step: int, i: int, kick: Any, frozen: bool | None) -> None:
    if len(lanes.inertia):
        kick = inertia.take_kick(lanes, step, i, kick)
    add(lanes.work[THETA], i, kick)
    if frozen is not None:  # noqa: SIM102, as Numba leaves out only such a plain branch
        if frozen:
            frozen_field.displace(lanes, i, kick)


@helper
def _draw(lanes: Lanes, step: int, nodes: range) -> None:
    """Fill in the polar form of two standard Gaussians for each node of each run (Box–Muller)."""
    counters, radii, angles = lanes.counters, lanes.work[KICK], lanes.work[KICK_ANGLE]
    radius, angle = 0.0, 0.0
    for node in nodes:
        offset = np.uint64((lanes.first + step) * lanes.nodes + node) * STRIDE
        for run in range(lanes.width):
            if run == 0 or counters[run] != counters[run - 1]:  # a sweep shares its noise
                bits = random_bits(counters[run] + offset)
                radius = math.sqrt(-2 * math.log(((bits >> np.uint64(32)) + 0.5) / 2.0**32))
                angle = (bits & np.uint64(0xFFFFFFFF)) * (2 * math.pi / 2.0**32)
            i = np.uint64(node * lanes.width + run)
            radii[i], angles[i] = radius, angle
