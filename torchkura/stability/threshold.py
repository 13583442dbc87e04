"""The critical coupling, at which the incoherent state loses its stability."""

import math

import torch
from torch import Tensor

from torchkura.assumptions import (
    over_eigenvalue,
    warn_if_lagged_and_directed,
    warn_if_signed,
)
from torchkura.base.arguments import Scalar, as_scalar, double, plain
from torchkura.base.errors import warn
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.frequencies.marginal import marginal_coupling
from torchkura.network import Network, per_network
from torchkura.spectral import checked_leading


@solver
def critical_coupling(
    net: Network, g: FrequencyDistribution, *, noise: Scalar = 0.0, lag: Scalar = 0.0
) -> Tensor:
    """Give k_c = k0/λ, `()` or `(R,)`.

    With noise D, a lag, or a g that is not symmetric and unimodal, it is the least k at which
    1 = (kλ/2)·e^(−i·lag)·⟨1/(s + D − iω)⟩ has a root on the imaginary axis. An acyclic network
    has no onset: its k_c is infinite, with a warning.

    >>> import torchkura as tk
    >>> round(float(critical_coupling(tk.generators.complete(5), tk.Lorentzian(), noise=1)), 9)
    1.0
    """
    noise, lag = as_scalar("noise", noise, sign="non-negative"), as_scalar("lag", lag)
    warn_if_signed(net)
    g = as_distribution(g)
    eigenvalue = per_network(net, checked_leading(net).value[:, 0, 0])
    if math.cos(plain(lag)) < 1e-12:
        warn(f"with a lag of {plain(lag):g} the coupling does not attract, so there is no onset")
        return torch.full_like(eigenvalue, torch.inf)
    warn_if_lagged_and_directed(net, plain(lag))
    k0 = marginal_coupling(g, double(noise, net.device), double(lag, net.device))
    return over_eigenvalue(k0, eigenvalue, "this network is acyclic (λ = 0)")
