"""What the kernel keeps after each step: the sums of `dynamics.observe`, or the phases."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchkura.kernels.compiler import helper
from torchkura.kernels.elementary import TINY, argument, sincos, wrapped
from torchkura.kernels.lanes import PHASOR_COS, PHASOR_SIN, THETA, TURNS, VELOCITY, WEIGHT, Lanes
from torchkura.kernels.vector import DOUBLES, load, store

# The rows of `Measurements.frame`: the fields of `observe.coherence.Frame`, then working space.
Z_REAL, Z_IMAGINARY, TURNED, ELAPSED, ANGLE, _NEXT_REAL, _NEXT_IMAGINARY, _STEP, _COS, _SIN = range(
    10
)
FRAME_ROWS = 10

IS_NODE, SCRATCH_ROWS = 4, 6


class Measurements(NamedTuple):
    """Each part of a team has its own entries. What is not wanted is an empty array."""

    z: np.ndarray
    """Z after each step, `(steps, parts, 2, width)` in float64."""
    frame: np.ndarray
    """The turning frame, `(parts, FRAME_ROWS, lanes)` in float64."""
    scratch: np.ndarray
    """`(parts, SCRATCH_ROWS, lanes)`: dt·cos and dt·sin of the frame's angle, two spare vectors,
    and 1 in each lane that holds a node: for a full vector, and for one that ends in padding."""
    labels: np.ndarray
    group_weight: np.ndarray
    harmonics: np.ndarray
    z_others: np.ndarray
    """Each group's Z, each harmonic's, and then Σ e^(iθ): `(steps, parts, others, 2, width)`."""
    slots: np.ndarray
    """For each step, the row of `path` that takes its phases, or −1."""
    path: np.ndarray
    """`(times, N, C)`, of which the tile fills `columns`."""
    columns: np.ndarray
    interval: int
    checkpoints: np.ndarray
    """`(count, states, N, C)`: the phases and any velocities, after every `interval` steps."""


@helper
def turn_frame(lanes: Lanes, measurements: Measurements, step: int, part: int) -> None:
    """Turn the frame through this step, at the mean rate of Z in the steps before it."""
    frame, count = measurements.frame[part], lanes.steps.shape[1]
    if step > 0:
        _follow_z(lanes, measurements.z[step - 1], lanes.steps[step - 1], frame)
    for lane in range(count):
        frame[_STEP, lane] = lanes.steps[step, lane]
    for i in range(0, count, DOUBLES):
        dt = load(frame[_STEP], i)
        frequency = load(frame[TURNED], i) / (load(frame[ELAPSED], i) + TINY)
        angle = wrapped(load(frame[ANGLE], i) + frequency * dt)
        sin, cos = sincos(angle)
        store(frame[ANGLE], i, angle)
        store(frame[_COS], i, dt * cos)
        store(frame[_SIN], i, dt * sin)
    for lane in range(count):
        measurements.scratch[part, 0, lane] = frame[_COS, lane]
        measurements.scratch[part, 1, lane] = frame[_SIN, lane]


@helper
def _follow_z(lanes: Lanes, z_parts: np.ndarray, dt: np.ndarray, frame: np.ndarray) -> None:
    for lane in range(len(dt)):
        run, real, imaginary = lane & (lanes.width - 1), 0.0, 0.0
        for part in range(len(z_parts)):
            real += z_parts[part, 0, run]
            imaginary += z_parts[part, 1, run]
        frame[_NEXT_REAL, lane], frame[_NEXT_IMAGINARY, lane] = real, imaginary
        frame[ELAPSED, lane] += dt[lane]
    for i in range(0, len(dt), DOUBLES):
        x, y = load(frame[_NEXT_REAL], i), load(frame[_NEXT_IMAGINARY], i)
        old_x, old_y = load(frame[Z_REAL], i), load(frame[Z_IMAGINARY], i)
        advance = argument(x * old_x + y * old_y, y * old_x - x * old_y)
        store(frame[TURNED], i, load(frame[TURNED], i) + advance)
        store(frame[Z_REAL], i, x)
        store(frame[Z_IMAGINARY], i, y)


@helper
def add_coherence(
    lanes: Lanes, measurements: Measurements, step: int, part: int, vectors: range
) -> None:
    """Add some nodes to Z and to the plain Z, and this step to each one's e^(iθ) in the frame."""
    work, scratch, z = lanes.work, measurements.scratch[part], measurements.z[step, part]
    frame_cos, frame_sin = load(scratch[0], 0), load(scratch[1], 0)
    real = imaginary = plain_real = plain_imaginary = 0.0 * frame_cos
    for i in vectors:
        sin, cos = sincos(load(work[THETA], i))
        weight = load(work[WEIGHT], i)
        real, imaginary = real + weight * cos, imaginary + weight * sin
        is_node = load(scratch[IS_NODE + (i + scratch.shape[1] > lanes.nodes * lanes.width)], 0)
        plain_real, plain_imaginary = plain_real + is_node * cos, plain_imaginary + is_node * sin
        store(work[PHASOR_COS], i, load(work[PHASOR_COS], i) + cos * frame_cos + sin * frame_sin)
        store(work[PHASOR_SIN], i, load(work[PHASOR_SIN], i) + sin * frame_cos - cos * frame_sin)
    _add_by_run(lanes, scratch, real, imaginary, z)
    _add_by_run(lanes, scratch, plain_real, plain_imaginary, measurements.z_others[step, part, -1])


