"""Watch kicked runs, and tell as soon as possible whether each will lock again.

Time passes in intervals, each a hundredth of the usual duration. After each of them a run

- has locked if its `energy` proves that it will, or if all its velocities have agreed for two
  intervals;
- is lost if its nodes have slipped against each other at steady rates for three windows, or
  have slipped without a pause for the last 40 intervals of its whole duration.

Where the model changes with time, has noise or has slow states of its own, nothing is certain
before the end. A run has then locked if no node has slipped in the last two windows. The clock of a
forcing counts as one more node in all this.
"""

import math

import torch
from torch import Tensor

from torchkura import kernels
from torchkura.base import devices
from torchkura.dynamics.backends.interface import State
from torchkura.dynamics.observe.observer import Observer, Phases
from torchkura.model.system import System
from torchkura.stability.basins.setting import Setting

LOCKED, LOST, UNDECIDED = 1, 0, -1

INTERVALS = 100
"""In the usual duration."""

_WINDOW = 6  # intervals, which is three times the inertia
_QUIET = 2  # intervals
_STEADY = 0.006  # of the rate of slipping, by which any node's may differ between two windows
_STEADY_TURNS = 3  # that the nodes must have slipped in each of them
_SLIPPING = 40  # intervals, after which the kick itself is long forgotten
_NO_SLIP = math.pi / 2


class Speeds(Observer):
    """The velocities of the nodes, from the changes of their phases in each step."""

    def __init__(self, setting: Setting, system: System, dt: float) -> None:
        self.dt, self.offset = dt, float(system.centre.flatten()[0]) - setting.frequency
        self.nodes = torch.arange(setting.net.n_nodes, device=system.omega.device)
        self.heavy = self.nodes[setting.parts["inertia"].expand(len(self.nodes)) > 0]
        self.recent = system.omega.new_zeros(2, system.omega.shape[-1])
        """The largest |θ' − Ω| of each run, in the last two steps."""
        self.peak, self.spread = (torch.zeros_like(self.recent[0]) for _ in range(2))
        """The largest of those so far, and the largest difference between two nodes' velocities."""

    def begin(self, theta: Tensor) -> None:
        """Start an interval from the phases `(1, N, C)`."""
        self.last, self.spread = theta[0].double(), torch.zeros_like(self.spread)

    def observe(self, phases: Phases) -> None:
        theta, winding = phases.in_frame[:, 0], phases.winding.expand_as(phases.in_frame[0])[0]
        first, self.last = (self.last - winding).to(theta.dtype), theta[-1] + winding
        low, high = (x / self.dt for x in _extreme_moves(theta, first, self.nodes))
        self.spread = self.spread.maximum((high - low).amax(0))
        # The velocities of nodes without inertia are not kicked, and do not count.
        if not len(self.heavy):
            return
        if len(self.heavy) < len(self.nodes):
            low, high = (x / self.dt for x in _extreme_moves(theta, first, self.heavy))
        speeds = torch.cat([self.recent, (high + self.offset).maximum(-low - self.offset)])
        self.recent, self.peak = speeds[-2:], self.peak.maximum(_peak_of(speeds))

    def restart(self, columns: Tensor) -> None:
        """Forget the earlier runs of some columns."""
        self.peak[columns], self.recent[:, columns] = 0, torch.nan

    def keep(self, columns: Tensor) -> None:
        """Drop the other columns."""
        self.peak, self.spread, self.recent = (
            x[..., columns] for x in (self.peak, self.spread, self.recent)
        )

    def result(self) -> Tensor:
        return self.peak


