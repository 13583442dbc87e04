"""Each harmonic of the coupling turns incoherence unstable by itself, as a sine would.

For H = |c|·sin(pφ + β), the equation 1 = (kμ·p·|c|/2)·e^(i(β − p·lag))·⟨1/(s + p²·noise − ipω)⟩ is
that of the sine for s/p, with the coupling k·|c|, the lag p·lag − β, and p times the noise, the
delays and the inertia.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import as_integer, as_scalar, double, plain
from torchkura.base.errors import warn
from torchkura.model.dynamics import Dynamics
from torchkura.model.harmonics import Harmonics
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network

LINEAR = ("noise", "lag", "inertia", "velocity0", "coupling")
"""The fields that the dispersion relation covers. No growth rate depends on the start."""

_EQUAL_DEGREES = 1e-9


class Harmonic(NamedTuple):
    """One harmonic, as the sine that it is equivalent to."""

    order: int
    size: Tensor
    """|c|."""
    dynamics: Dynamics
    """The noise, lag, delay and inertia of that sine."""


def linear_parts(net: Network, dynamics: Dynamics, harmonic: int | None) -> Parts:
    """Check a model for the theory of small disturbances, in which all the nodes are alike."""
    coupling = dynamics.coupling
    if coupling is torch.sin and harmonic not in (None, 1):
        coupling = Harmonics(sin=[1])
    if coupling is not torch.sin and not isinstance(coupling, Harmonics):
        raise TypeError(
            f"the theory covers the sine and Harmonics as the coupling, got {coupling!r:.60}; give "
            "the Fourier coefficients of your function to Harmonics"
        )
    noise, inertia = (
        double(
            as_scalar(name, getattr(dynamics, name), sign="non-negative"), as_network(net).device
        )
        for name in ("noise", "inertia")
    )
    return Parts.of(net, dynamics.replace(coupling=coupling, noise=noise, inertia=inertia))


def harmonics_of(net: Network, parts: Parts, wanted: int | None) -> list[Harmonic]:
    """Give the harmonics of the parts' coupling that are not 0, or only the `wanted` one."""
    series = parts.series
    assert series is not None
    if series.sin.ndim > 1:
        raise ValueError(
            "the theory takes one Harmonics for all realizations, and not one for each"
        )
    wanted = None if wanted is None else as_integer("harmonic", wanted, 1)
    found = []
    for order in filter(None, series.orders):
        of_sin, of_cos = series.sin[order], series.cos[order]
        if wanted in (None, order) and (plain(of_sin) or plain(of_cos)):
            scaled: dict[str, Any] = {
                name: order * parts[name] for name in ("noise", "lag", "delay", "inertia")
            }
            scaled["lag"] = scaled["lag"] - torch.atan2(of_cos, of_sin)
            found.append(Harmonic(order, torch.hypot(of_sin, of_cos), Dynamics(**scaled)))
    if not found:
        which = "every harmonic" if wanted is None else f"harmonic {wanted}"
        raise ValueError(f"{which} of this coupling is 0, so it can never set in")

    if plain(series.cos[0]):
        degree = net.degree.detach()
        are_equal = bool((degree.std(-1) <= _EQUAL_DEGREES * degree.abs().mean(-1)).all())
        if not are_equal or bool(parts["delay"].any()):
            warn(
                "constant_left_out",
                "the theory leaves out the constant of the coupling, which adds k·constant·d_n to "
                "each frequency; that moves the onset where degrees differ, or edges have delays",
            )
    return found


def say_which_is_first(orders: Iterable[int], verb: str) -> None:
    """Warn where a harmonic other than the first one decides, since r would not show it."""
    if higher := sorted(set(orders) - {1}):
        warn(
            "higher_harmonic_first",
            f"harmonic {' or '.join(map(str, higher))} {verb}, and r does not see it; "
            f"simulate(..., harmonics={higher}) gives the order parameter that does",
        )
