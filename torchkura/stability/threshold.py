"""The critical coupling, at which the incoherent state loses its stability."""

import math

import torch
from torch import Tensor

from torchkura.assumptions import (
    is_regular,
    over_eigenvalue,
    warn_if_lagged_and_directed,
    warn_if_signed,
)
from torchkura.base.arguments import Scalar, as_scalar, double, needs_gradient, plain
from torchkura.base.errors import ConvergenceError, warn
from torchkura.frequencies import FrequencyDistribution, Identical
from torchkura.linalg.roots import falling_root
from torchkura.network import Network, per_network
from torchkura.spectral import checked_leading


def critical_coupling(
    net: Network, g: FrequencyDistribution, *, noise: Scalar = 0.0, lag: Scalar = 0.0
) -> Tensor:
    """Give k_c = k0/λ, `()` or `(R,)`.

    With noise D or a lag it is the k at which 1 = (kλ/2)·e^(−i·lag)·⟨1/(s + D − iω)⟩ has a root
    on the imaginary axis. An acyclic network has no onset: its k_c is infinite, with a warning.

    >>> import torchkura as tk
    >>> round(float(critical_coupling(tk.generators.complete(5), tk.Lorentzian(), noise=1)), 9)
    1.0
    """
    noise, lag = as_scalar("noise", noise, sign="non-negative"), as_scalar("lag", lag)
    warn_if_signed(net)
    is_regular(g)
    eigenvalue = per_network(net, checked_leading(net).value[:, 0, 0])
    if math.cos(plain(lag)) < 1e-12:
        warn(f"with a lag of {plain(lag):g} the coupling does not attract, so there is no onset")
        return torch.full_like(eigenvalue, torch.inf)
    warn_if_lagged_and_directed(net, plain(lag))
    if plain(noise) or plain(lag) or needs_gradient(noise, lag):
        k0 = _marginal_coupling(g, double(noise, net.device), double(lag, net.device))
    else:
        k0 = double(g.k0, net.device)
    return over_eigenvalue(k0, eigenvalue, "this network is acyclic (λ = 0)")


def _marginal_coupling(g: FrequencyDistribution, noise: Tensor, lag: Tensor) -> Tensor:
    """Give k·λ at the frequency ν where e^(−i·lag)·⟨1/(D + iν − iω)⟩ is real and positive."""
    if isinstance(g, Identical):
        return 2 * noise / lag.cos()
    scale = plain(g.width) + plain(noise)

    def response(nu: Tensor) -> Tensor:
        return g._resolvent(torch.complex(noise, scale * nu))

    def mismatch(nu: Tensor) -> Tensor:
        return response(nu).angle() - torch.atan2(lag.sin(), lag.cos())

    with torch.no_grad():
        far = torch.full_like(noise, 1e13)
        nu, _ = falling_root(mismatch, -far, far)
        slope = (mismatch(nu + 1e-6) - mismatch(nu - 1e-6)) / 2e-6
        if not (miss := abs(float(mismatch(nu)))) < 1e-7:
            raise ConvergenceError(
                f"the marginal frequency was not found (residual {miss:.1e})", miss
            )
    change = mismatch(nu)
    return 2 / response(nu - (change - change.detach()) / slope).abs()
