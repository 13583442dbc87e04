"""Our loop for fixed steps, as a solver of torchdiffeq's.

torchdiffeq's own fixed-grid loop compares times on the device at every step, which stalls a GPU,
and interpolates outputs linearly. This one takes its step functions, and leaves the counting to a
driver on the host.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchkura.base import devices

StepFunction: TypeAlias = Callable[[Tensor, Tensor | float], Tensor]
"""Gives the state one step of the given size later."""

Driver: TypeAlias = Callable[["Loop", Tensor], Tensor]
"""Gives the state at each of the times."""


def driven_by(driver: Driver) -> dict[str, Any]:
    """Give the arguments with which `odeint` hands over to a driver."""
    _solvers().setdefault("torchkura", Loop)
    return {"method": "torchkura", "options": {"driver": driver}}


def _solvers() -> dict[str, Any]:
    from torchdiffeq._impl.odeint import SOLVERS  # half a second, which the kernels can do without

    return SOLVERS


def steer(rate: Callable[[Tensor, Tensor], Tensor], start: Tensor, driver: Driver) -> Tensor:
    """Give the last state of a driver that has its own times."""
    import torchdiffeq

    ends = torch.arange(2.0, device=start.device)
    if devices.is_host(start.device):
        return torchdiffeq.odeint(rate, start, ends, **driven_by(driver))[-1]
    # All that `odeint` would add is to check those times, which waits for the device three times.
    loop = Loop(torchdiffeq._impl.misc._PerturbFunc(rate), start, driver, atol=0.0)
    return loop.integrate(ends)[-1]


class Loop:
    """A solver in torchdiffeq's sense, for equations that do not depend on time."""

    def __init__(self, func: Any, y0: Tensor, driver: Driver, **tolerances: Any) -> None:
        self.func, self.y0, self.driver, self.tolerances = func, y0, driver, tolerances

    @classmethod
    def valid_callbacks(cls) -> set[str]:
        return set()

    def integrate(self, t: Tensor) -> Tensor:
        self.now = t[0]
        return self.driver(self, t)

    def step_of(self, method: str) -> StepFunction:
        """Give the step of one of torchdiffeq's fixed-grid methods."""
        solver = _solvers()[method](self.func, self.y0, **self.tolerances)

        def rate(_: float, y: Tensor, **__: Any) -> Tensor:
            return self.func.base_func(self.now, y)

        def step(y: Tensor, dt: Tensor | float) -> Tensor:
            change, _ = solver._step_func(rate, 0.0, dt, 0.0, y)
            return y + change

        return step
