"""Functions with a period of 2π. A Fourier series stands for one wherever a short one will do."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from torchkura.base.arguments import plain
from torchkura.base.transforms import outside, own_precision, stand_in, transforming
from torchkura.model import probing
from torchkura.model.rates import NO_SHAPE, Shape
from torchkura.model.rows import Series
from torchkura.model.system import System, wrapped
from torchkura.model.tensors import Tensors

_MOST_HARMONICS = 32  # each costs one product, and more would be no faster than the function
_POINTS = 256  # at which a function is expanded
_CHECKS = 2048  # at which the series is then compared with it
_FIRST_ANGLE = 0.01  # so that none is 0 or π, where a function may well jump
_ROUNDINGS = 8  # of the function's size and slope together, by which the two may differ
_FOLLOWED = 0.05  # of the slope: the steps follow the beats of each harmonic that has as much
_NUDGE = 0.05  # of each parameter, and of 1


@dataclass(frozen=True, eq=False)
class FourierSeries(Tensors):
    """Σ_p [sin[p]·sin(pθ) + cos[p]·cos(pθ)], with p from 0."""

    orders: tuple[int, ...]
    """Those whose coefficients are not 0, or need a gradient."""
    sin: Tensor
    cos: Tensor
    """`(P + 1,)` or `(P + 1, R)`, in float64."""

    def shape(self) -> Shape:
        """Bound the function by its coefficients, for all the realizations."""
        sin, cos = stand_in(self.sin), stand_in(self.cos)
        with outside():
            sizes = torch.hypot(sin, cos).view(len(sin), -1).amax(1).tolist()
        slopes = [order * size for order, size in enumerate(sizes)]
        followed = [order for order, x in enumerate(slopes) if x > _FOLLOWED * sum(slopes)]
        return Shape(sum(sizes), sum(slopes), max(followed, default=1))


Function: TypeAlias = FourierSeries | Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Periodic(Tensors):
    """A function for the runs of a system. It is a series if it has `sin`, and else is called."""

    per_run = differentiable = ("sin", "cos")

    name: str
    shape: Shape
    function: Callable[[Tensor], Tensor] | None = None
    mean: float = 0.0
    orders: tuple[int, ...] = ()
    sin: Any = None
    cos: Any = None
    """As a `FourierSeries` has them, but `(P + 1, B, 1, C)` with 1 for what is shared."""

    @classmethod
    def of(cls, name: str, given: Function, system: System) -> Self:
        """Check a function, measure it, and expand it if that is possible."""
        like = system.omega
        if given is torch.sin:
            sin = torch.arange(2, dtype=torch.float64, device=like.device).view(2, 1, 1, 1)
            return cls(name, Shape(1, 1, 1), given, orders=(1,), sin=sin, cos=0 * sin)
        if isinstance(given, FourierSeries):
            return cls(name, given.shape())._with_series(given, system)
        own = cls(name, NO_SHAPE, given)._measured(like)
        if transforming() or not system.expands or (series := own._expanded(like)) is None:
            return own
        return own._with_series(series, system)

    def _with_series(self, series: FourierSeries, system: System) -> Self:
        def laid_out(x: Tensor) -> Tensor:
            if x.ndim == 1:
                return x.view(-1, 1, 1, 1)
            return system.batch.spread_rows(self.name, x[..., None])

        sin, cos = laid_out(series.sin), laid_out(series.cos)
        return replace(self, orders=series.orders, sin=sin, cos=cos)

    @property
    def is_series(self) -> bool:
        """Whether it can be lowered to rows."""
        return self.sin is not None

    def harmonic(self, order: int) -> Series:
        """Give the response with which a sum of z^order adds this harmonic of θ_m − θ_n."""
        is_sine = self.function is torch.sin
        own = slice(order, order + 1)
        return Series(order, self.sin[None, own], None if is_sine else -self.cos[None, own])

    def as_signal(self, orders: tuple[int, ...] | None = None) -> Series:
        """Give the real series with its value, or with that of some of its harmonics."""
        first, last = min(orders or self.orders), max(orders or self.orders)
        own = slice(first, last + 1)
        return Series(first, self.cos[None, own], -self.sin[None, own], is_real=True)

    def as_response(self) -> Series:
        """Give the response with which a row adds its value, times a real sum."""
        return replace(self.as_signal().times_i(-1), is_real=False)

    def at(self, x: Tensor, laid_out: Callable[[Tensor], Tensor] = lambda x: x) -> Tensor:
        """Give its value. `laid_out` makes a coefficient `(B, 1, C)` broadcast against x."""
        if self.function is not None:
            return self._called(x)
        return series_at(self, x, laid_out)

    def mean_like(self, x: Tensor, laid_out: Callable[[Tensor], Tensor] = lambda x: x) -> Any:
        """Give its mean over a period, which is what counts for a node that turns freely."""
        return self.mean if self.function is not None else laid_out(self.cos[0].to(x.dtype))

    def at_zero(self, like: Tensor) -> float:
        """Give the largest size of its value at 0."""
        if self.is_series:
            return plain(stand_in(self.cos).sum(0).abs().max())
        return abs(plain(self._called(like.new_zeros(_POINTS // 2, 2))[0, 0]))

    def _called(self, x: Tensor) -> Tensor:
        assert self.function is not None
        value = probing.called(self.name, self.function, x)
        if value.shape != x.shape:
            raise ValueError(
                f"{self.name} must return the shape that it is given, {tuple(x.shape)}, with "
                f"a value for each element; got {tuple(value.shape)}"
            )
        return value.to(x.dtype)

    @torch.no_grad()
    def _measured(self, like: Tensor) -> Self:
        """Check the function on one period, and find its size and slope."""
        angles = _grid(_CHECKS, like)
        value = probing.require_periodic(self.name, "its argument", self._called, angles)
        value = stand_in(value).flatten()
        # A jump counts as steep, and not as infinite.
        change = (value - value.roll(_CHECKS // _POINTS)).abs().max()
        size, slope = plain(value.abs().max()), plain(change) * _POINTS / math.tau
        shape = Shape(size, slope, slope / size if size else 1)
        return replace(self, shape=shape, mean=plain(value.mean()))

    def _expanded(self, like: Tensor) -> FourierSeries | None:
        """Give a short series that equals the function to the precision in use, if there is one.

        A harmonic that is 0 now may still have a gradient, as in b·sin(2θ) at b = 0. So the series
        also keeps those that the function has when its parameters are moved a little.
        """
        with own_precision():
            coefficients = self._coefficients(like)
            with torch.no_grad():
                needed = self._needed_orders(coefficients, like)
                if needed is not None and coefficients.requires_grad:
                    with _Nudged() as nudged:
                        others = self._needed_orders(self._coefficients(like), like)
                    needed = needed | others if nudged.values and others is not None else None
        if needed is None:
            return None
        orders = tuple(sorted(needed)) or (1,)
        own = coefficients[: orders[-1] + 1]
        return FourierSeries(orders, -2 * own.imag, torch.cat([own.real[:1], 2 * own.real[1:]]))

    def _coefficients(self, like: Tensor) -> Tensor:
        """Give those of e^(ipθ), for each p from 0."""
        value = self._called(_grid(_POINTS, like)).double().flatten()
        return torch.fft.rfft(value, norm="forward")[: _MOST_HARMONICS + 1] * _shifts(like).conj()

    def _needed_orders(self, coefficients: Tensor, like: Tensor) -> set[int] | None:
        """Drop the harmonics that are only rounding, and compare the rest on a finer grid."""
        value = self._called(_grid(_CHECKS, like)).double().flatten()
        rounding = torch.finfo(like.dtype).eps * (self.shape.slope + value.abs().max())
        is_kept = 2 * coefficients.abs() > rounding
        series = torch.fft.irfft(coefficients * is_kept * _shifts(like), _CHECKS, norm="forward")
        is_close = bool((series - value).abs().max() <= _ROUNDINGS * rounding)
        return set(is_kept.nonzero()[:, 0].tolist()) if is_close else None


def series_at(
    series: FourierSeries | Periodic, x: Tensor, laid_out: Callable[[Tensor], Tensor]
) -> Tensor:
    """Give the value of a series. `laid_out` makes a coefficient broadcast against x."""
    total = torch.zeros_like(x)
    for order in series.orders:
        of_sin, of_cos = (laid_out(part[order].to(x)) for part in (series.sin, series.cos))
        total = total + of_sin * (order * x).sin() + of_cos * (order * x).cos()
    return total


def _grid(count: int, like: Tensor) -> Tensor:
    """Give equally spaced angles from `_FIRST_ANGLE` on, `(count / 2, 2)`."""
    places = torch.arange(count, dtype=torch.float64, device=like.device).view(-1, 2)
    return wrapped(_FIRST_ANGLE + places * (math.tau / count)).to(like.dtype)


def _shifts(like: Tensor) -> Tensor:
    orders = torch.arange(_MOST_HARMONICS + 1, dtype=torch.float64, device=like.device)
    return torch.exp(1j * _FIRST_ANGLE * orders)


class _Nudged(TorchFunctionMode):
    """Shows a function other values of every tensor in it that requires a gradient."""

    def __init__(self) -> None:
        super().__init__()
        self.values: dict[Tensor, Tensor] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map(self._moved, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _moved(self, x: Any) -> Any:
        if not isinstance(x, Tensor) or not x.requires_grad:
            return x
        if x not in self.values:
            steps = probing.drawn(x.flatten().real, lambda rng, shape: rng.uniform(0.5, 1, shape))
            self.values[x] = x.detach() + _NUDGE * (1 + x.detach().abs()) * steps.view(x.shape)
        return self.values[x]
