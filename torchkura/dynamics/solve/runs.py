"""Runs that share a scheme, and what they carry from one window to the next."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.backends.interface import State, Steps
from torchkura.dynamics.observe.blocks import BLOCKS
from torchkura.dynamics.plan import outliers
from torchkura.dynamics.plan.steps import FEWEST_STEPS, stage_counts
from torchkura.dynamics.schemes import CHEBYSHEV, Scheme, hubs
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.solve.grid import Grid
from torchkura.dynamics.solve.landing import Landing, shared_step
from torchkura.dynamics.solve.record import Record, widened
from torchkura.dynamics.solve.window import Engine, Window
from torchkura.model.noise import started_at
from torchkura.model.rates import Rates, fastest
from torchkura.model.system import System, wrapped

_FIRST_STEP = 0.25  # in units of 1/pull: random phases fall into order that fast

# For `outliers`, which follows no node beyond 3 times this many radians in a step, and frees those
# beyond 4 times. Equal steps could lock on to a beat that is any faster.
_EQUAL_STEPS_TURN = 0.75


class Start(NamedTuple):
    """Where runs begin, in the laboratory's frame."""

    theta: Tensor
    counters: Tensor
    states: dict[str, Any]
    """Those of the parts. Each is a tensor, or has `select` and `replaced` as a `Past` does."""
    time: Tensor | None = None
    """The caller's time, if it is not that of the system's own start."""

    def select(self, columns: Tensor) -> "Start":
        """Give the start of some of the runs."""

        def chosen(x: Any) -> Any:
            return x[..., columns].contiguous() if isinstance(x, Tensor) else x.select(columns)

        states = {name: chosen(x) for name, x in self.states.items()}
        time = None if self.time is None else chosen(self.time)
        return Start(chosen(self.theta), chosen(self.counters), states, time)

    def replaced(self, columns: Tensor, other: "Start", where: Tensor) -> "Start":
        """Give these runs, with those of `other` in some columns, where that is true."""

        def merged(mine: Any, theirs: Any) -> Any:
            if not isinstance(mine, Tensor):
                return mine.replaced(columns, theirs, where)
            return mine.index_copy(-1, columns, theirs.to(mine).where(where, mine[..., columns]))

        states = {name: merged(x, other.states[name]) for name, x in self.states.items()}
        time = None if self.time is None else merged(self.time, other.time)
        theta, counters = merged(self.theta, other.theta), merged(self.counters, other.counters)
        return Start(theta, counters, states, time)


