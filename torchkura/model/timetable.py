"""When a network switches. All of it is known on the host."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchkura.base.times import require_steps


@dataclass(frozen=True, eq=False)
class Timetable:
    """The times are those of the caller's clock."""

    times: np.ndarray
    period: float | None
    order: np.ndarray
    """The number of the network that holds before the first of the times, and then after each."""

    @cached_property
    def ends(self) -> np.ndarray:
        """The ends of the intervals between the switches, in one period if there is one."""
        return self.times if self.period is None else np.union1d(self.times, [0, self.period])

    def held(self, time: np.ndarray) -> np.ndarray:
        """Give the number of the network that holds at each time."""
        within = time if self.period is None else time % self.period
        return self.order[np.searchsorted(self.times, within, side="right")]

    def between(self, start: float, span: float) -> np.ndarray:
        """Give the switches that lie strictly within a span, as times since its start."""
        times = self.times
        if self.period is not None:
            require_steps(span / self.period * len(times))
            turns = np.arange(start // self.period, (start + span) // self.period + 1)
            times = (self.period * turns[:, None] + self.ends[:-1]).ravel()
        elapsed = times - start
        return elapsed[(elapsed > 0) & (elapsed < span)]
