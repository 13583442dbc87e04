"""The distributions whose integrals have closed forms."""

import math
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, Scalar, as_real, plain
from torchkura.frequencies.distribution import FrequencyDistribution


class Parabolic(FrequencyDistribution):
    """The paper's density, g(ω) = 3/(4w)·(1 − ω²/w²) within w of its mean.

    Args:
        width: The half-width w, in radians per unit of time.
        mean: The centre, in the same unit.

    Example:
        >>> import torchkura as tk
        >>> round(float(tk.Parabolic(1).k0), 4)
        0.8488
    """

    _peak, _curvature = 3 / 4, -3 / 2

    def _density(self, x: Tensor) -> Tensor:
        return 0.75 * (1 - x**2).clamp(min=0)

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return 2 * np.sin(np.arcsin(2 * p - 1) / 3)

    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u, arc, chord = _locked_range(x)
        zeroth, second = arc + chord, x * x * (arc - chord * (1 - 2 * u * u)) / 4
        value, slope = 0.75 * x * (zeroth - second), 0.75 * (zeroth - 3 * second)
        far = x > 30  # there the closed form cancels, and the series in 1/x² is exact
        if bool(far.any()):
            v = u * u
            value = torch.where(far, 1 - v * (1 / 10 + v * (3 / 280 + v / 336)), value)
            slope = torch.where(far, u * v * (1 / 5 + v * (3 / 70 + v / 56)), slope)
        return value, slope

    def _transform(self, z: Tensor) -> Tensor:
        far = (z.abs() > 10) & (z.real >= 0)
        near, inverse = torch.where(far, 1, z), 1 / torch.where(far, z, 1)
        series = sum(
            3 * (-1) ** j / (2 * j + 1) / (2 * j + 3) * inverse ** (2 * j + 1) for j in range(7)
        )
        return torch.where(far, series, 1.5 * ((1 + near**2) * _arccot(near) - near))


class Uniform(FrequencyDistribution):
    """The density g(ω) = 1/(2w) within w of its mean.

    Args:
        width: The half-width w, in radians per unit of time.
        mean: The centre, in the same unit.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> tk.Uniform(1).pdf(torch.tensor([0.0, 2.0])).tolist()
        [0.5, 0.0]
    """

    _peak, _curvature = 1 / 2, 0.0

    def _density(self, x: Tensor) -> Tensor:
        return (x.abs() <= 1).to(x.dtype) / 2

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return 2 * p - 1

    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        _, arc, chord = _locked_range(x)
        return x * (arc + chord) / 2, (arc - chord).clamp(min=0) / 2

    def _transform(self, z: Tensor) -> Tensor:
        return _arccot(z)


class Lorentzian(FrequencyDistribution):
    """The density g(ω) = Δ / (π(ω² + Δ²)) about its mean.

    Args:
        width: The half-width Δ at half height, in radians per unit of time.
        mean: The centre, in the same unit.

    Example:
        >>> import torchkura as tk
        >>> round(float(tk.Lorentzian(1).k0), 9)
        2.0
    """

    _peak, _curvature = 1 / math.pi, -2 / math.pi

    def _density(self, x: Tensor) -> Tensor:
        return 1 / (math.pi * (1 + x**2))

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return np.tan(math.pi * (p - 0.5))

    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        root = (1 + x * x).sqrt()
        return x / (root + 1), 1 / (root * (root + 1))

    def _transform(self, z: Tensor) -> Tensor:
        return 1 / (z + 1)


