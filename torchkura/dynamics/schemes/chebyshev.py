"""Second-order Runge–Kutta–Chebyshev, for stiff networks.

Its s stages are stable for real eigenvalues down to −0.59·s²/dt, so its cost grows as the root of
the stiffness, where RK4's grows in proportion. Off the real axis it has little room, which limits
its step on directed networks and with a lag.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.schemes.scheme import Scheme
from torchkura.model.rates import Rates, fastest

_DAMPING = 1.0  # stiff modes lose a quarter in each step; at the usual 2/13 they linger
_REACH = 0.59  # s stages are stable up to dt·|eigenvalue| = _REACH·(s² − 1)
_FEWEST, _MOST = 3, 48  # stages; beyond these, float32's rounding starts to show
_NOISE_STEP = 0.0005  # noise·dt. Stiff modes are damped slowly, so they gather many kicks
_IMAGINARY_STEP = 1.0
_UNSAFE = 2  # times the longest step

# Where the mean pull is this many times the fastest beat, nearly all the nodes move with their
# neighbours. Such groups turn more slowly than the fastest single nodes, so a step may be longer.
# Even the farthest node of all then turns by no more than `_HELD_TURN`.
_FIRM_PULL, _HELD_TURN = 4, 1.0
_LOCKED_TURN = 8  # in place of `turn`, once no node slips


class Chebyshev(Scheme):
    """The scheme of van der Houwen and Sommeijer."""

    name = "chebyshev"
    turn = 0.5
    node_work = 24

    def stages(self, count: int) -> np.ndarray:
        return _stages(count)

    def stage_count(self, rates: Rates, dt: Tensor) -> Tensor:
        stiffness = rates.relief * rates.stiffness
        return (1 + dt * stiffness / _REACH).sqrt().ceil().clamp(min=_FEWEST).long()

    def longest_step(self, rates: Rates) -> Tensor:
        is_held = rates.attracts & (rates.mean_pull > _FIRM_PULL * rates.beating)
        usual = rates.beating / self.turn
        held = torch.maximum(rates.beating, rates.farthest) / _HELD_TURN
        return _step_within(held.minimum(usual).where(is_held, usual), rates)

    def locked_step(self, rates: Rates) -> Tensor:
        return _step_within(rates.beating / _LOCKED_TURN, rates)

    def followed(self, rates: Rates, dt: Tensor) -> Tensor:
        return torch.maximum(super().followed(rates, dt), rates.beating)

    def unsafe_step(self, rates: Rates) -> Tensor:
        return _UNSAFE * self.longest_step(rates)


def _step_within(for_beats: Tensor, rates: Rates) -> Tensor:
    """Give the longest step, where the beats allow no more than 1/`for_beats`."""
    return 1 / fastest(
        for_beats,
        rates.imaginary_bound / _IMAGINARY_STEP,
        rates.relief * rates.stiffness / (_REACH * (_MOST**2 - 1)),
        rates.splitting,
        rates.noise / _NOISE_STEP,
    )


@cache
def _stages(s: int) -> np.ndarray:
    """Give the recurrence whose stage j has the stability polynomial a_j + b_j·T_j(w0 + w1·z)."""
    w0 = 1 + _DAMPING / s**2
    value, slope, curvature = _chebyshev_polynomials(s, w0)
    w1 = slope[s] / curvature[s]
    b = np.empty(s + 1)
    b[2:] = curvature[2:] / slope[2:] ** 2
    b[:2] = b[2]
    a = 1 - b * value

    rows = [(0.0, 0.0, b[1] * w1, 0.0)]
    for j in range(2, s + 1):
        of_move = 2 * w1 * b[j] / b[j - 1]
        rows.append((2 * w0 * b[j] / b[j - 1], -b[j] / b[j - 2], of_move, -a[j - 1] * of_move))
    return np.array(rows)


def _chebyshev_polynomials(s: int, x: float) -> np.ndarray:
    """Give T_j(x) and its first two derivatives, for j = 0…s."""
    value, slope, curvature = table = np.zeros((3, s + 1))
    value[0], value[1], slope[1] = 1, x, 1
    for j in range(2, s + 1):
        value[j] = 2 * x * value[j - 1] - value[j - 2]
        slope[j] = 2 * value[j - 1] + 2 * x * slope[j - 1] - slope[j - 2]
        curvature[j] = 4 * slope[j - 1] + 2 * x * curvature[j - 1] - curvature[j - 2]
    return table


CHEBYSHEV = Chebyshev()
