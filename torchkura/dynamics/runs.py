"""Runs that share a scheme, and what they carry from one window to the next."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics import outliers
from torchkura.dynamics.backends import State, Steps
from torchkura.dynamics.flow import Flow, wrapped
from torchkura.dynamics.grid import Grid
from torchkura.dynamics.history import past_from
from torchkura.dynamics.measures.blocks import BLOCKS
from torchkura.dynamics.past import Past
from torchkura.dynamics.rates import Rates, fastest
from torchkura.dynamics.schemes import Scheme
from torchkura.dynamics.window import Engine, Window

FEWEST_STEPS = 2 * BLOCKS
"""In a window whose step is ours to choose."""

_FIRST_STEP = 0.25  # in units of 1/pull: random phases fall into order that fast

# For `outliers`, which follows no node beyond 3 times this many radians in a step, and frees those
# beyond 4 times. Equal steps could lock on to a beat that is any faster.
_EQUAL_STEPS_TURN = 0.75


class Start(NamedTuple):
    """Where runs begin, in the laboratory's frame."""

    theta: Tensor
    counters: Tensor
    past: Past | None
    velocity: Tensor | None

    def select(self, columns: Tensor) -> "Start":
        """Give the start of some of the runs."""
        theta, counters = (x[..., columns].contiguous() for x in (self.theta, self.counters))
        velocity = None if self.velocity is None else self.velocity[..., columns]
        return Start(theta, counters, self.past and self.past.select(columns), velocity)


class Runs:
    """Runs under way. Tensors are `(B, N, C)` or `(B, 1, C)`, and phases in the flow's frame."""

    def __init__(
        self,
        engine: Engine,
        scheme: Scheme,
        dt: float | None,
        flow: Flow,
        rates: Rates,
        start: Start,
    ) -> None:
        """`dt` is the caller's step, if there is one."""
        self.engine, self.scheme, self.dt, self.rates = engine, scheme, dt, rates
        self.elapsed = torch.zeros_like(rates.k)
        self.products = torch.zeros_like(rates.k, dtype=torch.long)
        self.lead: Tensor | None = None
        if dt is None:
            self.step = scheme.longest_step(rates) if flow.step is None else flow.step
            turn = scheme.turn if flow.step is None and flow.inertia is None else _EQUAL_STEPS_TURN
            flow, self.lead = outliers.set_free(flow, turn / self.step)
        else:
            self.step = torch.full_like(rates.k, dt)
        self.flow, velocity = flow, start.velocity
        if velocity is not None and self.lead is not None:
            velocity = velocity - self.lead
        self.state = State(start.theta, start.counters).ready_for(
            scheme, flow, start.past, velocity
        )
        self.prior = self.elapsed.new_zeros(2, *self.elapsed.shape)
        self.results: dict[str, Tensor] = {}
        """The averages of each run's last window."""

    def discard(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, which may be 0, and keep no averages."""
        window, live = self._open(length)
        window.discard()
        self._close(window, live)

    def average(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, and replace the results of those that ran."""
        window, live = self._open(length)
        results = window.average().results(self.rates.select(live))
        results["transient"] = self.elapsed[..., live].clone()
        results["duration"] = window.grid.length.clone()
        results["dt"] = window.grid.mean_step
        has_run = window.grid.length > 0
        for name, value in results.items():
            kept = self.results.setdefault(name, value)  # the first window has every run
            if kept is not value:
                kept[..., live] = value.where(has_run, kept[..., live])
        self._close(window, live)

    def in_laboratory(self) -> dict[str, Tensor]:
        """Give the results and the final phases, with the frame's rotation added back."""
        results, centre = self.results, self.flow.centre
        rotation = centre if self.lead is None else centre + self.lead
        if self.flow.inertia is not None:
            results = results | {"velocity": self.state.memory[0] + rotation}
        return results | {
            "theta": wrapped(self.state.theta + rotation * self.elapsed),
            "products": self.products,
            "frequency": results["frequency"] + centre,
            "node_frequency": results["node_frequency"] + rotation,
        }

    def past(self) -> Past:
        """Give what came before the final phases, where there are delays."""
        free_rate = None if self.lead is None else self.flow.omega + self.lead
        return past_from(self.state.memory[-1], self.state.theta, self.flow, free_rate)

    def _open(self, length: Tensor) -> tuple[Window, Tensor | slice]:
        """Give a window for the columns in which any run goes on, and those columns."""
        going = length.any(0)[0]
        live = slice(None) if bool(going.all()) else going.nonzero()[:, 0]
        rates, length = self.rates.select(live), length[..., live]
        grid = self._grid(length, self.step[..., live], rates)
        steps = Steps.of(self.scheme, self.scheme.stage_count(rates, grid.longest_step))
        parts = self.flow.select(live), steps, grid, self.state.select(live), self.prior[..., live]
        return Window(self.engine, *parts), live

    def _grid(self, length: Tensor, step: Tensor, rates: Rates) -> Grid:
        if self.flow.step is not None:
            return Grid.whole(length, step)
        if self.dt is not None:
            return Grid.even(length, self.dt)
        dt = torch.minimum(step, length.where(length > 0, 1) / FEWEST_STEPS)
        if self.flow.inertia is not None:  # whose coefficients depend on the step
            return Grid.even(length, dt)
        is_start = not bool(self.elapsed.any())
        return Grid.graded(length, dt, _FIRST_STEP / fastest(rates.pull) if is_start else None)

    def _close(self, window: Window, live: Tensor | slice) -> None:
        for whole, part in zip(self.state.tensors, window.state.tensors, strict=True):
            whole[..., live] = part
        self.prior[..., live] = window.prior
        self.elapsed[..., live] += window.grid.length
        self.products[..., live] += window.grid.count * window.steps.stage_counts
