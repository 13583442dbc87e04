"""What the theories need to know of a frequency distribution g."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import (
    CPU,
    Array,
    Device,
    Scalar,
    as_device,
    as_integer,
    as_real,
    as_scalar,
    double,
    plain,
)
from torchkura.base.memory import require_memory
from torchkura.base.seeds import Seed, streams
from torchkura.base.transforms import uncompiled
from torchkura.linalg.implicit import first_order


class FrequencyDistribution(ABC):
    """A density g(ω) of natural frequencies.

    Use one of its subclasses, or `from_scipy`. A subclass describes its shape with the centre 0 and
    the width 1.

    Args:
        width: The scale, in radians per unit of time. If it is a tensor, gradients reach it.
        mean: The centre, in the same unit.

    Example:
        >>> import torchkura as tk
        >>> tk.Lorentzian(width=2).sample((4, 100), seed=0).shape
        torch.Size([4, 100])
    """

    symmetric = True
    unimodal = True
    _continues = True  # whether the resolvent is known left of the imaginary axis
    _width_name = "width"
    _peak: float  # g(0)
    _curvature: float  # g″(0)

    def __init__(self, width: Scalar = 1.0, mean: Scalar = 0.0) -> None:
        self.width = as_scalar(self._width_name, width, sign="positive")
        self.mean = as_scalar("mean", mean)

    @staticmethod
    def from_scipy(frozen: Any) -> "FrequencyDistribution":
        """Wrap a frozen continuous SciPy distribution. Its median is taken as the centre.

        Args:
            frozen: A distribution with its parameters, such as `scipy.stats.laplace(0, 2)`.

        Returns:
            A `FrequencyDistribution`.

        Example:
            >>> import math
            >>> import torchkura as tk
            >>> from scipy import stats
            >>> round(tk.FrequencyDistribution.from_scipy(stats.logistic()).k0 * math.pi, 9)
            8.0
        """
        return SciPyDistribution(frozen)

    @classmethod
    def fit(cls, omega: Array) -> Self:
        """Give the member of this family with the median and interquartile range of `omega`.

        Args:
            omega: A sample of frequencies.

        Returns:
            The fitted distribution.
        """
        sample = as_real("omega", omega).detach().cpu().double().numpy()
        low, median, high = np.quantile(sample, [0.25, 0.5, 0.75])
        if high == low:
            raise ValueError("cannot fit a width: the middle half of the frequencies are equal")
        return cls((high - low) / (2 * float(cls()._quantile(np.array(0.75)))), median)

    @property
    def k0(self) -> Scalar:
        """Kuramoto's critical coupling, 2 / (π g(centre))."""
        return 2 / (math.pi * self._peak) * self._scale

    @property
    def alpha(self) -> Scalar:
        """The curvature at the centre, α = −π g″ k0 / 16."""
        return (0.0 - self._curvature) / (8 * self._peak) / self._scale**2

    @property
    def _scale(self) -> Scalar:
        width = as_scalar(self._width_name, self.width, sign="positive")  # an optimizer may move it
        return double(width, width.device) if isinstance(width, Tensor) else width

    @uncompiled
    def pdf(self, omega: Array) -> Tensor:
        """Give the density g(ω).

        Args:
            omega: Frequencies, in any shape.

        Returns:
            The density, with the shape, dtype and device of `omega`.
        """
        omega = as_real("omega", omega)
        width, mean = double(self._scale, omega.device), double(self.mean, omega.device)
        return (self._density((omega.double() - mean) / width) / width).to(omega.dtype)

    @uncompiled
    def sample(
        self,
        shape: int | Sequence[int],
        seed: Seed = None,
        dtype: torch.dtype | None = None,
        device: Device | None = None,
    ) -> Tensor:
        """Draw natural frequencies. A seed gives the same ones on every device.

        Args:
            shape: N, or `(R, N)` for R realizations.
            seed: An integer from which all the random numbers follow. `(seed, i)` starts at
                realization i. By default one is drawn from torch's global generator.
            dtype: By default it is torch's default dtype.
            device: By default it is the CPU.

        Returns:
            The frequencies, in that shape.
        """
        sizes = [
            as_integer("shape", n) for n in (shape if isinstance(shape, Sequence) else [shape])
        ]
        dtype = torch.get_default_dtype() if dtype is None else dtype
        if dtype not in (torch.float32, torch.float64):
            raise TypeError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
        require_memory(f"a sample of shape {tuple(sizes)}", 32 * math.prod(sizes))
        count, each = (sizes[0], sizes[1:]) if len(sizes) > 1 else (1, sizes)
        levels = np.stack([rng.random(each) for rng in streams(seed, "frequencies", count)])
        unit = torch.from_numpy(self._quantile(levels.clip(2.0**-54))).reshape(sizes)
        omega = double(self.mean, CPU) + double(self._scale, CPU) * unit
        return omega.to(CPU if device is None else as_device(device), dtype)

    def _coherence(self, field: Tensor) -> tuple[Tensor, Tensor]:
        """Give φ(x) = ∫ g(ω) √(1 − ω²/x²) dω over |ω| < x, and φ′(x), for x = k·r ≥ 0."""
        width = double(self._scale, field.device)
        x = field / width
        value, slope = self._locked(x.detach())
        if x.requires_grad:
            value = first_order(value, slope * x)
        return value, slope / width.detach()

    def _resolvent(self, s: Tensor) -> Tensor:
        """Give ⟨1/(s − iω)⟩ for complex s, with ω measured from the centre."""
        width = double(self._scale, s.device)
        return self._transform(s / width) / width

    @abstractmethod
    def _density(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def _quantile(self, p: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _transform(self, z: Tensor) -> Tensor: ...

    def __repr__(self) -> str:
        width, mean = plain(self.width), plain(self.mean)
        return f"{type(self).__name__}({self._width_name}={width:.12g}, mean={mean:.12g})"


class SciPyDistribution(FrequencyDistribution):
    """A distribution whose shape SciPy works out."""

    _continues = False

    def __init__(self, frozen: Any) -> None:
        from torchkura.frequencies.from_scipy import SciPyShape  # SciPy's integrators load slowly

        self._shape = shape = SciPyShape(frozen)
        super().__init__(shape.width, shape.mean)
        self._peak, self._curvature = shape.peak, shape.curvature
        self.symmetric, self.unimodal = shape.symmetric, shape.unimodal

    def _density(self, x: Tensor) -> Tensor:
        return self._shape.density(x)

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return self._shape.quantile(p)

    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._shape.locked(x)

    def _transform(self, z: Tensor) -> Tensor:
        return self._shape.transform(z)

    def __repr__(self) -> str:
        return repr(self._shape)


def as_distribution(g: Any) -> FrequencyDistribution:
    """Refuse anything but a frequency distribution."""
    if not isinstance(g, FrequencyDistribution):
        raise TypeError(
            "g must be a FrequencyDistribution, such as tk.Gaussian() or "
            f"tk.FrequencyDistribution.from_scipy(...), got {type(g).__name__}"
        )
    return g
