"""Where the phases were before the start, for runs with delays."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_real
from torchkura.base.batch import Batch
from torchkura.base.choices import PASTS
from torchkura.linalg.interpolation import STENCIL_SIZE, resampled

GivenPast: TypeAlias = str | Callable[[Tensor], Array] | Array
"""One of `PASTS`, a function from a time to the phases, or samples `(S, ..., N)` of them."""

_SAME_PHASE = 1e-3  # radians by which a given past may miss theta0


class Past(NamedTuple):
    """Each run's θ(t − i·spacing) − θ(t), for i below its `counts`, in the laboratory's frame."""

    offsets: Tensor
    """`(S, B, N, C)`, in float64."""
    spacing: Tensor
    counts: Tensor
    """Both are `(B, 1, C)`."""

    @classmethod
    def turning(cls, rate: Tensor, spacing: Tensor) -> "Past":
        """Give steady rotation at `(B, N, C)`."""
        count = torch.full_like(spacing, STENCIL_SIZE, dtype=torch.long)
        return cls(-rate * times_ago(STENCIL_SIZE, spacing), spacing, count)

    def replaced(self, columns: Tensor, other: "Past", where: Tensor) -> "Past":
        """Give these runs, with those of `other` in some columns, where that is true."""
        rows, parts = max(len(self.offsets), len(other.offsets)), []
        for mine, theirs in zip(self._padded(rows), other._padded(rows), strict=True):
            parts.append(mine.index_copy(-1, columns, theirs.where(where, mine[..., columns])))
        return Past(*parts)

    def _padded(self, rows: int) -> "Past":
        offsets = self.offsets
        return self._replace(
            offsets=torch.cat([offsets, offsets.new_zeros(rows - len(offsets), *offsets.shape[1:])])
        )

    def select(self, columns: Tensor | slice) -> "Past":
        """Give the past of some of the runs."""
        return Past(*(x[..., columns] for x in self))

    def at(self, ago: Tensor) -> Tensor:
        """Give the offsets some times `(T, B, 1, C)` ago."""
        return resampled(self.offsets, ago / self.spacing, self.counts)

    def samples(self, count: int, span: Tensor) -> Tensor:
        """Give the offsets at equal distances across a span, oldest first."""
        return self.at(times_ago(count, (span / (count - 1)).expand_as(self.spacing))).flip(0)


def times_ago(count: int, spacing: Tensor) -> Tensor:
    """Give `count` multiples of a spacing `(B, 1, C)`, from 0."""
    return torch.arange(count, device=spacing.device)[:, None, None, None] * spacing


def checked(given: GivenPast, device: torch.device) -> GivenPast:
    """Convert and check what the caller passed."""
    if isinstance(given, str):
        as_choice("past", given, PASTS)
        return given
    if callable(given):
        return given
    samples = as_real("past", given, device).double()
    if samples.ndim < 2 or len(samples) < 2:
        raise ValueError(
            "past must be 'free', 'constant', a function of time, or at least two samples "
            f"(S, ..., N); got shape {tuple(samples.shape)}"
        )
    return samples


def last_phases(given: GivenPast, now: float, device: torch.device) -> Tensor | None:
    """Give the phases at which a past ends, if it says."""
    if isinstance(given, str):
        return None
    return _called(given, [now], device)[0] if callable(given) else given[-1]


def require_ends_at(theta0: Tensor, last: Tensor) -> None:
    """Refuse a past that jumps at the start: no step could follow it."""
    try:
        gap = float(((theta0 - last + math.pi) % math.tau - math.pi).detach().abs().max())
    except RuntimeError:
        shapes = f"{tuple(last.shape)} at one time, and theta0 {tuple(theta0.shape)}"
        raise ValueError(f"past must have the shape of theta0; it has {shapes}") from None
    if gap > _SAME_PHASE:
        raise ValueError(f"past must end at theta0, and misses it by {gap:.3g} radians")


class Reach(NamedTuple):
    """How far back the runs look."""

    step: Tensor
    depth: Tensor
    """In steps. Both are `(B, 1, C)`."""
    longest: Tensor
    """The longest delay of all, which the caller's samples span."""


def past_of(given: GivenPast, omega: Tensor, batch: Batch, reach: Reach, now: float) -> Past:
    """Spread a `checked` past, which ends at the time `now`, over the runs."""
    if isinstance(given, str):
        return Past.turning(batch.spread(omega.double()) * (given == "free"), reach.step)
    if callable(given):
        ago = times_ago(int(reach.depth.max()) + 1, reach.step)
        distinct, which = torch.minimum(ago, reach.depth * reach.step).unique(return_inverse=True)
        values = _spread(_called(given, (now - distinct).tolist(), omega.device), batch)
        phases = values.gather(0, which.expand(len(which), *values.shape[1:]))
        return Past(_offsets(phases), reach.step, reach.depth + 1)

    offsets = _offsets(_spread(given, batch).flip(0))
    if len(offsets) < STENCIL_SIZE:  # a line through each two
        between = [offsets[:-1].lerp(offsets[1:], part / 3) for part in range(3)]
        offsets = torch.cat([torch.stack(between, 1).flatten(0, 1), offsets[-1:]])
    spacing = (reach.longest / (len(offsets) - 1)).where(reach.longest > 0, reach.step)
    return Past(offsets, spacing, torch.full_like(reach.depth, len(offsets)))


def _called(
    function: Callable[[Tensor], Array], times: list[float], device: torch.device
) -> Tensor:
    clock = torch.tensor(times, dtype=torch.float64, device=device)
    return torch.stack([as_real("past", function(now), device).double() for now in clock.unbind()])


def _spread(phases: Tensor, batch: Batch) -> Tensor:
    return batch.spread_rows("past", phases[:, None] if phases.ndim == 2 else phases)


def _offsets(phases: Tensor) -> Tensor:
    """Measure phases from the first. Those that stay within one turn may have been wrapped."""
    moves = phases.diff(dim=0)
    is_within = phases.amax(0) - phases.amin(0) <= math.tau + _SAME_PHASE
    # A move of more than half a turn is a wrap, unless all the moves go that way.
    is_steady = (moves > math.pi).all(0) | (moves < -math.pi).all(0)
    wraps = (moves.detach() / math.tau).round() * (is_within & ~is_steady)
    return torch.cat([torch.zeros_like(phases[:1]), (moves - math.tau * wraps).cumsum(0)])
