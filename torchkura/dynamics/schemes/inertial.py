"""RK4 for m·θ'' + θ' = F(θ), in a form that takes the damping exactly, at any dt/m.

θ + m·θ' obeys the first-order equation, so the plain scheme's offsets advance it. The velocity
relaxes to the forces that the stages saw, through the functions φ_k(−dt/m) of exponential
integrators, and the difference is the phase. With m = 0, this is the plain scheme.

A table has a row of four coefficients for each stage, and one for the whole step:

    after stage i   shown phase = θ + (offset, dt·velocity, first move)·row[:3]
                    the velocity's change gains (F_i − velocity)·row[3]
    the step        (m, the phase's share of a kick of noise, the velocity's, 0)
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.schemes.runge_kutta import RK4

_TIMES, _WEIGHTS = np.array(RK4.times(0)), np.array([1, 3, 3, 1]) / 8
_SERIES_TERMS = 17  # for dt < m, to float64's precision
_FORGOTTEN = 1e-3  # an m/dt at which e^(−dt/m) is 0

# Without these changes to the three stages, a fast swing of a heavy node would grow by a share of
# (rate·dt)^6/864 in each step. With them it fades up to rate·dt = 2.5, and the order is still 4.
_STEADYING = (0, 1 / 18, -1 / 18), (1 / 9, -1 / 9, 1 / 27), (-1 / 3, 1 / 6, 1 / 6)

TABLE_ROWS = 20


class _Decay(NamedTuple):
    """φ_1…φ_3 of −z, and each of them times z, where z is a time over m."""

    phi: list[Tensor]
    scaled: list[Tensor]


def table(inertia: Tensor, dt: Tensor) -> Tensor:
    """Give the coefficients `(..., 5, 4, B, N, C)` for steps `(..., B, 1, C)`, in float64."""
    dt = dt.double().where(dt > 0, 1)
    ratio = inertia.double() / dt
    decays = _decay(torch.stack([ratio / time for time in _TIMES[1:]]))  # the last time is 1
    zero, scaled, rows = torch.zeros_like(ratio), [x[-1] for x in decays.scaled], []
    heavy = ratio**3 / (1 + ratio**2) ** 2  # dt/m if that is small, and 0 without inertia
    for time, steadying, first, second in zip(_TIMES[1:], _STEADYING, *decays.phi[:2], strict=True):
        usual = 1 - 2 * second, time * first, time * (2 * second - first)
        rows.append([x + heavy * change for x, change in zip(usual, steadying, strict=True)])
    rows.append([1 + zero, zero, zero])

    # The forces count as the parabola that fits them best, by the scheme's own weights.
    powers = _TIMES[:, None] ** np.arange(3)
    fit = np.linalg.solve(powers.T * _WEIGHTS @ powers, powers.T * _WEIGHTS)
    for row, (constant, slope, curvature) in zip(rows, fit.T.tolist(), strict=True):
        row.append(constant * scaled[0] + slope * scaled[1] + 2 * curvature * scaled[2])

    # A kick adds to θ + m·θ'. This split gives that sum its exact covariance with the velocity.
    to_velocity = 2 * scaled[0] / (2 - scaled[0])  # 2·tanh(dt/2m)
    rows.append([inertia.double() + zero, 1 - ratio * to_velocity, to_velocity / dt, zero])
    return torch.stack([torch.stack(row, -4) for row in rows], -5)


def _decay(ratio: Tensor) -> _Decay:
    """Take m over the time. φ_k = 1/k! − z·φ_(k+1) is stable upwards for z > 1, else down."""
    light = ratio.clamp(max=1)
    scaled = [-torch.expm1(-1 / light.clamp(min=_FORGOTTEN))]
    scaled.append(1 - light * scaled[0])
    scaled.append(1 / 2 - light * scaled[1])

    z = 1 / ratio.clamp(min=1)
    third = torch.zeros_like(z)
    for term in reversed(range(_SERIES_TERMS)):
        third = 1 / math.factorial(term + 3) - z * third
    second = 1 / 2 - z * third
    phi, is_light = [1 - z * second, second, third], ratio < 1
    pairs = [*zip(scaled, phi, strict=True)]
    return _Decay(
        [torch.where(is_light, light * a, b) for a, b in pairs],
        [torch.where(is_light, a, z * b) for a, b in pairs],
    )
