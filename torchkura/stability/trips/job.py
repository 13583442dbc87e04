"""The trips of some lines as a job: each is followed in time, and then judged."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.plan.fixed_steps import MISSED_PEAK
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.runner import Job
from torchkura.stability.trips.grid import PowerGrid
from torchkura.stability.trips.transients import Swings, Transients

_HOST_VALUES, _DEVICE_VALUES = 2**15, 2**24  # phases in the runs that go together
_FEWEST_TOGETHER = 8
_JUDGED_FROM = 0.75  # of the duration


@dataclass(frozen=True, eq=False)
class TripJob(Job):
    """All that decides what follows a trip."""

    title, pieces = "trips", "lines"

    grid: PowerGrid
    chosen: list[int]
    capacity: Tensor | None
    doublings: int
    """Of the duration, that a run may have."""
    duration: float
    dt: float
    dtype: torch.dtype
    backend: str
    seed: int

    def identity(self) -> dict[str, Any]:
        grid, setting = self.grid, self.grid.setting
        return {
            "kind": "trips",
            "net": grid.net,
            "circuits": torch.column_stack([grid.ends.double(), grid.weight]).flatten(),
            "lines": self.chosen,
            "omega": grid.power,
            "dtype": str(self.dtype),
            "k": setting.k,
            "inertia": setting.parts["inertia"] * grid.damping,
            "damping": grid.damping,
            "capacity": self.capacity,
            "duration": self.duration,
            "doublings": self.doublings,
            "dt": self.dt,
            "seed": self.seed,
        }

    def chunk_size(self) -> int:
        budget = _HOST_VALUES if self.grid.net.device.type == "cpu" else _DEVICE_VALUES
        return max(budget // self.grid.net.n_nodes // _FEWEST_TOGETHER, 1) * _FEWEST_TOGETHER

    @torch.no_grad()
    def compute(self, start: int, stop: int) -> Chunk:
        """Trip the chosen lines with some numbers."""
        lines = torch.tensor(self.chosen[start:stop], device=self.grid.net.device)
        runs = Transients(self.grid, lines, self.capacity, self.dt, self.dtype, self.backend)
        early, late, is_changing = self._follow(runs)
        peak, most_loaded = early.maximum(late.peak).masked_fill(runs.is_out, -1).max(0)
        has_reached = runs.first_at_limit >= 0
        most_loaded = runs.first_at_limit.where(has_reached, most_loaded.where(peak >= 0, -1))
        load = runs.limit[most_loaded].where(has_reached, peak.clamp(min=0)).sin()

        is_out, phases = runs.is_out.T.cpu().numpy(), runs.theta.T
        judged = [*map(self._at_rest, lines.tolist(), is_out, phases, late.is_quiet.tolist())]
        results = {x: peak.new_tensor([own[x] for own in judged]) for x in judged[0]}
        recovers, is_whole = results["recovers"].bool(), results.pop("is_whole").bool()
        is_creeping = late.is_quiet & is_whole & ~recovers & runs.trips  # towards an overload
        results["undecided"] = is_changing | is_creeping
        results |= {"failed": runs.is_out.sum(0) - 1, "most_loaded": most_loaded, "load": load}
        return Chunk.of(start, stop, results)

    def _follow(self, runs: Transients) -> tuple[Tensor, Swings, Tensor]:
        """Give the peak angles before the last part of each run, and the swings in that part.

        Also tell which runs were still changing then. Those go on, for as long as they may.
        """
        end = torch.full_like(runs.time, _JUDGED_FROM * self.duration)
        late = runs.until(end)
        early, goes_on = late.peak, torch.ones_like(end, dtype=torch.bool)
        for doubling in range(self.doublings + 1):
            before = runs.is_out.sum(0)
            early = early.maximum(late.peak).where(goes_on, early)
            end = end.masked_fill(goes_on, self.duration * 2**doubling)
            late = runs.until(end).where(goes_on, late)
            is_rising = late.is_quiet & (late.peak.amax(0) > early.amax(0) + MISSED_PEAK)
            if not bool((goes_on := is_rising | (runs.is_out.sum(0) > before)).any()):
                break
        return early, late, goes_on

    def _at_rest(
        self, line: int, is_out: np.ndarray, theta: Tensor, is_quiet: bool
    ) -> dict[str, float]:
        """Judge the locked states: that without one line, and that without all those that went."""
        grid = self.grid
        after_trip = grid.without(np.arange(len(is_out)) == line)
        at_end = after_trip if is_out.sum() == 1 else grid.without(is_out)
        splits = len(after_trip.sizes) > len(grid.whole.sizes)
        needed = math.nan if splits else after_trip.locking_coupling()
        is_whole = len(at_end.sizes) == len(after_trip.sizes)
        is_known_to_lock = at_end is after_trip and needed <= grid.setting.k
        return {
            "islands": splits,
            "locking_coupling": needed,
            "is_whole": is_whole,
            "recovers": is_whole and is_quiet and (is_known_to_lock or at_end.can_lock(theta)),
            "cut_off": at_end.cut_off(),
            "frequency_shift": float((at_end.frequency - grid.whole.frequency).abs().max()),
        }
