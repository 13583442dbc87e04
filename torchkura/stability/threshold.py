"""The critical coupling, at which the incoherent state loses its stability."""

import math

import torch
from torch import Tensor

from torchkura.assumptions import (
    over_eigenvalue,
    warn_if_lagged_and_directed,
    warn_if_signed,
)
from torchkura.base.arguments import Array, Scalar, as_scalar, double, needs_gradient, plain
from torchkura.base.errors import ConvergenceError, warn
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.frequencies.marginal import marginal_coupling
from torchkura.model.delay import DELAYS
from torchkura.model.inertia import INERTIA
from torchkura.model.lag import EDGE_LAGS, LAG
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.network import Network, as_network, matrix_of, per_network
from torchkura.spectral import checked_leading
from torchkura.stability.delayed_modes import Modes
from torchkura.stability.response import Response

COVERS = (NOISE, LAG, EDGE_LAGS, DELAYS, INERTIA)
"""The parts of the model that the threshold allows for."""

_SAME = 1e-6  # the relative gap within which two thresholds are those of one mode
_UNSEEN = 0.1  # the r of a mode's own pattern, below which it leaves the order parameter alone

UNSEEN_MODE = (
    "the first mode to turn unstable is one that r does not see, as its phases cancel over the "
    "network: k_c is where that pattern begins to grow, and r need not rise there"
)


@solver
def critical_coupling(
    net: Network,
    g: FrequencyDistribution,
    *,
    noise: Scalar = 0.0,
    lag: Array = 0.0,
    delay: Array = 0.0,
    inertia: Scalar = 0.0,
) -> Tensor:
    """Give k_c = k0/λ, `()` or `(R,)`.

    In general it is the least k at which 1 = (kμ/2)·⟨1/(s + noise − iω)⟩ has a root on the
    imaginary axis, for any eigenvalue μ of A[n, m]·e^(−s·delay − i·lag). `delay` and `lag` are as
    in `simulate`, and `inertia` changes the average as in `stability.dispersion`. An acyclic
    network has no onset: its k_c is infinite, with a warning. There is also a warning if the phases
    of the first mode cancel in r, as they do for a lag beyond π/2.

    >>> import torchkura as tk
    >>> round(float(critical_coupling(tk.generators.complete(5), tk.Lorentzian(), noise=1)), 9)
    1.0
    """
    noise = as_scalar("noise", noise, sign="non-negative")
    inertia, device = as_scalar("inertia", inertia, sign="non-negative"), as_network(net).device
    given = {"noise": double(noise, device), "inertia": double(inertia, device)}
    return threshold(net, as_distribution(g), Parts.of(net, given | {"lag": lag, "delay": delay}))


def threshold(net: Network, g: FrequencyDistribution, parts: Parts) -> Tensor:
    """Do what `critical_coupling` does, for parts that are already checked."""
    if (lag := parts["lag"]).ndim and not needs_gradient(lag) and bool((lag == lag[0]).all()):
        parts = parts.with_values(lag=lag[0])
    repels = math.cos(plain(parts.common_lag)) < 1e-12
    if parts.beyond([NOISE, LAG]) or repels:
        k_c, unseen = _over_all_modes(net, g, parts)
        if bool(k_c.isinf().any()):
            warn(
                "no mode of this network ever turns unstable, so there is no onset: the critical "
                "coupling is infinite"
            )
        _warn_if_unseen(unseen)
        return k_c

    warn_if_signed(net)
    eigenvalue, lag = per_network(net, checked_leading(net).value[:, 0, 0]), parts.common_lag
    k0 = marginal_coupling(g, parts["noise"], lag)
    k_c = over_eigenvalue(k0, eigenvalue, "this network is acyclic (λ = 0)")
    if not (plain(lag) and net.directed and plain(k0)):
        return k_c
    try:  # a lag can favour a complex eigenvalue over λ
        first, unseen = _over_all_modes(net, g, parts)
    except ConvergenceError:
        warn_if_lagged_and_directed(net, plain(lag))
        return k_c
    _warn_if_unseen(unseen)
    return first.where(first < (1 - _SAME) * k_c, k_c)


def _over_all_modes(net: Network, g: FrequencyDistribution, parts: Parts) -> tuple[Tensor, bool]:
    """Give the first crossing, and whether r does not see its mode in some network."""
    from torchkura.stability.crossing import first_crossing  # SciPy's optimizers load slowly

    found, response = [], Response(g, parts["noise"], parts["inertia"])
    for index in range(net.realizations or 1):
        own = parts.of_networks(net, [index])
        modes = Modes(matrix_of(net).block(index), own["delay"], own["lag"])
        found.append(first_crossing(modes, response))
    k_c = per_network(net, torch.stack([crossing.coupling for crossing in found]))
    return k_c, any(crossing.coherence < _UNSEEN for crossing in found)


def _warn_if_unseen(unseen: bool) -> None:
    if unseen:
        warn(UNSEEN_MODE)
