"""Where the steps fall in a window of `simulate`."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchkura.base.times import require_steps

CHIRP = 0.05
"""Steps of our own choosing fall from 1 + CHIRP to 1 − CHIRP times their mean across a window.

With equal steps, a beat whose period is a few whole steps would be sampled at the same few phases
for ever.
"""

_RAMP_STEPS = 8  # in which the first steps of a run grow by a factor e
_ROUNDING = 1e-12  # of a length: it does not earn one more step
_STEP_ROUNDING = 1e-7  # nor does that of a step that may have been float32


@dataclass(frozen=True, eq=False)
class Grid:
    """Each run covers its own `length`, which may be 0, in its own steps. All are `(B, 1, C)`."""

    length: Tensor
    count: Tensor
    first: Tensor | None
    """The first step, as a share of the full one. None if the steps are all equal."""

    @classmethod
    def even(cls, length: Tensor, dt: Tensor | float) -> "Grid":
        """Take equal steps of at most `dt`."""
        return cls(length, _counted(length / dt), None)

    @classmethod
    def whole(cls, length: Tensor, step: Tensor) -> "Grid":
        """Take steps of exactly this size, and so go on for up to one step longer."""
        count = _counted(length / step * (1 - _STEP_ROUNDING))
        return cls(count * step, count, None)

    @classmethod
    def graded(cls, length: Tensor, dt: Tensor, first_dt: Tensor | None) -> "Grid":
        """Take steps of about `dt`, which grow from `first_dt` if that is given and shorter."""
        first = torch.ones_like(dt) if first_dt is None else (first_dt / dt).clamp(max=1)
        full_steps = length / dt
        # The inverse of `_full_steps_in`, in a form that cannot overflow.
        delay = _RAMP_STEPS * (((first - 1) * (-full_steps / _RAMP_STEPS).exp() + 1) / first).log()
        return cls(length, _counted(torch.where(length > 0, full_steps + delay, 0)), first)

    @property
    def is_even(self) -> bool:
        """Whether the steps are all equal."""
        return self.first is None

    @property
    def mean_step(self) -> Tensor:
        """The mean size of a run's steps."""
        return self.length / self.count.clamp(min=1)

    @property
    def longest_step(self) -> Tensor:
        """A size that none of a run's steps exceeds."""
        if self.is_even:
            return self.mean_step
        return (1 + CHIRP) * self.length / self._full_steps_in(self.count.clamp(min=1))

    def sizes(self, index: Tensor) -> Tensor:
        """Give the sizes of the steps with these numbers, `(S, B, 1, C)`."""
        if self.is_even:
            return self.mean_step.expand_as(index)
        return self._time_after(torch.cat([index[:1], index + 1])).diff(dim=0)

    def begins(self, index: Tensor) -> Tensor:
        """Give the times in the window at which they begin."""
        return self.mean_step * index if self.is_even else self._time_after(index)

    def samples(self, index: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        """Give the time that each of these steps counts for, and its share of the window."""
        return sizes.double(), index.double() / self.count.clamp(min=1)

    def halved(self) -> "Grid":
        """Cut each step in two."""
        return _Halved(self.length, 2 * self.count, self.first, self)

    def _time_after(self, steps: Tensor) -> Tensor:
        share = self._full_steps_in(steps) / self._full_steps_in(self.count.clamp(min=1))
        return self.length * share * (1 + CHIRP * (1 - share))

    def _full_steps_in(self, steps: Tensor) -> Tensor:
        """Give what the first `steps` add up to, as their size rises along a logistic curve."""
        assert self.first is not None
        fading = (-steps.double() / _RAMP_STEPS).exp()
        return steps + _RAMP_STEPS * (self.first + (1 - self.first) * fading).log()


@dataclass(frozen=True, eq=False)
class _Halved(Grid):
    """Half steps that are sampled only where the whole ones end, so that the averages compare."""

    whole_steps: Grid

    @property
    def is_even(self) -> bool:
        return self.whole_steps.is_even

    @property
    def longest_step(self) -> Tensor:
        return self.whole_steps.longest_step / 2

    def sizes(self, index: Tensor) -> Tensor:
        if self.is_even:
            return self.mean_step.expand_as(index)
        before, after = (self.whole_steps._time_after(index // 2 + i) for i in (0, 1))
        return (after - before) / 2

    def begins(self, index: Tensor) -> Tensor:
        return self.whole_steps.begins(index // 2) + self.sizes(index) * (index % 2)

    def samples(self, index: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        return self.whole_steps.samples(index // 2, 2 * sizes * (index % 2))


def _counted(steps: Tensor) -> Tensor:
    steps = (steps * (1 - _ROUNDING)).ceil()
    if steps.numel():
        require_steps(float(steps.max()))
    return steps.long()
