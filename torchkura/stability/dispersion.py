"""The growth rate of the incoherent state in the limit of large degrees."""

import math
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array, Scalar, as_scalar, double, needs_gradient, plain
from torchkura.base.errors import collecting, pass_on, warn
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.implicit import first_order
from torchkura.model.assumptions import is_regular, warn_if_lagged_and_directed, warn_if_signed
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    require_only,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, batch_of
from torchkura.spectral import checked_leading
from torchkura.stability.harmonics import LINEAR, harmonics_of, linear_parts, say_which_is_first
from torchkura.stability.response import Response
from torchkura.stability.threshold import threshold

_PATH_STEPS, _NEWTON_STEPS = 12, 60


@takes_keywords("noise", "lag", "inertia", "coupling")
@solver
def dispersion(
    net: Network,
    g: FrequencyDistribution,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    harmonic: int | None = None,
    **keywords: Any,
) -> Tensor:
    """Give the rate s at which a small perturbation of incoherence grows, at large degrees.

        1 = (kλ/2)·e^(−i·lag)·⟨1/(s + noise − iω)⟩

    Below the onset, s is the root of the causal continuation, which describes Landau damping. With
    the inertia m and no noise, the average is of 1/(x·(1 + m·x)), for x = s − iω.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        g: The distribution of the natural frequencies, such as `Gaussian()`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        harmonic: With `Harmonics`, the harmonic whose root is wanted. By default you get the root
            with the largest real part, with a warning if it grows and is not the first harmonic's.
        dynamics: The rest of the model, as a `Dynamics`. The noise, the lag and the inertia must be
            one number each, and the coupling must be the sine or `Harmonics`.
        **keywords: Shorthand for its fields: `noise`, `lag`, `inertia` and `coupling`.

    Returns:
        s, `(R, K)`. It is real for a symmetric g with one peak at 0 and no lag, and complex
        otherwise. Where there is no root it is NaN, with a warning.

    Example:
        >>> import torchkura as tk
        >>> tk.stability.dispersion(tk.generators.complete(5), tk.Lorentzian(), [0.25, 1.0])
        tensor([-0.5000,  1.0000], dtype=torch.float64)
    """
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, LINEAR, "dispersion")
    lag = double(as_scalar("lag", dynamics.lag), as_network(net).device)
    parts = linear_parts(net, dynamics.replace(lag=lag), harmonic)
    if parts.series is not None:
        return _of_harmonics(net, g, k, parts, harmonic)
    if math.cos(plain(lag)) < 0:
        warn(
            "repelling_lag",
            "s is the root of the leading eigenvalue's mode, but with a lag beyond π/2 others grow "
            "first; critical_coupling covers them all",
        )
    return _of_the_sine(net, g, k, parts["noise"], lag, parts["inertia"])


def _of_harmonics(
    net: Network, g: FrequencyDistribution, k: Array, parts: Parts, wanted: int | None
) -> Tensor:
    """Give the fastest of the harmonics' roots."""
    batch, harmonics = batch_of(net, k), harmonics_of(net, parts, wanted)
    constant = 0.0 if parts.series is None else parts.series.cos[0]
    k, roots = batch.given_k.double(), []
    with collecting() as warned:
        for order, size, own in harmonics:
            root = _of_the_sine(net, g, k * size, own.noise, own.lag, own.inertia)
            if plain(constant):  # which only turns the pattern
                root = root + 1j * constant * batch.per_run(batch.k * checked_leading(net).value)
            roots.append(order * root)
    for order, _, own in harmonics:
        if math.cos(plain(own.lag)) < 0:
            with collecting():
                k_c = threshold(net, g, parts, order)[0]
            if bool((k.max() > k_c).any()):
                warn(
                    "repelling_harmonic",
                    f"harmonic {order} repels, and makes a mode other than that of λ grow at some "
                    "of these couplings; s is not that mode's root",
                )

    stacked = torch.stack(roots)
    rate, first = stacked.real.nan_to_num(-math.inf).max(0)
    s = stacked.gather(0, first[None])[0]
    s = s.where((rate > 0) | ~stacked.isnan().any(0), math.nan)  # a missing root may be the slowest
    pass_on(note for note in warned if note.code != "no_root" or bool(s.isnan().any()))
    if wanted is None:
        say_which_is_first((harmonics[i].order for i in first[rate > 0].tolist()), "grows fastest")
    return s