@helper
def add_harmonics(
    lanes: Lanes, measurements: Measurements, step: int, part: int, vectors: range
) -> None:
    """Add some nodes to the Z of each harmonic."""
    scratch, z = measurements.scratch[part], measurements.z_others[step, part]
    first = len(z) - 1 - len(measurements.harmonics)
    for place, order in enumerate(measurements.harmonics):
        real = imaginary = 0.0 * load(scratch[0], 0)
        for i in vectors:
            sin, cos = sincos(order * load(lanes.work[THETA], i))
            weight = load(lanes.work[WEIGHT], i)
            real, imaginary = real + weight * cos, imaginary + weight * sin
        _add_by_run(lanes, scratch, real, imaginary, z[first + place])


@helper
def _add_by_run(
    lanes: Lanes, scratch: np.ndarray, real: Any, imaginary: Any, z: np.ndarray
) -> None:
    store(scratch[2], 0, real)
    store(scratch[3], 0, imaginary)
    for lane in range(scratch.shape[1]):
        run = lane & (lanes.width - 1)
        z[0, run] += scratch[2, lane]
        z[1, run] += scratch[3, lane]


@helper
def add_groups(
    lanes: Lanes, measurements: Measurements, step: int, part: int, nodes: range
) -> None:
    """Add some nodes to the Z of their groups."""
    scratch, width = measurements.scratch[part], lanes.width
    z_groups = measurements.z_others[step, part]
    for node in nodes:
        lane = (node * width) & (scratch.shape[1] - 1)
        if lane == 0:
            sin, cos = sincos(load(lanes.work[THETA], node * width))
            store(scratch[2], 0, cos)
            store(scratch[3], 0, sin)
        z, weight = z_groups[measurements.labels[node]], measurements.group_weight[node]
        for run in range(np.uint64(width)):
            z[0, run] += weight * scratch[2, np.uint64(lane) + run]
            z[1, run] += weight * scratch[3, np.uint64(lane) + run]


@helper
def keep_phases(lanes: Lanes, measurements: Measurements, step: int, nodes: range) -> None:
    """Copy some nodes' phases, with their whole turns, to the path."""
    theta, turns, columns = lanes.work[THETA], lanes.work[TURNS], measurements.columns
    out, width = measurements.path[measurements.slots[step]], np.uint64(lanes.width)
    for node in nodes:
        own, first = out[np.uint64(node)], np.uint64(node) * width
        for run in range(np.uint64(len(columns))):
            own[np.uint64(columns[run])] = theta[first + run] + 2 * math.pi * turns[first + run]


@helper
def keep_checkpoint(lanes: Lanes, measurements: Measurements, step: int, nodes: range) -> None:
    """Copy all that some nodes need to take the later steps again."""
    for state, out in enumerate(measurements.checkpoints[step // measurements.interval]):
        row = lanes.work[VELOCITY if state else THETA]
        for node in nodes:
            for run in range(len(measurements.columns)):
                out[np.uint64(node), measurements.columns[run]] = row[
                    np.uint64(node * lanes.width + run)
                ]
