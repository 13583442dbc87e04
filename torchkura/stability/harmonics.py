"""Each harmonic of the coupling turns incoherence unstable by itself, as a sine would.

For H = |c|·sin(pφ + β), the equation 1 = (kμ·p·|c|/2)·e^(i(β − p·lag))·⟨1/(s + p²·noise − ipω)⟩ is
that of the sine for s/p, with the coupling k·|c|, the lag p·lag − β, and p times the noise, the
delays and the inertia.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchkura.base.arguments import as_integer, plain
from torchkura.base.errors import warn
from torchkura.model.harmonics import Harmonics
from torchkura.model.parts import Parts
from torchkura.network import Network

_EQUAL_DEGREES = 1e-9


class Harmonic(NamedTuple):
    """One harmonic, as the sine that it is equivalent to."""

    order: int
    size: Tensor
    """|c|."""
    arguments: dict[str, Tensor]
    """The noise, lag, delay and inertia of that sine."""


def as_series(coupling: Any, harmonic: int | None) -> Harmonics | None:
    """Check the coupling of a theory. None stands for the sine."""
    if coupling is torch.sin and harmonic in (None, 1):
        return None
    if coupling is torch.sin:
        return Harmonics(sin=[1])
    if not isinstance(coupling, Harmonics):
        raise TypeError(
            f"the theory covers the sine and Harmonics as the coupling, got {coupling!r:.60}; give "
            "the Fourier coefficients of your function to Harmonics"
        )
    return coupling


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
            scaled = {name: order * parts[name] for name in ("noise", "lag", "delay", "inertia")}
            scaled["lag"] = scaled["lag"] - torch.atan2(of_cos, of_sin)
            found.append(Harmonic(order, torch.hypot(of_sin, of_cos), scaled))
    if not found:
        which = "every harmonic" if wanted is None else f"harmonic {wanted}"
        raise ValueError(f"{which} of this coupling is 0, so it can never set in")

    if plain(series.cos[0]):
        degree = net.degree.detach()
        are_equal = bool((degree.std(-1) <= _EQUAL_DEGREES * degree.abs().mean(-1)).all())
        if not are_equal or bool(parts["delay"].any()):
            warn(
                "the theory leaves out the constant of the coupling, which adds k·constant·d_n to "
                "each frequency; that moves the onset where degrees differ, or edges have delays"
            )
    return found


def say_which_is_first(orders: Iterable[int], verb: str) -> None:
    """Warn where a harmonic other than the first one decides, since r would not show it."""
    if higher := sorted(set(orders) - {1}):
        warn(
            f"harmonic {' or '.join(map(str, higher))} {verb}, and r does not see it; "
            f"simulate(..., harmonics={higher}) gives the order parameter that does"
        )
