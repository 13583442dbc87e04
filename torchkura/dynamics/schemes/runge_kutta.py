"""torchdiffeq's fixed-step methods, written as recurrences for the kernels."""

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.schemes.scheme import Scheme
from torchkura.model.rates import ALIASING, Rates, fastest

_STABLE = 2.78  # RK4 is stable on the negative axis up to this dt·|eigenvalue|
_HUB_STEP = 1.25  # in units of 1/(k·d_max). No eigenvalue exceeds 2·k·d_max, so this is stable

_DELAYED_TURN = 1.0
"""The radians in a step through which a node that is read from the past could turn at most."""

_UNSAFE_DELAYED_TURN = 2.0

# The incoherent pull on a node widens its beats, and is itself a signal that must be followed.
_JITTER_WIDENS, _JITTER_ALONE = 3, 7

_STEPS_PER_CHANGE = 4  # of any other part, with the phases or with time


class RungeKutta(Scheme):
    """A method with a fixed number of stages. The steps are RK4's."""

    def __init__(self, name: str, *rows: tuple[float, float, float, float]) -> None:
        self.name, self._rows = name, np.array(rows, float)

    def stages(self, count: int) -> np.ndarray:
        return self._rows

    def stage_count(self, rates: Rates, dt: Tensor) -> Tensor:
        return torch.full_like(dt, len(self._rows), dtype=torch.long)

    def longest_step(self, rates: Rates) -> Tensor:
        return 1 / fastest(
            rates.softened(rates.hub_pull + rates.slope) / _HUB_STEP,
            _STEPS_PER_CHANGE * (rates.softened(rates.slope - rates.smooth_slope) + rates.pace),
            rates.sharp_beating + _JITTER_WIDENS * rates.softened(rates.jitter),
            _JITTER_ALONE * rates.softened(rates.jitter),
            rates.delayed_beating / _DELAYED_TURN,
            rates.splitting,
            1 / rates.unit,
        )

    def unsafe_step(self, rates: Rates) -> Tensor:
        # A locked hub has an eigenvalue of at least its pull plus one neighbour's.
        least_eigenvalue = rates.hub_pull + (rates.jitter**2 / rates.hub_pull).nan_to_num()
        return 1 / fastest(
            rates.softened(least_eigenvalue.maximum(rates.slope)) / _STABLE,
            (rates.beating + rates.pace) / ALIASING,
            rates.delayed_beating / _UNSAFE_DELAYED_TURN,
        )

    def is_surely_safe(self, dt: float, stiffness: float, beating: float) -> bool:
        """Tell from upper bounds on two rates that a step is within `unsafe_step`."""
        return dt * stiffness <= _STABLE and dt * beating <= ALIASING


RK4 = RungeKutta(  # the 3/8 rule
    "rk4", (0, 0, 1 / 3, 0), (0, 0, 1, -1 / 3), (-1, 0, 1, 2 / 3), (3 / 8, 3 / 4, 1 / 8, 0)
)

LOW_ORDER = (
    RungeKutta("heun3", (0, 0, 1 / 3, 0), (0, 0, 2 / 3, 0), (0, 0, 3 / 4, 1 / 4)),
    RungeKutta("heun2", (0, 0, 1, 0), (0, 0, 1 / 2, 1 / 2)),
    RungeKutta("midpoint", (0, 0, 1 / 2, 0), (0, 0, 1, 0)),
    RungeKutta("euler", (0, 0, 1, 0)),
)
"""Only `trajectory` offers these, and only with the caller's own step."""