def _extreme_moves(theta: Tensor, first: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Give the least and the largest move of some nodes in each step, `(S, C)`."""
    if not (devices.is_host(theta.device) and kernels.are_usable()):
        moves = theta.diff(dim=0, prepend=first[None])[:, nodes]
        return moves.amin(1), moves.amax(1)
    from torchkura.kernels import extremes

    low, high = (torch.full_like(theta[:, 0], x).contiguous() for x in (torch.inf, -torch.inf))
    extremes.of_moves(*(x.contiguous().numpy() for x in (theta, first, nodes, low, high)))
    return low, high


def _peak_of(means: Tensor) -> Tensor:
    """Give the top of a smooth curve from its means over equal steps, `(S, C)`. NaN is unknown."""
    before, at, after = means[:-2], means[1:-1], means[2:]
    bend = 2 * at - before - after
    top = at + bend / 24 + (after - before).square() / (8 * bend)
    is_top = (at > before) & (at >= after)
    return top.where(is_top, 0).amax(0).maximum(means.nan_to_num().amax(0))


class Judge:
    """The evidence about the run in each column of a batch."""

    def __init__(self, setting: Setting, system: System, dt: float, intervals: int) -> None:
        self.setting, self.intervals, self.speeds = setting, intervals, Speeds(setting, system, dt)
        is_steady = not (system.timing.needs_clock or system.timing.reads_time or system.evolving)
        pulses = any(term.needs_laboratory_frame for term in system.terms)
        self.ends_early = is_steady and not pulses and not system.is_random
        self.share = setting.duration / intervals / (setting.usual_duration / INTERVALS)
        """Of a usual interval, that each of these lasts."""
        self.window = math.ceil(_WINDOW / self.share - 1e-9)
        kept = min(2 * self.window, intervals) + 1
        self.history = system.omega[0].new_zeros(kept, *system.omega.shape[1:], dtype=torch.float64)
        """The unwrapped phases after the last intervals, newest first."""
        self.age, self.quiet, self.slipping, self.steady = (
            torch.zeros_like(self.speeds.peak, dtype=torch.long) for _ in range(4)
        )
        """The intervals since the kick, and for how many of the last each of these has held."""

    def restart(self, columns: Tensor) -> None:
        """Take new runs in some columns."""
        self.speeds.restart(columns)
        self.history[..., columns] = 0
        self.age[columns] = self.quiet[columns] = self.slipping[columns] = self.steady[columns] = 0

    def keep(self, columns: Tensor) -> None:
        """Drop the other columns."""
        self.speeds.keep(columns)
        for name in ("history", "age", "quiet", "slipping", "steady"):
            setattr(self, name, getattr(self, name)[..., columns])

    def fates(self, state: State, travel: Tensor) -> tuple[Tensor, Tensor]:
        """Take the end of an interval. Give each run's fate so far, and whether it is over."""
        self.history = torch.cat([self.history[:1] + travel, self.history[:-1]])
        self.age += 1
        now, before, earlier = (
            self.history[min(i * self.window, len(self.history) - 1)] for i in range(3)
        )
        slip, has_two_windows = self._slip(now - before, 1), self.age >= 2 * self.window
        self.slipping = (self.slipping + 1) * (slip > math.tau)
        self.quiet = (self.quiet + 1) * (self.speeds.spread < self.setting.at_rest)

        is_last = self.age >= self.intervals
        is_lost = is_last & (self.slipping * self.share >= _SLIPPING)
        if self.ends_early:
            is_steady = _spread(now - 2 * before + earlier) < _STEADY * slip
            is_steady &= has_two_windows & (slip > _STEADY_TURNS * math.tau)
            self.steady = (self.steady + 1) * is_steady
            is_lost |= self.steady > self.window  # a chaotic run can seem steady for a moment
            is_locked = (self.quiet * self.share >= _QUIET) | self._is_trapped(state)
        else:
            is_locked = is_last & has_two_windows & (self._slip(now - earlier, 2) < _NO_SLIP)
        fate = torch.where(is_locked, LOCKED, torch.where(is_lost, LOST, UNDECIDED))
        return fate, is_locked | is_lost | is_last

    @property
    def has_survived(self) -> Tensor:
        """Whether each run's velocities have stayed within the range of the kicks."""
        return self.speeds.peak <= self.setting.velocity

    def _slip(self, travel: Tensor, windows: int) -> Tensor:
        """Give how far the nodes have parted in the last windows, also from the nearest clock."""
        if not self.setting.clocks:
            return _spread(travel)
        intervals = self.age.clamp(max=min(windows * self.window, len(self.history) - 1))
        time = intervals[None].double() * self.setting.duration / self.intervals
        ahead = ((clock - self.setting.frequency) * time for clock in self.setting.clocks)
        return torch.stack([_spread(torch.cat([travel, x])) for x in ahead]).amin(0)

    def _is_trapped(self, state: State) -> Tensor | bool:
        """Tell where the energy is too low for any slip, and for any new record of speed."""
        if (energy := self.setting.energy) is None:
            return False
        velocity = state.memory.get("velocity")
        own = energy.of_runs(
            state.theta[0], None if velocity is None else velocity[0] + self.speeds.offset
        )
        is_safe = ~self.has_survived | (energy.top_speed(own) <= self.setting.velocity)
        return (own < energy.barrier) & is_safe


def _spread(x: Tensor) -> Tensor:
    """Give the largest difference between two nodes."""
    return x.amax(0) - x.amin(0)
