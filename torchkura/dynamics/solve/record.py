"""What is kept of each run's last window, while other runs go on to longer ones."""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.observe.averages import Averages, Sums, WindowSeries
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
    series: WindowSeries
    """Of the `stretch` alone."""

    def __init__(self, columns: int, tolerance: float) -> None:
        self.columns, self.tolerance = columns, tolerance
        self.results: dict[str, Tensor] = {}
        self._sums: Sums | None = None

    def earlier(self, live: Tensor | slice, is_extended: Tensor) -> Sums | None:
        """Give the sums of the last window. They count only where it is to be extended."""
        if not bool(is_extended.any()):
            return None
        assert self._sums is not None
        sums = Sums(*(x[..., live] for x in self._sums))
        return sums._replace(time=sums.time * is_extended)

    def take(
        self, averages: Averages, rates: Rates, grid: Grid, opens: Tensor, live: Tensor | slice
    ) -> None:
        """Replace what is kept of the runs that have just crossed this grid."""
        has_run, of_stretch = grid.length > 0, averages.series()
        averages.join_blocks()
        results = averages.results(rates, self.tolerance) | self._times(averages, grid, opens, live)
        results["doubts"] = doubts_of(results, rates, self.tolerance)

        # Where r hardly fluctuates, a longer average would only keep the tail of the transient.
        fluctuates = results["metastability"] > self.tolerance
        results["may_be_extended"] = fluctuates & ~results["has_trend"] & averages.hands_on

        def merged(wholes: Iterable[Tensor], parts: Iterable[Tensor]) -> list[Tensor]:
            if not (wholes := [*wholes]):
                return [widened(x, live, self.columns) for x in parts]
            for whole, part in zip(wholes, parts, strict=True):
                whole[..., live] = part.where(has_run, whole[..., live])
            return wholes

        if bool((results["may_be_extended"] & has_run).any()):
            self._sums = Sums(*merged(self._sums or (), averages.sums(results)))
        stretch = opens.clone(), grid.length.clone()
        self.series = WindowSeries(*merged(self.series if self.results else (), of_stretch))
        self.stretch = Stretch(*merged(self.stretch if self.results else (), stretch))
        values = merged(self.results.values(), results.values())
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
