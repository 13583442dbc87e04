"""Where a solver has to land, and the equal steps in between. All of it is known on the host."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchkura.base.devices import upload
from torchkura.base.times import require_steps
from torchkura.model.part import Times
from torchkura.model.system import System

TIMES_ROUNDING = 1e-7
"""Of a time that may have been float32: it does not earn one more step."""

# A jump counts as lying at a wanted time within this share of the whole span, unless that is more
# than the second share of the time between two jumps.
_SAME_TIME, _MOST_OF_AN_INTERVAL = 2 * TIMES_ROUNDING, 1e-3


class Stops(NamedTuple):
    """The caller's times, and those at which a system jumps: between its intervals or networks."""

    times: np.ndarray
    wanted: np.ndarray
    """Whether the caller asked for each."""
    intervals: np.ndarray
    """The one of the system's intervals that holds from each to the next."""
    jumps: np.ndarray
    """The number of jumps before that."""

    @classmethod
    def of(cls, elapsed: np.ndarray, system: System) -> "Stops":
        """Merge the two kinds of times, which begin with 0."""
        span, count = elapsed[-1], system.timing.intervals if elapsed[-1] else 0
        changes, times = span * np.arange(1, count) / max(count, 1), elapsed
        for own in (changes, switches := system.switch_times()):
            times = _merged(times, own) if len(own) else times
        middles = (times[:-1] + times[1:]) / 2
        intervals = np.searchsorted(changes, middles)
        jumps = intervals + np.searchsorted(switches, middles)
        return cls(times, np.isin(times, elapsed), intervals, jumps)


def _merged(times: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """Add some jumps to the times, but for those that are there already up to rounding."""
    later, span = np.searchsorted(times, jumps), times[-1]
    gap = np.minimum(times[later] - jumps, jumps - times[later - 1])
    shortest = np.diff(jumps).min(initial=span)
    return np.union1d(times, jumps[gap > min(_SAME_TIME * span, _MOST_OF_AN_INTERVAL * shortest)])


@dataclass(frozen=True, eq=False)
class Schedule:
    """Each interval is cut into equal steps of at most `dt`, so no output is interpolated."""

    stops: Stops
    counts: np.ndarray

    @classmethod
    def of(cls, stops: Stops, dt: float) -> "Schedule":
        """Count the steps."""
        return cls(stops, steps_between(stops.times, dt))

    def __len__(self) -> int:
        return int(self.counts.sum())

    @property
    def sizes(self) -> np.ndarray:
        """The step in each interval."""
        return np.diff(self.stops.times) / self.counts

    def chunk(
        self, first: int, length: int, shares: list[float], device: torch.device
    ) -> tuple[Times, list[float], list[int]]:
        """List at most `length` steps, from the one with the number `first`.

        Also gives their sizes as numbers, and those after which the phases are wanted.
        """
        ends = self.counts.cumsum()
        index = np.arange(first, min(first + length, len(self)))
        interval = np.searchsorted(ends, index, side="right")
        sizes = self.sizes[interval]
        still_to_go = ends[interval] - index
        begins = self.stops.times[interval + 1] - still_to_go * sizes
        is_wanted = (still_to_go == 1) & self.stops.wanted[interval + 1]
        held = self.stops.intervals[interval]
        times = Times(upload(begins, device), upload(sizes, device), shares, first, held)
        return times, sizes.tolist(), np.flatnonzero(is_wanted).tolist()


def steps_between(times: np.ndarray, dt: float) -> np.ndarray:
    """Give the number of equal steps of at most `dt` in each interval."""
    counts = np.ceil(np.diff(times) / dt * (1 - TIMES_ROUNDING)).clip(min=1)
    require_steps(counts.sum())
    return counts.astype(np.int64)
