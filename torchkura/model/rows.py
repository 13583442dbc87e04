"""The one form to which the terms of the model lower themselves.

With z = e^(iθ), a row adds this to the rate of node n:

    amplitude_n(t) · Im[ S_n · conj(R(z_n, t)) ]

The response R is a short series in z. S_n is 1, or a sum over other nodes of their signals, which
are series too. The sine is the row with R = k·e^(i·lag)·z and S_n = Σ_m A[n, m]·z_m.

Each backend reads rows, and knows no term by name. A node that turns freely has z = 0, and so
sends and feels only what is constant in a series.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.linalg.matrix import Matrix
from torchkura.model.tensors import Tensors


@dataclass(frozen=True, eq=False)
class Series(Tensors):
    """Σ_j c_j·z^(order + j). Without coefficients it is z^order, in which z^(−1) means conj(z)."""

    per_run = differentiable = ("real", "imaginary")

    order: int
    real: Any = None
    imaginary: Tensor | None = None
    """Of the c_j, `(T, J, B, 1, C)` with 1 for what is shared; None for 0. T numbers the stages."""
    is_real: bool = False
    """Whether only the real part of the sum counts."""

    @property
    def count(self) -> int:
        """The number of its coefficients."""
        return 0 if self.real is None else self.real.shape[1]

    @property
    def parts(self) -> list[Tensor]:
        """The real parts of its coefficients and then the imaginary ones, as far as it has them."""
        return [x for x in (self.real, self.imaginary) if x is not None]

    def _with_parts(self, real: Tensor, imaginary: Tensor | None = None) -> "Series":
        return Series(self.order, real, imaginary, self.is_real)

    def times(self, factor: Tensor) -> "Series":
        """Multiply it by a real number for each run, or `(T, 1, B, 1, C)` for each stage."""
        return self._with_parts(*(x * factor for x in self.parts))

    def times_i(self, sign: int = 1) -> "Series":
        """Multiply it by i, or by −i."""
        imaginary = torch.zeros_like(self.real) if self.imaginary is None else self.imaginary
        return self._with_parts(-sign * imaginary, sign * self.real)

    def shifted(self, angle: Tensor) -> "Series":
        """Give the series of θ + angle, which has the shape of such a factor."""
        orders = torch.arange(self.order, self.order + self.count, device=angle.device)
        angles = orders[:, None, None, None] * angle
        cos, sin = angles.cos().to(self.real.dtype), angles.sin().to(self.real.dtype)
        if self.imaginary is None:
            return self._with_parts(self.real * cos, self.real * sin)
        return self._with_parts(
            self.real * cos - self.imaginary * sin, self.real * sin + self.imaginary * cos
        )

    def to(self, dtype: torch.dtype) -> "Series":
        """Give it in another precision."""
        return self._with_parts(*(x.to(dtype) for x in self.parts))


Z = Series(1)


@dataclass(frozen=True, eq=False)
class Neighbours(Tensors):
    """S_n = Σ_m A[n, m]·signal(z_m). One matrix may serve all the networks of a batch."""

    differentiable = ("matrix",)

    matrix: Matrix
    signal: Series
    is_delayed: bool = False
    """Whether the signals take the system's delays to arrive."""
    is_switched: bool = False
    """Whether other networks take the place of the matrix, as the system's switching has it."""

    @property
    def signals(self) -> tuple[Series, ...]:
        """The one signal, as `Triangles` lists its two."""
        return (self.signal,)


@dataclass(frozen=True, eq=False)
class Triangles(Tensors):
    """S_n = Σ weight·(X_l·Y_m + X_m·Y_l) over the triangles {n, l, m}, for two signals X and Y."""

    differentiable = ("weight",)

    signals: tuple[Series, ...]
    corners: Tensor | None
    """`(3, T)`, with the nodes numbered through the whole batch. None if every three nodes are a
    triangle, which needs no list."""
    weight: Tensor | None = None
    """`(T, 1)`, or None for 1."""


@dataclass(frozen=True, eq=False)
class OwnEdges(Tensors):
    """S_n = Σ weight·z_m over a few edges that each run has for itself. It has no gradients."""

    per_run = ("receivers", "senders", "weight")

    receivers: Tensor
    senders: Tensor
    weight: Tensor
    """All three are `(B, J, C)`. A run with fewer than J edges has weights of 0."""
    signals: tuple[Series, ...] = (Z,)


@dataclass(frozen=True, eq=False)
class Row(Tensors):
    """One term of this form."""

    per_run = differentiable = ("amplitude",)

    response: Series
    sum: Neighbours | Triangles | OwnEdges | None = None
    amplitude: Tensor | None = None
    """`(T, B, N, C)` with 1 for what is shared, or None for 1."""
    places: np.ndarray | None = None
    """Each stage's place along that first axis, if it has neither one entry nor one for each."""

    @property
    def is_delayed(self) -> bool:
        """Whether it reads the past."""
        return isinstance(self.sum, Neighbours) and self.sum.is_delayed

    @property
    def is_harmonic(self) -> bool:
        """Whether it is one harmonic of a coupling between neighbours, and nothing more."""
        if not isinstance(self.sum, Neighbours) or self.is_delayed or self.amplitude is not None:
            return False
        signal, response = self.sum.signal, self.response
        return not signal.count and response.count == 1 and signal.order == response.order

    def times(self, strength: Tensor) -> Self:
        """Multiply it by `(T, B, N, C)`. What all the nodes share goes into the response."""
        if strength.shape[-2] == 1:
            return replace(self, response=self.response.times(strength[:, None]))
        return replace(
            self, amplitude=strength if self.amplitude is None else self.amplitude * strength
        )

    def to(self, dtype: torch.dtype) -> Self:
        """Give its series and its amplitude in another precision."""
        return self.changed(lambda x: x.to(dtype), "per_run")

    def place_of(self, stage: Any) -> Any:
        """Give the place in the amplitude of a stage, or of an array of them."""
        if self.places is not None:
            return self.places[stage]
        return stage * (self.amplitude is not None and len(self.amplitude) > 1)
