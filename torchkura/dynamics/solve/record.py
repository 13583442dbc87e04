"""What is kept of each run's last window, while other runs go on to longer ones."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.observe.averages import Averages, Series, Sums
from torchkura.dynamics.solve.doubts import doubts_of
from torchkura.dynamics.solve.grid import Grid
from torchkura.model.rates import Rates


class Stretch(NamedTuple):
    """What each run crossed last: its last window, or the half by which that was extended."""

    opens: Tensor
    length: Tensor


class Record:
    """Every tensor has all the runs along its last axis. `live` picks some of those columns."""

    stretch: Stretch
    series: Series
    """Of the `stretch` alone."""

    def __init__(self, columns: int, tolerance: float) -> None:
        self.columns, self.tolerance = columns, tolerance
        self.results: dict[str, Tensor] = {}
        self._sums: Sums | None = None

    def earlier(self, live: Tensor | slice, is_extended: Tensor) -> Sums | None:
        """Give the sums of the last window where it is to be extended, and 0 elsewhere."""
        if not bool(is_extended.any()):
            return None
        assert self._sums is not None
        return Sums(*(x[..., live].where(is_extended, 0) for x in self._sums))

    def take(
        self, averages: Averages, rates: Rates, grid: Grid, opens: Tensor, live: Tensor | slice
    ) -> None:
        """Replace what is kept of the runs that have just crossed this grid."""
        has_run, is_first = grid.length > 0, not self.results
        stretch, of_stretch = Stretch(opens, grid.length), averages.series()
        averages.join_blocks()
        results = averages.results(rates, self.tolerance) | self._times(averages, grid, opens, live)
        results["doubts"] = doubts_of(results, rates, self.tolerance)

        def merged(wholes: Iterable[Tensor] | None, parts: Iterable[Tensor]) -> list[Tensor]:
            if wholes is None:
                return [widened(x, live, self.columns) for x in parts]
            wholes = [*wholes]
            for whole, part in zip(wholes, parts, strict=True):
                whole[..., live] = part.where(has_run, whole[..., live])
            return wholes

        if averages.hands_on:
            self._sums = Sums(*merged(self._sums, averages.sums(results)))
        self.series = Series(*merged(None if is_first else self.series, of_stretch))
        self.stretch = Stretch(
            *merged(None if is_first else self.stretch, map(Tensor.clone, stretch))
        )
        values = merged(None if is_first else self.results.values(), results.values())
        self.results = dict(zip(results, values, strict=True))

    def _times(
        self, averages: Averages, grid: Grid, opens: Tensor, live: Tensor | slice
    ) -> dict[str, Tensor]:
        """Give when the whole window began, how long it lasted, and its mean step."""
        kept, kept_steps = torch.zeros_like(opens), torch.zeros_like(opens)
        if averages.earlier is not None:
            kept = self.results["duration"][..., live] * averages.earlier.is_kept
            kept_steps = (kept / self.results["dt"][..., live]).nan_to_num().round()
        duration, steps = kept + grid.length, kept_steps + grid.count
        return {
            "transient": opens - kept,
            "duration": duration,
            "dt": duration / steps.clamp(min=1),
        }


def widened(x: Tensor, live: Tensor | slice, columns: int) -> Tensor:
    """Give the values of some columns among all, with zeros in the others."""
    if isinstance(live, slice):
        return x
    return x.new_zeros(*x.shape[:-1], columns).index_copy(-1, live, x)
