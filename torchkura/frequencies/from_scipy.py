"""Any continuous SciPy distribution. Its integrals are taken numerically, on the CPU."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.integrate import tanhsinh
from scipy.interpolate import CubicSpline
from torch import Tensor

from torchkura.base.memory import chunks
from torchkura.linalg.implicit import first_order

_KNOTS, _LAST_KNOT = 8192, 12.0  # φ is tabulated against asinh(x), up to x = 8e4 widths


class SciPyShape:
    """Centred on the median, with half the interquartile range as its width."""

    def __init__(self, frozen: Any) -> None:
        try:
            self._ppf = (
                frozen.icdf if hasattr(frozen, "icdf") else frozen.ppf
            )  # SciPy has two kinds
            low, median, high = (float(self._ppf(p)) for p in (0.25, 0.5, 0.75))
            self.peak = float(frozen.pdf(median)) * (high - low) / 2
        except (AttributeError, TypeError):
            raise TypeError(
                "frozen must be one frozen continuous SciPy distribution, such as "
                f"scipy.stats.t(3), got {type(frozen).__name__}"
            ) from None
        if not 0 < self.peak < math.inf:
            raise ValueError("frozen must have a positive, finite density at its median")
        self.width, self.mean = (high - low) / 2, median
        self._frozen = frozen
        self._support = [(edge - median) / self.width for edge in frozen.support()]
        x = self.quantile(np.linspace(0.001, 0.999, 999))
        density = self._pdf(x)
        self.symmetric = bool(np.allclose(x, -x[::-1], rtol=1e-5, atol=1e-5))
        slack = 1e-9 * density.max()
        top = density.argmax()
        steps = np.diff(density)
        self.unimodal = bool((steps[:top] >= -slack).all() and (steps[top:] <= slack).all())
        self.curvature = self._second_derivative()

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(
                self._frozen.pdf(self.mean + self.width * x) * self.width, posinf=0
            )

    def _second_derivative(self) -> float:
        """Give g″(0) by extrapolated differences: infinite at a cusp, 0 on a flat top."""
        h = np.array([4e-3, 2e-3])
        coarse, fine = (self._pdf(h) + self._pdf(-h) - 2 * self.peak) / h**2
        if abs(fine) > 1.1 * abs(coarse) + 1e-6:
            return math.copysign(math.inf, fine)
        value = float(4 * fine - coarse) / 3
        return value if abs(value) > 1e-7 and abs(fine) > 0.9 * abs(coarse) else 0.0

    def density(self, x: Tensor) -> Tensor:
        at, h = x.detach().cpu().numpy(), 1e-5
        value, slope = self._pdf(at), (self._pdf(at + h) - self._pdf(at - h)) / (2 * h)
        return first_order(_like(value, x), _like(slope, x) * x)

    def quantile(self, p: np.ndarray) -> np.ndarray:
        return np.asarray((self._ppf(p) - self.mean) / self.width)

    @cached_property
    def _table(self) -> np.ndarray:
        """Spline coefficients of φ(x)/tanh(u) in u = asinh(x), which is flat at both ends."""
        u = np.linspace(0, _LAST_KNOT, _KNOTS + 1)
        x = np.sinh(u[1:])
        total = np.zeros_like(x)
        for sign, edge in zip((-1, 1), self._support, strict=True):
            total += tanhsinh(
                lambda t, x: self._pdf(x * np.sin(t)) * np.cos(t) ** 2,
                0,
                np.arcsin(np.minimum(1, abs(edge) / x)),
                args=(sign * x,),
                minlevel=4,
                maxlevel=8,
                atol=1e-16,
            ).integral
        values = np.concatenate([[math.pi * self.peak / 2], total * np.cosh(u[1:])])
        return CubicSpline(u, values).c

    def locked(self, x: Tensor) -> tuple[Tensor, Tensor]:
        u = x.asinh().clamp(max=_LAST_KNOT)
        knot = (u * (_KNOTS / _LAST_KNOT)).long().clamp(max=_KNOTS - 1)
        t = u - knot.double() * (_LAST_KNOT / _KNOTS)
        a, b, c, d = _like(self._table, x)[:, knot]
        value, slope = ((a * t + b) * t + c) * t + d, (3 * a * t + 2 * b) * t + c
        tanh = u.tanh()
        slope = (slope * tanh + value * (1 - tanh**2)) / (1 + x * x).sqrt()
        return (value * tanh).clamp(max=1), slope.clamp(min=0)

    def transform(self, z: Tensor) -> Tensor:
        at, h = z.detach().cpu().resolve_conj().numpy(), 1e-4
        value = _like(self._integrate(at), z)
        if not z.requires_grad:
            return value
        slope = (self._integrate(at + 1j * h) - self._integrate(at - 1j * h)) / (2j * h)
        return first_order(value, _like(slope, z) * z)

    def _integrate(self, z: np.ndarray) -> np.ndarray:
        """Give ⟨1/(z − iω)⟩ for Re z ≥ 0, and NaN elsewhere."""

        def integrand(t: np.ndarray, x: np.ndarray, y: np.ndarray, mid: np.ndarray) -> np.ndarray:
            t = t.real  # the distance from the pole, whose peak of area π·g(y) is taken out
            above, below = self._pdf(y + t), self._pdf(y - t)
            return ((above + below - 2 * mid) * x + 1j * (above - below) * t) / (
                x * x + t * t + 1e-300
            )

        flat = z.reshape(-1, 1)
        total = np.empty(len(flat), complex)
        for part in chunks(len(flat), 2e6):
            x, y = np.maximum(flat[part].real, 0), flat[part].imag
            kinks = [abs(edge - y) for edge in (0, *self._support) if math.isfinite(edge)]
            cuts = np.sort(np.hstack([0 * x, x, 1 + 0 * x, *kinks, np.inf + x]), 1)
            mid = self._pdf(y)
            pieces = tanhsinh(
                integrand,
                cuts[:, :-1],
                cuts[:, 1:],
                args=(x, y, mid),
                minlevel=4,
                maxlevel=8,
                atol=1e-15,
            )
            total[part] = math.pi * mid[:, 0] + np.nan_to_num(pieces.integral).sum(1)
        return np.where(z.real >= 0, total.reshape(z.shape), np.nan)

    def __repr__(self) -> str:
        frozen = self._frozen
        if hasattr(frozen, "icdf"):
            return f"from_scipy({' '.join(str(frozen).split())})"
        name = getattr(getattr(frozen, "dist", None), "name", None) or type(frozen).__name__
        given = [*map(str, getattr(frozen, "args", ()))]
        given += [f"{key}={value}" for key, value in getattr(frozen, "kwds", {}).items()]
        return f"from_scipy({name}({', '.join(given)}))"


def _like(values: np.ndarray, other: Tensor) -> Tensor:
    return torch.as_tensor(values, device=other.device)
