"""Delays on the edges.

A run with delays takes equal steps, and keeps each node's signal, such as e^(iθ), after each. A
delayed value is a cubic through four of these, the edge's stencil, at whole numbers of steps into
the past. Step 0 is the present, which each stage reads afresh: a delay of 0 is then the undelayed
scheme. The sum over all the earlier points is known one step ahead. It is taken once for each step,
and the stages read it from a cubic through its last four values.

A backend is handed the past as a history `(L, B, N, C)`: the phases in the turning frame, from one
step ago backwards.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, require_non_negative
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.base.transforms import transforming, varies
from torchkura.linalg.interpolation import STENCIL_SIZE, lagrange, stencil
from torchkura.model import past as pasts
from torchkura.model.part import StatefulPart
from torchkura.model.past import GivenPast, Past, Reach
from torchkura.model.rates import Rates
from torchkura.model.rows import Series
from torchkura.model.system import System, is_present, is_zero, wrapped
from torchkura.network import Network, dropped_loops, labels_of
from torchkura.network.edge_values import as_edge_values, on_dropped_loops
from torchkura.network.labels import in_node_order

DELAYS = "delays"

EARLIER_SUMS = STENCIL_SIZE - 1
"""The sums over the past that a step needs besides its own."""

_MOST_FRAME_TURN = 1 / 8  # radians in a step, by which two rounded frames differ
_LONGEST_HISTORY = 2**31  # steps
_ROW_BYTES = 96  # for each node, run and past step: the history, and a `Past` on its way there
_ENTRY_BYTES = 160  # for each entry and each set of runs that share their stencils
_PROBES = 32  # of a past that is a function


class Stencils(NamedTuple):
    """For each entry, or for each network if its edges are alike."""

    first: Tensor
    """The steps into the past of the first point. Each of the others is a step older."""
    shares: Tensor
    """`(..., STENCIL_SIZE)`."""
    turn: Tensor
    """The angle through which the frame turns in the delay."""

    def phasor(self, signal: Series) -> Tensor:
        """Give the factor by which that turn changes a signal."""
        return torch.exp(-1j * signal.order * self.turn)


@dataclass(frozen=True, eq=False)
class Delay(StatefulPart):
    """θ_m(t − delay) takes the place of the sender's phase."""

    keyword, differentiable = "delay", ("given",)
    state, needs_equal_steps, needs_one_step = "past", True, True

    given: Tensor
    """`()`, or `(E,)` for each entry of the network."""
    past: GivenPast

    @classmethod
    def of(
        cls, net: Network | None, delay: Array = 0.0, past: GivenPast = "free", **_: Any
    ) -> "Delay | None":
        if is_zero(delay) and isinstance(past, str) and past == "free":
            return None
        given = as_edge_values("delay", delay, net, complete=True)
        require_non_negative("delay", given)
        if net is None:
            return cls(given, pasts.checked(past, given.device))
        on_loops = on_dropped_loops("delay", delay, net)
        if (np.isfinite(on_loops) & (on_loops > 0)).any():
            warn(
                "dropped_loops",
                f"the self-loops of {len(dropped_loops(net)):,} node(s) were dropped from the "
                "network, and with a delay they would have acted; if you do not mean them, set the "
                "diagonal to 0",
            )
        return cls(given, pasts.checked(in_node_order("past", past, labels_of(net)), net.device))

    @property
    def name(self) -> str | None:
        return DELAYS if is_present(self.given) or varies(self.given) else None

    @property
    def arguments(self) -> dict[str, Any]:
        return {"delay": self.given, "past": self.past}

    def initial_phases(self, theta0: Tensor | None, net: Network, start: float) -> Tensor | None:
        if (last := pasts.last_phases(self.past, start, net.device)) is None:
            return theta0
        if theta0 is not None:
            pasts.require_ends_at(theta0, last)
        return last if theta0 is None else theta0

    def of_entries(self, chosen: Callable[[Tensor], Tensor]) -> Self:
        return replace(self, given=chosen(self.given))

    def spread(self, system: System) -> Self:
        if transforming():
            raise NotImplementedError("torch.func and forward mode do not cover delays")
        return self

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        delay = self.longest(system).expand_as(rates.k)
        if not (isinstance(self.past, str) and self.past == "free") and bool(delay.any()):
            span = delay.where(delay > 0, delay.max())
            reach = Reach(span / _PROBES, torch.full_like(span, _PROBES).long(), delay.max())
            speeds = -self._past(system, reach).at(span[None])[0] / span
            rates = rates.starting_at(speeds, system.centre, system.omega)
        return replace(rates, delay=delay, lag=torch.full_like(delay, math.pi / 2))

    def with_step(self, system: System) -> System:
        """Round the frames, so that samples of one g share their stencils.

        Each frame moves by less than its frequencies spread.
        """
        assert system.step is not None
        spread = system.omega.detach().double().abs().mean(1, keepdim=True)
        spacing = 1 / ladder_step(2 / spread, self.longest(system))
        spacing = torch.minimum(spacing, _MOST_FRAME_TURN / system.step)
        exact = system.centre.detach()
        centre = ((exact / spacing).round() * spacing).where(spacing > 0, exact)
        omega = system.omega + (system.centre - centre).to(system.omega.dtype)
        return replace(system, omega=omega, centre=centre)

    def longest(self, system: System) -> Tensor:
        """Give each network's longest delay, `(B, 1, 1)`."""
        delay, matrix = self.given.detach(), system.matrix
        if not delay.ndim:
            return delay.expand(matrix.blocks, 1, 1)
        offsets = matrix.sparse().pattern.pointers[:: matrix.n].contiguous()
        return torch.segment_reduce(delay, "max", offsets=offsets)[:, None, None]

    def reach(self, system: System) -> Reach:
        """Tell how far back the runs look."""
        assert system.step is not None
        longest = self.longest(system)
        if not (steps := float((longest / system.step).max())) < _LONGEST_HISTORY:
            raise ValueError(f"the longest delay is {steps:.1e} steps; check its unit, k and dt")
        depth = stencil(longest / system.step)[0] + STENCIL_SIZE - 2 + EARLIER_SUMS
        return Reach(system.step, depth, longest.max())

    def edges_are_alike(self, system: System) -> bool:
        """Tell whether rows have one delay, so that products with their matrices give the sums."""
        return not self.given.ndim and any(row.is_delayed for row in system.rows)

    def stencils(self, step: Tensor, centre: Tensor, entries: slice) -> Stencils:
        """Give the stencils of some entries, for a step and a frame of each."""
        delay = self.given[entries] if self.given.ndim else self.given
        turn = centre * delay
        return Stencils(*stencil((delay / step).expand(turn.shape)), turn)

    def state_copies(self, system: System) -> float:
        return 2 * int(self.reach(system).depth.max())

    def graph_copies(self, system: System) -> float:
        edges = system.matrix.nnz / system.omega[..., 0].numel()
        listed = STENCIL_SIZE * edges * (not self.edges_are_alike(system))
        return _signal_count(system) * (listed + self.state_copies(system))

    def require_memory(self, system: System, together: int, kept: int) -> None:
        depth, like = int(self.reach(system).depth.max()), system.omega
        size = depth * like[..., 0].numel() * (_ROW_BYTES * together + 2 * like.itemsize * kept)
        if not self.edges_are_alike(system):
            size += _ENTRY_BYTES * system.matrix.nnz * len([*clocks(system)])
        size *= _signal_count(system)
        require_memory(f"a past of {depth:,} steps, for the longest delay,", size, like.device)

    def initial_state(self, system: System) -> Past:
        return self._past(system, self.reach(system))

    def _past(self, system: System, reach: Reach) -> Past:
        now = float(system.start)
        return pasts.past_of(self.past, system.frequencies, system.batch, reach, now)

    def to_backend(self, system: System, theta: Tensor, state: Past) -> Tensor:
        reach = self.reach(system)
        ago = pasts.times_ago(int(reach.depth.max()) + 1, reach.step)[1:]
        phases = theta.double() + state.at(ago) + system.centre * ago
        return wrapped(phases).to(theta.dtype).contiguous()

    def from_backend(self, system: System, theta: Tensor, stored: Tensor) -> Past:
        reach = self.reach(system)
        moves = wrapped(torch.cat([theta[None], stored]).double().diff(dim=0))
        if system.lead is not None and system.coupled is not None:  # a free node has no history
            moves = moves.where(system.coupled > 0, -(system.omega + system.lead) * reach.step)
        offsets = (moves - system.centre * reach.step).cumsum(0)
        offsets = torch.cat([torch.zeros_like(offsets[:1]), offsets])
        return Past(offsets, reach.step, reach.depth + 1)

    def result(self, system: System, theta: Tensor, state: Past) -> Tensor:
        """Give samples of the phases across the longest delay, up to the end."""
        reach = self.reach(system)
        count = max(int((reach.longest / reach.step).max().round()) + 1, STENCIL_SIZE)
        return theta + state.samples(count, reach.longest)

    def resumed(self, result: Tensor) -> Self:
        return replace(self, past=result.double())


def _signal_count(system: System) -> int:
    """Give the number of signals whose past a backend keeps."""
    return max(sum(row.is_delayed for row in system.rows), 1)


def ladder_step(limit: Tensor, longest: Tensor) -> Tensor:
    """Give the longest step within a limit that is the longest delay times a power of two.

    Runs then share a few steps, and yet each one's depends on no other run.
    """
    return (longest * (limit / longest).log2().floor().exp2()).where(longest > 0, limit)


def shares_of_sums(stage_times: list[float]) -> Tensor:
    """Give each stage's shares of the last four sums, newest first."""
    return lagrange(1 - torch.tensor(stage_times, dtype=torch.float64, device="cpu"))


def clocks(system: System) -> Iterator[Tensor]:
    """Give the columns in sets that share their step and their frame, and so their stencils."""
    assert system.step is not None
    _, which = torch.cat([system.step, system.centre])[:, 0].unique(dim=1, return_inverse=True)
    return iter(which.argsort(stable=True).split(which.bincount().tolist()))