class Gaussian(FrequencyDistribution):
    """The normal distribution, g(ω) = exp(−ω²/2σ²)/(σ√(2π)) about its mean.

    Args:
        sigma: The standard deviation σ, in radians per unit of time.
        mean: The centre, in the same unit.

    Example:
        >>> import torchkura as tk
        >>> round(float(tk.Gaussian(1).k0), 4)
        1.5958
    """

    _peak, _curvature = (2 * math.pi) ** -0.5, -((2 * math.pi) ** -0.5)
    _width_name = "sigma"

    def __init__(self, sigma: Scalar = 1.0, mean: Scalar = 0.0) -> None:
        super().__init__(sigma, mean)

    @property
    def sigma(self) -> Scalar:
        """The standard deviation."""
        return self.width

    @classmethod
    def fit(cls, omega: Array) -> Self:
        """Give the Gaussian with the mean and standard deviation of `omega`.

        Args:
            omega: A sample of frequencies.

        Returns:
            The fitted distribution.
        """
        sample = as_real("omega", omega).detach().double()
        if bool(sample.max() == sample.min()):
            raise ValueError("cannot fit a width: all the frequencies are equal")
        return cls(float(sample.std()), float(sample.mean()))

    def _density(self, x: Tensor) -> Tensor:
        return self._peak * torch.exp(-(x**2) / 2)

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri  # slow to import

        return ndtri(p)

    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        y, factor = x * x / 4, math.sqrt(math.pi / 8)
        i0, i1 = torch.special.i0e(y), torch.special.i1e(y)
        return factor * x * (i0 + i1), factor * (i0 - i1).clamp(min=0)

    def _transform(self, z: Tensor) -> Tensor:
        return math.sqrt(math.pi / 2) * _erfcx(z / math.sqrt(2))


class Identical(FrequencyDistribution):
    """All the oscillators have one frequency. Only noise then gives a threshold above 0.

    Args:
        mean: That frequency, in radians per unit of time.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> round(float(tk.critical_coupling(net, tk.Identical(), noise=1)), 9)
        0.5
    """

    _peak, _curvature = math.inf, -math.inf

    def __init__(self, mean: Scalar = 0.0) -> None:
        super().__init__(1.0, mean)

    @property
    def alpha(self) -> float:
        """The curvature at the centre, which equal frequencies do not have."""
        return math.inf

    def _density(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x).masked_fill(x == 0, math.inf)

    def _quantile(self, p: np.ndarray) -> np.ndarray:
        return np.zeros_like(p)

    def _locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x > 0).to(x.dtype), torch.zeros_like(x)

    def _transform(self, z: Tensor) -> Tensor:
        return 1 / z

    def __repr__(self) -> str:
        return f"Identical(mean={plain(self.mean):.12g})"


def _locked_range(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give u = min(1, 1/x), arcsin u and u·√(1 − u²)."""
    u = 1 / x.clamp(min=1)
    return u, u.asin(), u * ((1 - u) * (1 + u)).sqrt()


def _arccot(z: Tensor) -> Tensor:
    """Give π/2 − arctan z, continued from Re z > 0 through the segment from −i to i."""
    far = (z.abs() > 1) & (z.real >= 0)
    inverse = 1 / torch.where(far, z, 2)
    return torch.where(far, inverse.atan(), math.pi / 2 - torch.where(far, 0, z).atan())


def _erfcx(z: Tensor) -> Tensor:
    """Give exp(z²)·erfc(z) for complex z, which torch lacks, by Weideman's rational series."""
    scale, coefficients = _rational_series()
    left = z.real < 0
    x = torch.where(left, -z, z)
    ratio, series = (scale - x) / (scale + x), torch.zeros_like(z)
    for coefficient in coefficients:
        series = series * ratio + coefficient
    value = (2 * series / (scale + x) + math.pi**-0.5) / (scale + x)
    return torch.where(left, 2 * torch.exp(torch.where(left, z, 0) ** 2) - value, value)


@cache
def _rational_series(terms: int = 40) -> tuple[float, list[float]]:
    """Give L and the Fourier coefficients of (L² + t²)·exp(−t²) in θ, where t = L·tan(θ/2)."""
    scale = math.sqrt(terms / math.sqrt(2))
    theta = math.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms)
    t = scale * np.tan(theta / 2)
    samples = (scale**2 + t**2) * np.exp(-(t**2))
    return scale, [float(samples @ np.cos(j * theta)) / (4 * terms) for j in range(terms, 0, -1)]
