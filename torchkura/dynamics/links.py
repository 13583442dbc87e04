"""Edges that have delays, or lags of their own.

A run with delays takes equal steps, and keeps e^(iθ) of each node after each. A delayed value is a
cubic through four of these, so an edge has four taps, at whole numbers of steps into the past. Tap
0 is the present, which each stage reads afresh: a delay of 0 is then the undelayed scheme. The sum
over all the other taps is known one step ahead. It is taken once for each step, and the stages
read it from a cubic through its last four values.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.linalg.interpolation import TAPS, lagrange, stencil
from torchkura.linalg.matrix import Matrix
from torchkura.terms import Terms, is_present

EARLIER_SUMS = TAPS - 1
"""The sums over the past that a step needs besides its own."""


class Taps(NamedTuple):
    """For each entry, or for each network if its edges share their delay and lag."""

    first: Tensor
    """The steps into the past of the first tap. Each of the others is a step older."""
    shares: Tensor
    """`(..., TAPS)`."""
    weight: Tensor
    """Complex, with the angle through which the frame turns in the delay."""


@dataclass(frozen=True, eq=False)
class Links:
    """The complex weights A[n, m]·e^(−i·lag[n, m]), and the delays."""

    real: Matrix
    imaginary: Matrix | None
    """None unless the edges have lags of their own."""
    delay: Tensor | None
    """`()` or `(E,)`."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """Whatever follows from the values alone. Nothing in it carries a gradient."""

    @classmethod
    def of(cls, matrix: Matrix, terms: Terms) -> "Links":
        """Put the terms on the edges of a matrix."""
        delay = terms.delay if is_present(terms.delay) else None
        if not terms.has_edge_lags:
            return cls(matrix, None, delay)
        real, imaginary = matrix.values * terms.lag.cos(), -matrix.values * terms.lag.sin()
        return cls(matrix.with_values(real), matrix.with_values(imaginary), delay)

    @property
    def inputs(self) -> dict[str, Tensor]:
        """Everything that a gradient may flow to, by name."""
        imaginary = None if self.imaginary is None else self.imaginary.values
        parts = {"real": self.real.values, "imaginary": imaginary, "delay": self.delay}
        return {name: x for name, x in parts.items() if x is not None}

    def tracking(self, inputs: dict[str, Tensor]) -> "Links":
        """Give the same links, with their gradients sent to other tensors of the same values."""
        imaginary = self.imaginary and self.imaginary.tracking(inputs["imaginary"])
        return Links(self.real.tracking(inputs["real"]), imaginary, inputs.get("delay"), self.cache)

    @property
    def are_alike(self) -> bool:
        """Whether all the edges have one delay and one lag."""
        return self.imaginary is None and self.delay is not None and not self.delay.ndim

    @property
    def weights(self) -> Tensor:
        """The complex weight of each entry."""
        real = self.real.sparse().values.double()
        imaginary = torch.zeros_like(real) if self.imaginary is None else self.imaginary.values
        return torch.complex(real, imaginary.double())

    def sums(self, sin: Tensor, cos: Tensor) -> tuple[Tensor, Tensor]:
        """Give the imaginary and the real part of the field, where there are no delays."""
        assert self.imaginary is not None
        both = torch.cat([sin, cos], -1)
        return combined(self.real @ both, self.imaginary @ both)

    def taps(self, step: Tensor, centre: Tensor, entries: slice | None) -> Taps:
        """Give the taps of some entries, or of alike edges, for a step and a frame of each."""
        assert self.delay is not None
        delay = self.delay[entries] if self.delay.ndim else self.delay
        weight = torch.exp(-1j * centre * delay)
        if entries is not None:
            weight = weight * self.weights[entries]
        return Taps(*stencil((delay / step).expand(weight.shape)), weight)


def combined(by_real: Tensor, by_imaginary: Tensor) -> tuple[Tensor, Tensor]:
    """Give Im and Re of W·e^(iθ), from the products of W's two parts with [sin θ, cos θ]."""
    (real_sin, real_cos), (other_sin, other_cos) = by_real.chunk(2, -1), by_imaginary.chunk(2, -1)
    return real_sin + other_cos, real_cos - other_sin


def longest_delays(matrix: Matrix, delay: Tensor) -> Tensor:
    """Give each network's longest delay, `(B, 1, 1)`."""
    if not delay.ndim:
        return delay.detach().expand(matrix.blocks, 1, 1)
    offsets = matrix.sparse().pattern.pointers[:: matrix.n].contiguous()
    return torch.segment_reduce(delay.detach(), "max", offsets=offsets)[:, None, None]


def depths(longest: Tensor, step: Tensor) -> Tensor:
    """Give the number of past steps that each run must keep."""
    return stencil(longest / step)[0] + TAPS - 2 + EARLIER_SUMS


def shares_of_sums(stage_times: list[float]) -> Tensor:
    """Give each stage's shares of the last four sums, newest first."""
    return lagrange(1 - torch.tensor(stage_times, dtype=torch.float64, device="cpu"))


def clocks(step: Tensor, centre: Tensor) -> Iterator[Tensor]:
    """Give the columns of `(B, 1, C)` in sets that share their step and frame, and so taps."""
    _, which = torch.cat([step, centre])[:, 0].unique(dim=1, return_inverse=True)
    return iter(which.argsort(stable=True).split(which.bincount().tolist()))
