"""A grid whose steps land on the switches of a network."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkura.base.devices import upload
from torchkura.base.times import require_steps
from torchkura.dynamics.solve.grid import Grid
from torchkura.dynamics.solve.schedule import steps_between
from torchkura.model.timetable import Timetable

_RUNGS = 2  # sizes of step to an octave
_ROUNDING = 1e-6  # of a step: so small a rest is added to its neighbour


def shared_step(limit: Tensor, timetable: Timetable) -> Tensor:
    """Round a step down to one of a few sizes. Only runs with the same steps share a product."""
    unit = timetable.period or float(np.abs(timetable.times).max()) or 1.0
    return unit * ((_RUNGS * (limit / unit).log2()).floor() / _RUNGS).exp2()


class _Lattice:
    """The steps of at most `dt` through all time. They are equal between two switches."""

    def __init__(self, timetable: Timetable, dt: float) -> None:
        self.dt, self.ends, self.repeats = dt, timetable.ends, timetable.period is not None
        self.numbers = np.append(0, steps_between(self.ends, dt).cumsum()).astype(float)

    def number_at(self, time: np.ndarray) -> np.ndarray:
        """Give the number of steps up to a time, with its fraction."""
        return self._mapped(time, self.ends, self.numbers, 1 / self.dt)

    def time_at(self, number: np.ndarray) -> np.ndarray:
        """Undo that."""
        return self._mapped(number, self.numbers, self.ends, self.dt)

    def _mapped(self, x: np.ndarray, xs: np.ndarray, ys: np.ndarray, slope: float) -> np.ndarray:
        if self.repeats:
            periods = np.floor(x / xs[-1])
            return periods * ys[-1] + np.interp(x - periods * xs[-1], xs, ys)
        return np.interp(x, xs, ys) + slope * (x - x.clip(xs[0], xs[-1]))


@dataclass(frozen=True, eq=False)
class Landing(Grid):
    """A window of such steps, of which the first and the last may be cut short."""

    dt: Tensor
    start: Tensor
    """On the caller's clock."""
    lattices: dict[float, _Lattice]
    before: Tensor
    """The number of the step in which the window opens."""

    @classmethod
    def of(cls, timetable: Timetable, start: Tensor, length: Tensor, dt: Tensor) -> "Landing":
        """Lay out each run's steps from its own start."""
        lattices = {step: _Lattice(timetable, step) for step in dt.unique().tolist()}
        first, last = (
            _on_lattices(_Lattice.number_at, lattices, dt, x) for x in (start, start + length)
        )
        before = (first + _ROUNDING).floor()
        count = ((last - _ROUNDING).ceil() - before).clamp(min=1) * (length > 0)
        require_steps(float(count.max()))
        return cls(length, count.long(), None, dt, start, lattices, before)

    @property
    def is_even(self) -> bool:
        return False

    @property
    def longest_step(self) -> Tensor:
        return self.dt.minimum(self.length)

    def _time_after(self, steps: Tensor) -> Tensor:
        time = _on_lattices(_Lattice.time_at, self.lattices, self.dt, self.before + steps)
        return (time - self.start).where(steps < self.count, self.length) * (steps > 0)


def _on_lattices(
    method: Callable[[_Lattice, np.ndarray], np.ndarray],
    lattices: dict[float, _Lattice],
    dt: Tensor,
    x: Tensor,
) -> Tensor:
    """Apply a method of each run's lattice to its values `(..., B, 1, C)`."""
    steps, values = dt.cpu().numpy(), torch.broadcast_tensors(x, dt)[0].cpu().numpy()
    found = np.empty(values.shape)
    for step, lattice in lattices.items():
        found[..., steps == step] = method(lattice, values[..., steps == step])
    return upload(found, dt.device)
