"""A coupling function that is a Fourier series. Each harmonic costs as much as the sine does."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, needs_gradient, plain
from torchkura.base.transforms import outside, stand_in, transforming
from torchkura.model.built_in import BuiltIn
from torchkura.model.coupling import (
    SINE,
    Coupling,
    EdgeCoupling,
    Shape,
    add_pull,
    neighbour_sums,
    warn_if_loops_would_act,
)
from torchkura.model.delay import DELAYS
from torchkura.model.lag import EDGE_LAGS, lag_of
from torchkura.model.plasticity import PLASTICITY
from torchkura.model.rates import Rates
from torchkura.model.system import Stage, System, is_present
from torchkura.network import Network

HARMONICS = "harmonics"

_FOLLOWED = 0.05  # of the slope of H: the steps follow the beats of each harmonic that has as much


class Harmonics(BuiltIn):
    """The coupling function H(φ) = constant + Σ_p [sin[p − 1]·sin(pφ) + cos[p − 1]·cos(pφ)].

    Pass it as `coupling=`. φ is θ_m − θ_n − lag, so a lag shifts harmonic p by p·lag.

    Args:
        sin: The coefficients of sin φ, sin 2φ and so on, `(P,)`.
        cos: Those of cos φ, cos 2φ and so on. The two lists may differ in length.
        constant: One number. It adds k·constant·d_n to the frequency of node n.

    Gradients reach any of them that is a tensor, and a layer owns a `Parameter`.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> tk.Harmonics(sin=[1, 0.5])(torch.tensor(torch.pi / 4)).round(decimals=4)
        tensor(1.2071)
    """

    keyword, arguments = "coupling", ("sin", "cos", "constant")

    sin: Tensor
    cos: Tensor
    constant: Tensor

    def __init__(self, sin: Array = (), cos: Array = (), constant: Array = 0.0) -> None:
        super().__init__()
        for name, value in (("sin", sin), ("cos", cos), ("constant", constant)):
            if not isinstance(value, Tensor):
                value = as_real(f"the {name} of Harmonics", () if value is None else value)
            self.hold(name, value)
        self.part(None)

    def forward(self, difference: Tensor) -> Tensor:
        """Give the coupling function H.

        Args:
            difference: Differences of two phases in radians, in any shape.

        Returns:
            H at each of them.
        """
        series = self.part(None)
        return _series(difference, series.orders, series.coefficients, series.constant)

    def part(self, net: Network | None) -> "FourierSeries":
        sin, cos, constant = (
            as_real(f"the {name} of Harmonics", x).double() for name, x in self.values.items()
        )
        if sin.ndim != 1 or cos.ndim != 1 or constant.ndim:
            raise ValueError(
                "Harmonics takes lists as sin and cos, such as sin=[1, 0.5], and one number as "
                f"constant; got the shapes {', '.join(str(tuple(x.shape)) for x in (sin, cos))} "
                f"and {tuple(constant.shape)}"
            )
        if not (count := max(len(sin), len(cos))):
            raise ValueError("Harmonics needs a coefficient, such as sin=[1]")
        device = next((x.device for x in (sin, cos) if x.device.type != "cpu"), constant.device)
        padded = [torch.nn.functional.pad(x, (0, count - len(x))).to(device) for x in (sin, cos)]
        # A harmonic that is 0 is left out, unless its gradient is wanted.
        is_kept = transforming() or needs_gradient(sin, cos)
        both = torch.stack(padded, 1)
        orders = tuple(p + 1 for p in range(count) if is_kept or bool(both[p].any())) or (1,)
        chosen = torch.stack([both[p - 1] for p in orders])
        return FourierSeries(self, orders, chosen, constant.to(device))


@dataclass(frozen=True, eq=False)
class FourierSeries(Coupling):
    """Harmonic p pulls as a sine of p·θ does, with a strength and a lag of its own."""

    per_run = differentiable = ("k_cos", "k_sin", "offset")
    adds_rate = True

    given: Harmonics
    orders: tuple[int, ...]
    coefficients: Tensor
    """Of the sine and the cosine of each of those harmonics, `(H, 2)`."""
    constant: Tensor
    k_cos: Any = None
    k_sin: Any = None
    """`(H, B, 1, C)`, as `Sine` has them."""
    offset: Tensor | None = None
    """k·constant·d_n, `(B, N, C)`."""
    shape: Shape = SINE

    @property
    def name(self) -> str:
        return HARMONICS

    @property
    def arguments(self) -> dict[str, Any]:
        return {"coupling": self.given}

    def spread(self, system: System) -> Coupling:
        shape, dtype = self._shape(), system.omega.dtype
        warn_if_loops_would_act(
            system, plain(self.constant + self.coefficients[:, 1].sum()), shape.size
        )
        if {DELAYS, EDGE_LAGS, PLASTICITY} & {*system.names}:
            numbers = self.coefficients.to(dtype), self.constant.to(dtype)
            return _EdgeSeries(None, None, None, shape, self.orders, *numbers).spread(system)

        lag = lag_of(system)
        lag = torch.zeros_like(system.k) if lag is None else lag.expand_as(system.k)
        shifts = torch.stack([order * lag for order in self.orders])
        of_sin, of_cos = self.coefficients[..., None, None, None].unbind(1)
        k_cos = system.k * (of_sin * shifts.cos() + of_cos * shifts.sin())
        k_sin = system.k * (of_sin * shifts.sin() - of_cos * shifts.cos())
        offset = None
        if transforming() or is_present(self.constant):
            offset = (system.k * self.constant * system.matrix.row_sums()).to(dtype)
        return replace(
            self, k_cos=k_cos.to(dtype), k_sin=k_sin.to(dtype), offset=offset, shape=shape
        )

    def _shape(self) -> Shape:
        values, mean = stand_in(self.coefficients), plain(self.constant)
        with outside():
            sizes = values.norm(dim=1).tolist()
        slopes = {order: order * size for order, size in zip(self.orders, sizes, strict=True)}
        slope = sum(slopes.values())
        sharpest = max((p for p, x in slopes.items() if x > _FOLLOWED * slope), default=1)
        return Shape(sum(sizes) + abs(mean), slope, mean, sharpest)

    def add_rate(self, system: System, theta: Tensor, stage: Stage, rate: Tensor) -> Tensor:
        k_cos, k_sin = stage.ramped(self.k_cos), stage.ramped(self.k_sin)
        for place, order in enumerate(self.orders):
            own = system.sin_and_cos(order * theta)
            rate = add_pull(rate, k_cos[place], k_sin[place], neighbour_sums(system, *own), own)
        return rate if self.offset is None else rate + stage.ramped(self.offset)

    def stiffness(self, system: System) -> float:
        return self.shape.stiffness(system)

    def adjust(self, rates: Rates, system: System, probe: bool) -> Rates:
        return self.shape.adjust(rates)


@dataclass(frozen=True, eq=False)
class _EdgeSeries(EdgeCoupling):
    """The same function, where each edge has a phase, a lag or a weight of its own."""

    differentiable = (*EdgeCoupling.differentiable, "coefficients", "constant")

    orders: tuple[int, ...] = ()
    coefficients: Any = None
    constant: Any = None

    def _value(self, system: System, difference: Tensor) -> Tensor:
        return _series(difference, self.orders, self.coefficients, self.constant)


def _series(x: Tensor, orders: tuple[int, ...], coefficients: Tensor, constant: Tensor) -> Tensor:
    total = constant.to(x)
    for order, (of_sin, of_cos) in zip(orders, coefficients.to(x), strict=True):
        total = total + of_sin * (order * x).sin() + of_cos * (order * x).cos()
    return total
