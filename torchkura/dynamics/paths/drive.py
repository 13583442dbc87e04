"""An input that is added to ω and varies in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, as_tensor
from torchkura.base.devices import upload
from torchkura.base.errors import warn

Input: TypeAlias = Callable[[Tensor], Array] | Array
"""A function from a time to what is added to ω, or samples `(S, ..., N)` of that."""

Spread: TypeAlias = Callable[[Tensor], Tensor]
"""Turns `(rows, ..., N)` into `(rows, B, N, C)`, or refuses a shape that does not fit the runs."""

# The ends of a step are read this many roundings of the time inside it, and at most this share of
# it. A function that jumps between two steps is then as exact as a smooth one.
_INSIDE_ROUNDINGS, _INSIDE_SHARE = 4, 0.01


@dataclass(frozen=True, eq=False)
class Drive:
    """Samples that are each held for an equal share of the time, or else a function of it."""

    samples: Tensor | None
    function: Callable[[Tensor], Array] | None
    spread: Spread
    like: Tensor
    """Has the dtype and the device of the dynamics, and its N nodes."""

    @classmethod
    def of(cls, given: Input, spread: Spread, like: Tensor) -> "Drive":
        """Convert and check what the caller passed. `like` is `(B, N, C)`."""
        if callable(given):
            return cls(None, given, spread, like)
        return cls(_table(_as_samples(given, like.device), spread, like), None, spread, like)

    def at(self, times: Sequence[float], finite: bool = True) -> Tensor:
        """Give the function's values at some times, `(len(times), B, N, C)`.

        B and C are 1 where the runs share them. `finite` refuses NaN, at the cost of a wait.
        """
        assert self.function is not None
        dtype, device = self.like.dtype, self.like.device
        if torch.compiler.is_compiling():
            clock = torch.tensor(times, dtype=dtype, device=device)
        else:
            clock = upload(np.array(times, float), device, dtype)
        values = [as_real("drive", self.function(now), device, finite) for now in clock.unbind()]
        return _table(torch.stack(torch.broadcast_tensors(*values)), self.spread, self.like)

    def at_stages(
        self, begins: Sequence[float], sizes: Sequence[float], shares: Sequence[float]
    ) -> Tensor:
        """Give the function's values at these shares of each step, in the order of their use.

        They are yet to go through a `DriveCheck`.
        """
        rounding = torch.finfo(self.like.dtype).eps
        times = []
        for begin, size in zip(begins, sizes, strict=True):
            margin = min(_INSIDE_ROUNDINGS * rounding * (abs(begin) + size), _INSIDE_SHARE * size)
            times += [begin + min(max(share * size, margin), size - margin) for share in shares]
        return self.at(times, finite=False)


def first_value(given: Input, time: Array, like: Tensor) -> Tensor:
    """Give the drive at the start, `(..., N)`, for its axes. `like` is `(..., N)`."""
    if callable(given):
        now = torch.as_tensor(time, dtype=like.dtype, device=like.device)
        values = as_real("drive", given(now), like.device)[None]
    else:
        values = _as_samples(given, like.device)[:1]
    return _for_each_node(values, like.shape[-1])[0]


def warn_if_first_axis_is_ambiguous(given: Input, runs: tuple[int, ...], noun: str) -> None:
    """Warn of samples in time whose shape is also that of a constant for each of the `runs`."""
    if callable(given) or torch.compiler.is_compiling():
        return
    shape = tuple(as_tensor("drive", given).shape)
    if len(runs) == 1 and runs[0] > 1 and shape[:-1] == runs:
        constant = "drive[None]" + " (for couplings, drive[None, None])" * ("coupling" in noun)
        warn(
            f"drive has the shape {shape}, and is read as {shape[0]} moments in time, which you "
            f"can confirm with drive[:, None]; for a constant in each {noun}, pass {constant}",
            UserWarning,
        )


def _as_samples(given: Array, device: torch.device) -> Tensor:
    samples = as_real("drive", given, device)
    if samples.ndim < 2 or not len(samples):
        raise ValueError(
            f"drive must be a function of time or samples (S, ..., N), got shape "
            f"{tuple(samples.shape)}; (S, 1) drives all nodes alike, and (1, N) is constant"
        )
    return samples


def _table(values: Tensor, spread: Spread, like: Tensor) -> Tensor:
    values = _for_each_node(values.to(like.dtype), like.shape[1])
    return values[:, None, :, None] if values.ndim == 2 else spread(values)


def _for_each_node(values: Tensor, n: int) -> Tensor:
    values = values[:, None] if values.ndim == 1 else values
    if values.shape[-1] not in (1, n):
        raise ValueError(
            f"drive must end in N = {n} nodes, or in 1 for all alike; "
            f"at one time it has shape {tuple(values.shape[1:])}"
        )
    return values.expand(*values.shape[:-1], n)
