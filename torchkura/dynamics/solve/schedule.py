"""Where a solver has to land, and the equal steps in between. All of it is known on the host."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torchkura.base.devices import upload
from torchkura.base.times import require_steps
from torchkura.model.part import Times

TIMES_ROUNDING = 1e-7
"""Of a time that may have been float32: it does not earn one more step."""

_SAME_TIME = (
    2 * TIMES_ROUNDING
)  # of the whole span: an interval that ends here ends at a wanted time
_MOST_OF_AN_INTERVAL = 1e-3  # but never more than this share of it


class Stops(NamedTuple):
    """The caller's times, and those at which one of a system's intervals gives way to the next."""

    times: np.ndarray
    wanted: np.ndarray
    """Whether the caller asked for each."""
    intervals: np.ndarray
    """The one that holds from each to the next."""

    @classmethod
    def of(cls, elapsed: np.ndarray, intervals: int) -> "Stops":
        """Merge the two kinds of times, which begin with 0."""
        span = elapsed[-1]
        if intervals <= 1 or not span:
            return cls(elapsed, np.ones(len(elapsed), bool), np.zeros(len(elapsed) - 1, int))
        changes = span * np.arange(1, intervals) / intervals
        later = np.searchsorted(elapsed, changes)
        gap = np.minimum(elapsed[later] - changes, changes - elapsed[later - 1])
        times = np.union1d(
            elapsed, changes[gap > span * min(_SAME_TIME, _MOST_OF_AN_INTERVAL / intervals)]
        )
        middles = (times[:-1] + times[1:]) / 2
        return cls(times, np.isin(times, elapsed), np.searchsorted(changes, middles))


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
