"""Fixed steps through torchdiffeq, on any device.

torchdiffeq's own fixed-grid loop compares times on the device at every step, which stalls a GPU,
and interpolates outputs linearly. This loop takes its schemes, counts steps on the host, and
lands on every output.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeAlias

import torch
import torchdiffeq
from torch import Tensor
from torchdiffeq._impl.odeint import SOLVERS

from torchkura.dynamics import noise
from torchkura.dynamics.flow import Flow, wrapped

FIXED_METHODS = ("rk4", "heun3", "heun2", "midpoint", "euler")

Drift: TypeAlias = Callable[[Tensor, Tensor | float], Tensor]
"""Gives the phases one deterministic step of the given size later."""

Step: TypeAlias = Callable[[Drift, Tensor, float], Tensor]
"""Takes one whole step from the drift, the phases and the grid's step size."""


def fixed_steps(scheme: str, max_step: float, step: Step | None = None) -> dict[str, Any]:
    """Give `odeint` arguments that cut each output interval into equal steps."""
    SOLVERS.setdefault("torchkura", _Loop)
    return {
        "method": "torchkura",
        "options": {"scheme": scheme, "max_step": max_step, "step": step},
    }


def step_count(length: float, max_step: float) -> int:
    """Give the number of equal steps that cover an interval, forgiving rounding in its length."""
    return max(1, math.ceil(length / max_step * (1 - 1e-7)))


def noisy_step(
    drift: Drift, theta: Tensor, dt: Tensor | float, flow: Flow, counters: Tensor
) -> Tensor:
    """Take half the noise, the drift, then the other half (Strang splitting: weak order 2)."""
    if flow.noise is None:
        return drift(theta, dt)
    before, after = noise.kicks(counters, flow.noise, dt)
    return drift(theta + before.to(theta.dtype), dt) + after.to(theta.dtype)


def advance(flow: Flow, theta: Tensor, dt: Tensor, marks: Tensor, counters: Tensor) -> Tensor:
    """Give the wrapped phases `(S, B, N, C)` after `marks[s]` steps of each run's own `dt`.

    Runs step together from mark to mark; one that needs fewer steps waits with a step of 0.
    """
    counts = marks.diff(dim=0, prepend=torch.zeros_like(marks[:1]))
    widest, fewest = counts.flatten(1).amax(1), counts.flatten(1).amin(1).tolist()
    schedule = ((s, j, steps) for s, steps in enumerate(widest.tolist()) for j in range(steps))
    starts, size = marks - counts, dt.to(theta.dtype)
    shared = float(size.max()) if size.max() == size.min() else size  # a number multiplies faster

    def step(drift: Drift, theta: Tensor, _: float) -> Tensor:
        s, j, steps = next(schedule)
        now = counters
        if flow.noise is not None:
            now = noise.advanced(counters, starts[s] + j, theta.shape[1])
        theta = noisy_step(
            drift, theta, shared if j < fewest[s] else size * (j < counts[s]), flow, now
        )
        return wrapped(theta) if j % 8 == 7 or j == steps - 1 else theta

    t = torch.cat([widest.new_zeros(1), widest.cumsum(0)]).double()
    return torchdiffeq.odeint(flow, theta, t, **fixed_steps("rk4", 1.0 + 1e-12, step))[1:]


class _Loop:
    """A solver in torchdiffeq's sense, for equations that do not depend on time."""

    def __init__(
        self, func: Any, y0: Tensor, scheme: str, max_step: float, step: Step | None, **others: Any
    ) -> None:
        self.scheme = SOLVERS[scheme](func, y0, **others)
        self.y0, self.max_step, self.step = y0, max_step, step

    @classmethod
    def valid_callbacks(cls) -> set[str]:
        return set()

    def integrate(self, t: Tensor) -> Tensor:
        field, now = self.scheme.func.base_func, t[0]

        def drift(y: Tensor, dt: Tensor | float) -> Tensor:
            change, _ = self.scheme._step_func(lambda _, y, **__: field(now, y), 0.0, dt, 0.0, y)
            return y + change

        outputs = [y := self.y0]
        for start, stop in pairwise(t.tolist()):
            count = step_count(stop - start, self.max_step)
            for _ in range(count):
                dt = (stop - start) / count
                y = drift(y, dt) if self.step is None else self.step(drift, y, dt)
            outputs.append(y)
        return torch.stack(outputs)