class Runs:
    """Runs under way. Tensors are `(B, N, C)` or `(B, 1, C)`, and phases in the turning frame."""

    def __init__(
        self,
        engine: Engine,
        scheme: Scheme,
        settings: Settings,
        system: System,
        rates: Rates,
        start: Start,
        finer: Tensor,
    ) -> None:
        """Each run's step is `finer` times shorter than its scheme would choose."""
        self.engine, self.scheme, self.settings, self.rates = engine, scheme, settings, rates
        self.given_system, self.start, self.finer = system, start, finer
        self.elapsed = torch.zeros_like(rates.k)
        self.products = torch.zeros_like(rates.k, dtype=torch.long)
        system = system if start.time is None else replace(system, start=start.time)
        if settings.dt is None:
            self.step = scheme.longest_step(rates) if system.step is None else system.step
            followed = scheme.followed(rates, self.step)
            if system.needs_equal_steps or system.switches is not None:
                followed = _EQUAL_STEPS_TURN / self.step
            system = outliers.set_free(system, finer * followed, engine.extras.pairs)
            system = system if system.step is None else replace(system, step=system.step / finer)
        else:
            self.step = torch.full_like(rates.k, settings.dt)
        self.system = system
        theta, counters = start.theta.clone(), start.counters.clone()
        self.state = State.of(system, scheme, theta, counters, start.states)
        if scheme is CHEBYSHEV:
            self.state.memory.update(hubs.initial_memory(rates, theta))
        self.prior = self.elapsed.new_zeros(2, *self.elapsed.shape)
        self.last = Record(self.elapsed.shape[-1], settings.tolerance)
        self._opening: State | None = None  # of the stretch that each run crossed last

    def discard(self, length: Tensor) -> None:
        """Integrate each run for its own `length`, which may be 0, and keep no averages."""
        window, live = self._open(length)
        window.discard()
        self._close(window, live)

    def average(self, length: Tensor, extends: Tensor | None = None) -> None:
        """Average each run over a window of its own `length`, and replace its results if it ran.

        Where `extends` is true, the run's last window is the first half of the new one. Without
        `extends`, the new window cannot be extended either.
        """
        kept = torch.zeros_like(length) if extends is None else length / 2 * extends
        window, live = self._open(length - kept)
        if self._opening is None and self.settings.dt is None:
            self._opening = self.state.changed(Tensor.clone)
        elif self._opening is not None:
            self._opening.take(live, window.state, window.grid.length > 0)
        earlier = self.last.earlier(live, kept[..., live] > 0)
        averages = window.average(earlier, hands_on=extends is not None)
        self.last.take(averages, self.rates.select(live), window.grid, window.opens, live)
        self._close(window, live)

    def set_step(self, chosen: Tensor, is_locked: Tensor) -> None:
        """Give the `chosen` runs their usual step, or a longer one where they are locked."""
        if self.settings.dt is None and self.system.step is None:
            usual = self.scheme.longest_step(self.rates)
            longer = self.scheme.locked_step(self.rates)
            self.step = longer.where(is_locked, usual).where(chosen, self.step)

    def is_as_expected(self) -> Tensor:
        """Tell where r in the last window was within the range that the engine expects, if any."""
        r = self.last.results["r"].to(self.system.omega.dtype)
        if self.engine.expected is None:
            return torch.zeros_like(r, dtype=torch.bool)
        lowest, highest = (x[..., self.system.columns] for x in self.engine.expected)
        return (lowest < r) & (r < highest)

    def stretch_in_half_steps(self, wanted: Tensor) -> Callable[[int, int, Tensor], Tensor]:
        """Give a function that takes runs from one block to another, and gives all the means."""
        assert self._opening is not None
        live = _columns_with(wanted)
        opens, length = self.last.stretch
        whole = self._grid(length[..., live], live, opens)
        system, state = self.system.select(live), self._opening.select(live)
        if system.step is not None:  # on which the parts' states then depend
            states, system = state.of_parts(system), replace(system, step=system.step / 2)
            state = State.of(system, self.scheme, state.theta, state.counters, states)
        window = self._window(system, whole.halved(), state, live, opens)
        averages = window.new_averages(self.engine.extras.of_series)

        def advance(first_block: int, end_block: int, going: Tensor) -> Tensor:
            first, end = (2 * -(-x * whole.count // BLOCKS) for x in (first_block, end_block))
            end = end.where(going[..., live], first)
            self.engine.bar.total += int((end - first).max())
            window.cross(first, end, averages)
            self.products[..., live] += (end - first) * window.steps.stage_counts
            return widened(averages.blocks.means, live, length.shape[-1])

        return advance

    def from_start(self, finer: int, noise: int = 0) -> "Runs":
        """Give the same runs before their first step, without pairs.

        Their steps are `finer` times shorter. Each number but 0 gives them another `noise`.
        """
        engine = replace(self.engine, extras=self.engine.extras.of_series)
        start = self.start._replace(counters=started_at(self.start.counters, noise))
        parts = self.scheme, self.settings, self.given_system, self.rates, start
        return Runs(engine, *parts, finer * self.finer)

    def end(self) -> Start:
        """Give where the runs have ended, from which others may start."""
        system = self.system
        theta = wrapped(self.state.theta + system.rotation * self.elapsed).to(system.omega.dtype)
        states = self.state.of_parts(system)
        return Start(theta, self.state.counters, states, system.start + self.elapsed)

    def in_laboratory(self) -> dict[str, Tensor]:
        """Give the results, with the frame's rotation added back."""
        results, system = self.last.results, self.system
        node_frequency = results["node_frequency"] + system.rotation
        if system.lead is not None:
            field = self.rates.k.abs() * results["local"]
            detuning = node_frequency - system.centre - results["frequency"]
            node_frequency -= outliers.slowing(system, detuning, field)
        return results | {
            "products": self.products,
            "frequency": results["frequency"] + system.centre,
            "node_frequency": node_frequency,
        }

    def _open(self, length: Tensor) -> tuple[Window, Tensor | slice]:
        """Give a window for the columns in which any run goes on, and those columns."""
        live = _columns_with(length > 0)
        grid = self._grid(length[..., live], live, self.elapsed)
        system, state = self.system.select(live), self.state.select(live)
        return self._window(system, grid, state, live, self.elapsed), live

    def _window(
        self, system: System, grid: Grid, state: State, live: Tensor | slice, opens: Tensor
    ) -> Window:
        rates = self.rates.select(live)
        counts = stage_counts(system, self.scheme, rates, grid.longest_step)
        hubs.fit_to_window(state.memory, rates, grid.longest_step)
        steps = Steps.of(self.scheme, counts)._replace(are_unequal=not grid.is_even)
        prior = self.prior[..., live]
        return Window(self.engine, system, steps, grid, state, prior, opens[..., live].clone())

    def _grid(self, length: Tensor, live: Tensor | slice, opens: Tensor) -> Grid:
        system, is_given = self.system, self.settings.dt is not None
        if system.step is not None:
            return Grid.whole(length, system.step[..., live])
        dt, finer = self.step[..., live], self.finer[..., live]
        if not is_given:
            dt = torch.minimum(dt, length.where(length > 0, 1) / FEWEST_STEPS) / finer
        if system.switches is not None:
            timetable = system.switches.timetable
            dt = dt if is_given else shared_step(dt, timetable)
            return Landing.of(timetable, (system.start + opens)[..., live], length, dt)
        if is_given or system.needs_equal_steps:
            return Grid.even(length, dt)
        first_dt = _FIRST_STEP / fastest((self.rates.pull + self.rates.slope)[..., live]) / finer
        return Grid.graded(length, dt, first_dt.where(opens[..., live] == 0, dt))

    def _close(self, window: Window, live: Tensor | slice) -> None:
        for whole, part in zip(self.state.tensors, window.state.tensors, strict=True):
            whole[..., live] = part
        self.prior[..., live] = window.prior.where(window.grid.length > 0, self.prior[..., live])
        self.elapsed[..., live] += window.grid.length
        self.products[..., live] += window.grid.count * window.steps.stage_counts


def _columns_with(chosen: Tensor) -> Tensor | slice:
    """Give the columns in which any run is chosen."""
    going = chosen.any(0)[0]
    return slice(None) if bool(going.all()) else going.nonzero()[:, 0]
