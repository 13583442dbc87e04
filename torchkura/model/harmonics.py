"""A periodic function that is given by its Fourier coefficients."""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real, needs_gradient
from torchkura.base.transforms import transforming
from torchkura.model.built_in import BuiltIn
from torchkura.model.periodic import FourierSeries, Function, series_at


class Harmonics(BuiltIn):
    """The periodic function H(φ) = constant + Σ_p [sin[p − 1]·sin(pφ) + cos[p − 1]·cos(pφ)].

    Pass it as `coupling=`, or to `PulseCoupling`, `NodeTerm` or `Edges`. As a coupling, φ is
    θ_m − θ_n − lag, so a lag shifts harmonic p by p·lag. Each harmonic costs as much as the sine.

    Args:
        sin: The coefficients of sin φ, sin 2φ and so on: `(P,)`, or `(R, P)` with a function for
            each realization, or for each sample of a layer.
        cos: Those of cos φ, cos 2φ and so on. The two lists may differ in length.
        constant: One number, or `(R,)`. As a coupling, it adds k·constant·d_n to ω_n.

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
        self.series()

    def forward(self, difference: Tensor) -> Tensor:
        """Give the function H.

        Args:
            difference: Angles in radians, in any shape. With a function for each realization, the
                first axis is that of the realizations.

        Returns:
            H at each of them.
        """
        series = self.series()
        shape = (-1, *(1,) * (difference.ndim - 1)) if series.sin.ndim > 1 else ()
        return series_at(series, difference, lambda coefficient: coefficient.view(shape))

    def series(self) -> FourierSeries:
        """Check its present values, and give them with the constant as the harmonic 0."""
        sin, cos, constant = (
            as_real(f"the {name} of Harmonics", x).double() for name, x in self.values.items()
        )
        constant = constant.squeeze(-1) if constant.ndim == 2 else constant
        leading = {sin.shape[:-1], cos.shape[:-1], constant.shape} - {()}
        if not sin.ndim or not cos.ndim or len(leading) > 1 or any(len(x) > 1 for x in leading):
            raise ValueError(
                "Harmonics takes lists as sin and cos, such as sin=[1, 0.5], and one number as "
                "constant, or R of each; got the shapes "
                f"{tuple(sin.shape)}, {tuple(cos.shape)} and {tuple(constant.shape)}"
            )
        if not (count := max(sin.shape[-1], cos.shape[-1])):
            raise ValueError("Harmonics needs a coefficient, such as sin=[1]")
        device = next((x.device for x in (sin, cos) if x.device.type != "cpu"), constant.device)

        def by_order(x: Tensor, first: int) -> Tensor:
            padded = torch.nn.functional.pad(x.to(device), (first, count + 1 - first - x.shape[-1]))
            return padded.expand(*max(leading, default=()), -1).movedim(-1, 0)

        # A harmonic that is 0 is left out, unless its gradient is wanted.
        is_wanted = [needs_gradient(constant), *[needs_gradient(sin, cos)] * count]
        sin, cos = by_order(sin, 1), by_order(cos, 1) + by_order(constant[..., None], 0)
        if transforming():
            return FourierSeries(tuple(range(count + 1)), sin, cos)
        is_there = ((sin != 0) | (cos != 0)).view(count + 1, -1).any(1).tolist()
        orders = tuple(p for p in range(count + 1) if is_wanted[p] or is_there[p])
        return FourierSeries(orders or (1,), sin, cos)


def as_function(name: str, given: Any) -> Function:
    """Check a periodic function of one angle. `Harmonics` gives its coefficients."""
    if isinstance(given, Harmonics):
        return given.series()
    if not callable(given) or isinstance(given, BuiltIn):
        raise TypeError(
            f"{name} must be Harmonics, or a function or module of one angle; got {given!r:.60}"
        )
    return given


def axes_of_functions(n: int, **functions: Function | None) -> dict[str, Tensor]:
    """Give a value for each node, as `Part.axes` does, for each series with realizations."""
    series = {name: x for name, x in functions.items() if isinstance(x, FourierSeries)}
    return {name: x.sin[0, :, None].expand(-1, n) for name, x in series.items() if x.sin.ndim > 1}