def _of_the_sine(
    net: Network, g: FrequencyDistribution, k: Array, noise: Scalar, lag: Scalar, inertia: Scalar
) -> Tensor:
    batch, device = batch_of(net, k), net.device
    warn_if_signed(net)
    warn_if_lagged_and_directed(net, plain(lag) or plain(inertia))
    regular = is_regular(g)
    response = Response(g, double(noise, device), double(inertia, device))
    gain = batch.k * checked_leading(net).value / 2 * torch.exp(-1j * double(lag, device))
    with torch.no_grad():
        root, slope, found = _follow_root(response, gain, nudge=0.0 if regular else 1e-3)
    if not bool(found.all()):
        cause = (
            "its continuation has none there"
            if response.leftmost == -math.inf
            else "it has no known continuation"
        )
        warn(
            "no_root",
            f"the dispersion relation has no root for {int((~found).sum())} of the couplings, "
            f"below onset: for {g} {cause}. s is NaN at those",
        )
    if needs_gradient(gain, g.width, response.rates, response.shares):
        root = first_order(root, (gain - 1 / response(root)) / slope * found)
    s = root + 1j * double(g.mean, device)
    s = torch.where(found, s, complex(math.nan, math.nan))
    return batch.per_run(s.real if regular and not plain(lag) and not plain(g.mean) else s)


def _follow_root(response: Response, gain: Tensor, nudge: float) -> tuple[Tensor, Tensor, Tensor]:
    """Solve 1/response(z) = gain, from strong coupling down to the given one.

    Gives z, the slope of the left side there, and where a root was found.
    """
    width, noise, m = (plain(x) for x in (response.g.width, response.noise, response.inertia))
    blur = min(noise, math.sqrt(noise / m)) if m else 0  # without inertia, noise only shifts z
    shift = 0 if m else noise

    def scale_at(z: Tensor) -> Tensor:
        return width + (z + shift).abs()

    size, fast = gain.abs(), 10 * (width + blur)
    direction = torch.where(gain.real > 0, gain.sgn(), 1)
    strong = size.clamp(min=fast * (1 + m * fast))
    z = 2 * direction * strong / (1 + (1 + 4 * m * direction * strong).sqrt())  # as for equal ω
    z, steps = z - shift, _PATH_STEPS + math.ceil(math.log2(1 + m * fast))
    for share in range(steps - 1, -1, -1):
        target = gain + direction * (strong - size) * (2.0**share - 1) / 2**steps
        z = z + 1j * nudge * width  # lets the root leave the real axis, as it may for two peaks
        for _ in range(3 if share else _NEWTON_STEPS):
            h = 1e-5j * scale_at(z)
            here, above, below = 1 / response(torch.stack([z, z + h, z - h]))
            slope = (above - below) / (2 * h)
            here = here.nan_to_num(0)  # a pole of the average, as a Lorentzian has at k = 0
            usable = slope.isfinite() & (slope.abs() > 1e-200)
            step = torch.where(usable, (target - here) / slope, 0)
            z = z + step / (2 * step.abs() / scale_at(z)).clamp(min=1)
            z = torch.complex(z.real.clamp(min=response.leftmost), z.imag)
            found = (
                usable
                & (step.abs() <= 1e-10 * scale_at(z))
                & ((target - here).abs() <= 1e-8 * size + 1e-13 * width * slope.abs())
            )
            if bool(found.all()):
                break
    return torch.where(found, z, width), torch.where(found, slope, 1), found
