"""Runs that share a scheme, and what they carry from one window to the next."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics import outliers
from torchkura.dynamics.backends import State, Steps
from torchkura.dynamics.doubts import doubts_of
from torchkura.dynamics.flow import Flow, wrapped
from torchkura.dynamics.grid import Grid
from torchkura.dynamics.history import history_of, past_from
from torchkura.dynamics.measures.averages import Series
from torchkura.dynamics.measures.blocks import BLOCKS
from torchkura.dynamics.measures.coherence import Extras
from torchkura.dynamics.measures.pairs import FreeNodes
from torchkura.dynamics.past import Past
from torchkura.dynamics.rates import Rates, fastest
from torchkura.dynamics.schemes import Scheme
from torchkura.dynamics.settings import Settings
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

    series: Series
    """Of each run's last window, like the `results`."""

    def __init__(
        self,
        engine: Engine,
        scheme: Scheme,
        settings: Settings,
        flow: Flow,
        rates: Rates,
        start: Start,
        finer: Tensor,
    ) -> None:
        """Each run's step is `finer` times shorter than its scheme would choose."""
        self.engine, self.scheme, self.settings, self.rates = engine, scheme, settings, rates
        self.given_flow, self.start, self.finer = flow, start, finer
        self.elapsed = torch.zeros_like(rates.k)
        self.products = torch.zeros_like(rates.k, dtype=torch.long)
        self.lead: Tensor | None = None
        if settings.dt is None:
            self.step = scheme.longest_step(rates) if flow.step is None else flow.step
            turn = scheme.turn if flow.step is None and flow.inertia is None else _EQUAL_STEPS_TURN
            flow, self.lead = outliers.set_free(flow, turn * finer / self.step, engine.extras.pairs)
            flow = flow if flow.step is None else replace(flow, step=flow.step / finer)
        else:
            self.step = torch.full_like(rates.k, settings.dt)
        self.flow, velocity = flow, start.velocity
        if velocity is not None and self.lead is not None:
            velocity = velocity - self.lead
        state = State(start.theta.clone(), start.counters.clone())
        self.state = state.ready_for(scheme, flow, start.past, velocity)
        self.prior = self.elapsed.new_zeros(2, *self.elapsed.shape)
        self.results: dict[str, Tensor] = {}
        """The averages of each run's last window."""
        self._opening: State | None = None  # of that window

    def discard(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, which may be 0, and keep no averages."""
        window, live = self._open(length)
        window.discard()
        self._close(window, live)

    def average(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, and replace the results of those that ran."""
        window, live = self._open(length)
        has_run, rates = window.grid.length > 0, self.rates.select(live)

        def keep(wholes: Iterable[Tensor], parts: Iterable[Tensor]) -> None:
            for whole, part in zip(wholes, parts, strict=True):
                whole[..., live] = part.where(has_run, whole[..., live])

        if self._opening is None and self.settings.dt is None:
            self._opening = self.state.copy()
        elif self._opening is not None:
            keep(self._opening.tensors, window.state.tensors)
        averages = window.average()
        series = averages.series()
        results = averages.results(rates, series)
        results["transient"] = self.elapsed[..., live].clone()
        results["duration"] = window.grid.length.clone()
        results["dt"] = window.grid.mean_step
        results["doubts"] = doubts_of(results, rates, self.settings.tolerance)
        if not self.results:
            columns = self.elapsed.shape[-1]
            self.results = {name: _widened(x, live, columns) for name, x in results.items()}
            self.series = Series(*(_widened(x.clone(), live, columns) for x in series))
        else:
            keep([*self.results.values(), *self.series], [*results.values(), *series])
        self._close(window, live)

    def last_window_in_half_steps(self, wanted: Tensor) -> Callable[[int, int, Tensor], Tensor]:
        """Give a function that takes runs from one block to another, and gives all the means."""
        assert self._opening is not None
        live = _columns_with(wanted)
        length, is_start = self.results["duration"], self.results["transient"] == 0
        whole = self._grid(length[..., live], live, is_start[..., live])
        flow, state, grid = self.flow.select(live), self._opening.select(live), whole.halved()
        if flow.step is not None:
            past = self._past_of(self._opening).select(live)
            flow = replace(flow, step=flow.step / 2)
            history = history_of(past, state.theta, flow)
            state = state._replace(memory=(*state.memory[:-1], history))
        window = self._window(flow, grid, state, live)
        averages = window.new_averages(Extras(self.engine.extras.groups))

        def advance(first_block: int, end_block: int, going: Tensor) -> Tensor:
            first, end = (2 * -(-x * whole.count // BLOCKS) for x in (first_block, end_block))
            end = end.where(going[..., live], first)
            self.engine.bar.total += int((end - first).max())
            window.cross(first, end, averages)
            self.products[..., live] += (end - first) * window.steps.stage_counts
            return _widened(averages.blocks.means, live, length.shape[-1])

        return advance

    def from_start_in_half_steps(self) -> "Runs":
        """Give the same runs before their first step. They do not measure pairs."""
        engine = replace(self.engine, extras=Extras(self.engine.extras.groups))
        parts = self.scheme, self.settings, self.given_flow, self.rates, self.start
        return Runs(engine, *parts, 2 * self.finer)

    def in_laboratory(self) -> dict[str, Tensor]:
        """Give the results and the final phases, with the frame's rotation added back."""
        results, centre = self.results, self.flow.centre
        rotation = centre if self.lead is None else centre + self.lead
        node_frequency = results["node_frequency"] + rotation
        if self.lead is not None:
            field = self.rates.k.abs() * results["local"]
            detuning = node_frequency - centre - results["frequency"]
            node_frequency -= outliers.slowing(self.flow, detuning, field)
        if self.flow.inertia is not None:
            results = results | {"velocity": self.state.memory[0] + rotation}
        return results | {
            "theta": wrapped(self.state.theta + rotation * self.elapsed),
            "products": self.products,
            "frequency": results["frequency"] + centre,
            "node_frequency": node_frequency,
        }

    def past(self) -> Past:
        """Give what came before the final phases, where there are delays."""
        return self._past_of(self.state, self.lead)

    def _past_of(self, state: State, lead: Tensor | None = None) -> Past:
        free_rate = None if lead is None else self.flow.omega + lead
        return past_from(state.memory[-1], state.theta, self.flow, free_rate)

    def _open(self, length: Tensor) -> tuple[Window, Tensor | slice]:
        """Give a window for the columns in which any run goes on, and those columns."""
        live = _columns_with(length > 0)
        grid = self._grid(length[..., live], live, self.elapsed[..., live] == 0)
        return self._window(self.flow.select(live), grid, self.state.select(live), live), live

    def _window(self, flow: Flow, grid: Grid, state: State, live: Tensor | slice) -> Window:
        stage_counts = self.scheme.stage_count(self.rates.select(live), grid.longest_step)
        free = None
        if self.lead is not None:
            lead, elapsed = self.lead[..., live], self.elapsed[..., live].clone()
            free = FreeNodes(lead, flow.omega + lead, elapsed, grid.mean_step)
        steps = Steps.of(self.scheme, stage_counts)
        return Window(self.engine, flow, steps, grid, state, self.prior[..., live], free)

    def _grid(self, length: Tensor, live: Tensor | slice, is_start: Tensor) -> Grid:
        if self.flow.step is not None:
            return Grid.whole(length, self.flow.step[..., live])
        if self.settings.dt is not None:
            return Grid.even(length, self.settings.dt)
        step, finer = self.step[..., live], self.finer[..., live]
        dt = torch.minimum(step, length.where(length > 0, 1) / FEWEST_STEPS) / finer
        if self.flow.inertia is not None:  # whose coefficients depend on the step
            return Grid.even(length, dt)
        first_dt = _FIRST_STEP / fastest(self.rates.pull[..., live]) / finer
        return Grid.graded(length, dt, first_dt.where(is_start, dt))

    def _close(self, window: Window, live: Tensor | slice) -> None:
        for whole, part in zip(self.state.tensors, window.state.tensors, strict=True):
            whole[..., live] = part
        self.prior[..., live] = window.prior
        self.elapsed[..., live] += window.grid.length
        self.products[..., live] += window.grid.count * window.steps.stage_counts


def _columns_with(chosen: Tensor) -> Tensor | slice:
    """Give the columns in which any run is chosen."""
    going = chosen.any(0)[0]
    return slice(None) if bool(going.all()) else going.nonzero()[:, 0]


def _widened(x: Tensor, live: Tensor | slice, columns: int) -> Tensor:
    """Give the values of some columns among all, with zeros in the others."""
    if isinstance(live, slice):
        return x
    return x.new_zeros(*x.shape[:-1], columns).index_copy(-1, live, x)
