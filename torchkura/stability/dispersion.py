"""The growth rate of the incoherent state in the limit of large degrees."""

import math

import torch
from torch import Tensor

from torchkura.assumptions import is_regular, warn_if_lagged_and_directed, warn_if_signed
from torchkura.base.arguments import Array, Scalar, as_scalar, double, needs_gradient, plain
from torchkura.base.errors import warn
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.implicit import first_order
from torchkura.network import Network, batch_of
from torchkura.spectral import checked_leading

_PATH_STEPS, _NEWTON_STEPS = 12, 60


@solver
def dispersion(
    net: Network, g: FrequencyDistribution, k: Array, *, noise: Scalar = 0.0, lag: Scalar = 0.0
) -> Tensor:
    """Give the root s of 1 = (kλ/2)·e^(−i·lag)·⟨1/(s + noise − iω)⟩, `(R, K)`.

    It is real for a symmetric, unimodal g with mean 0 and no lag, and complex otherwise. Below
    onset it is the root of the causal continuation (Landau damping). Where there is none, s is
    NaN, with a warning.

    >>> import torchkura as tk
    >>> dispersion(tk.generators.complete(5), tk.Lorentzian(), [0.25, 1.0])
    tensor([-0.5000,  1.0000], dtype=torch.float64)
    """
    batch, device = batch_of(net, k), net.device
    noise, lag = as_scalar("noise", noise, sign="non-negative"), as_scalar("lag", lag)
    warn_if_signed(net)
    warn_if_lagged_and_directed(net, plain(lag))
    regular = is_regular(g)
    gain = batch.k * checked_leading(net).value / 2 * torch.exp(-1j * double(lag, device))
    with torch.no_grad():
        root, slope, found = _follow_root(g, gain, nudge=0.0 if regular else 1e-3)
    if not bool(found.all()):
        cause = (
            "its continuation has none there" if g._continues else "it has no known continuation"
        )
        warn(
            f"the dispersion relation has no root for {int((~found).sum())} of the couplings, "
            f"below onset: for {g} {cause}. s is NaN at those"
        )
    if needs_gradient(gain, g.width):
        root = first_order(root, (gain - 1 / g._resolvent(root)) / slope * found)
    s = root - double(noise, device) + 1j * double(g.mean, device)
    s = torch.where(found, s, complex(math.nan, math.nan))
    return batch.per_run(s.real if regular and not plain(lag) and not plain(g.mean) else s)


def _follow_root(
    g: FrequencyDistribution, gain: Tensor, nudge: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Solve 1/⟨1/(z − iω)⟩ = gain, from the strong coupling where z ≈ gain down to the given one.

    Gives z, the slope of the left side there, and where a root was found.
    """
    width, size = plain(g.width), gain.abs()
    direction = torch.where(gain.real > 0, gain.sgn(), 1)
    strong = size.clamp(min=10 * width)
    z = direction * strong
    for share in range(_PATH_STEPS - 1, -1, -1):
        target = gain + direction * (strong - size) * (2.0**share - 1) / 2**_PATH_STEPS
        z = z + 1j * nudge * width  # lets the root leave the real axis, as it may for two peaks
        for _ in range(3 if share else _NEWTON_STEPS):
            h = 1e-5j * (width + z.abs())
            here, above, below = 1 / g._resolvent(torch.stack([z, z + h, z - h]))
            slope = (above - below) / (2 * h)
            here = here.nan_to_num(0)  # a pole of the average, as a Lorentzian has at k = 0
            usable = slope.isfinite() & (slope.abs() > 1e-200)
            step = torch.where(usable, (target - here) / slope, 0)
            z = z + step / (2 * step.abs() / (width + z.abs())).clamp(min=1)
            if not g._continues:
                z = torch.complex(z.real.clamp(min=0), z.imag)
            found = (
                usable
                & (step.abs() <= 1e-10 * (width + z.abs()))
                & ((target - here).abs() <= 1e-8 * size + 1e-13 * width * slope.abs())
            )
            if bool(found.all()):
                break
    return torch.where(found, z, width), torch.where(found, slope, 1), found
