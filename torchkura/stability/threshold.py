"""The critical coupling, at which the incoherent state loses its stability."""

import math
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient, plain
from torchkura.base.errors import ConvergenceError, collecting, pass_on, warn
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.frequencies.marginal import marginal_coupling
from torchkura.model.assumptions import (
    over_eigenvalue,
    warn_if_lagged_and_directed,
    warn_if_signed,
)
from torchkura.model.coupling import HARMONICS
from torchkura.model.delay import DELAYS
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    require_only,
    takes_keywords,
)
from torchkura.model.inertia import INERTIA
from torchkura.model.lag import EDGE_LAGS, LAG
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.network import Network, matrix_of, per_network
from torchkura.network.workload import sparing_threads
from torchkura.spectral import checked_leading
from torchkura.stability.delayed_modes import Modes
from torchkura.stability.harmonics import LINEAR, harmonics_of, linear_parts, say_which_is_first
from torchkura.stability.response import Response

COVERS = (NOISE, LAG, EDGE_LAGS, DELAYS, INERTIA, HARMONICS)
"""The parts of the model that the threshold allows for."""

_SAME = 1e-6  # the relative gap within which two thresholds are those of one mode
_UNSEEN = 0.1  # the r of a mode's own pattern, below which it leaves the order parameter alone


@takes_keywords("noise", "lag", "delay", "inertia", "coupling")
@solver
@sparing_threads
def critical_coupling(
    net: Network,
    g: FrequencyDistribution,
    *,
    dynamics: Dynamics | None = None,
    harmonic: int | None = None,
    **keywords: Any,
) -> Tensor:
    """Give the coupling k_c = k0/λ at which incoherence becomes unstable.

    Here k0 = 2/(π g(0)), and λ is the largest eigenvalue of A. In general k_c is the least k at
    which

        1 = (kμ/2)·⟨1/(s + noise − iω)⟩

    has a root s on the imaginary axis, for any eigenvalue μ of A[n, m]·e^(−s·delay − i·lag).
    Inertia changes the average as in `stability.dispersion`. The formula is exact at large degrees,
    and `theory.sparse_critical_coupling` corrects it for small ones. There is a warning if r does
    not see the first pattern that grows, as with a lag beyond π/2.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        g: The distribution of the natural frequencies, such as `Gaussian()`.
        harmonic: With `Harmonics`, the harmonic p whose threshold is wanted. Without noise, that of
            a_p·sin pφ is k0/(λ·a_p). By default you get the least, with a warning if it is not the
            first harmonic's.
        dynamics: The rest of the model, as a `Dynamics`. The noise and the inertia must be one
            number each, and the coupling must be the sine or `Harmonics`.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `inertia` and `coupling`.

    Returns:
        k_c in float64, `()` or `(R,)`. An acyclic network has no onset, and gives infinity with a
        warning.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> round(float(tk.critical_coupling(net, tk.Lorentzian(), noise=1)), 9)
        1.0
    """
    dynamics = as_dynamics(dynamics, keywords)
    require_only(dynamics, (*LINEAR, "delay", "past"), "critical_coupling")
    return threshold(net, as_distribution(g), linear_parts(net, dynamics, harmonic), harmonic)[0]


def threshold(
    net: Network, g: FrequencyDistribution, parts: Parts, wanted: int | None = None
) -> tuple[Tensor, Tensor]:
    """Give k_c, and the harmonic that sets in there, for parts that are already checked."""
    if HARMONICS not in parts.names:
        k_c = _of_the_sine(net, g, parts)
        return k_c, torch.ones_like(k_c, dtype=torch.long)
    harmonics, thresholds, notes = harmonics_of(net, parts, wanted), [], []
    for harmonic in harmonics:
        with collecting():  # the caller has been warned of any self-loops already
            own = Parts.of(net, harmonic.dynamics)
        with collecting() as warned:
            k_c = _of_the_sine(net, g, own)
        thresholds.append(
            (k_c.nan_to_num(posinf=0) / harmonic.size).where(k_c.isfinite(), math.inf)
        )
        notes.append(warned)
    k_c, first = torch.stack(thresholds).min(0)
    pass_on(note for place in first.unique().tolist() for note in notes[place])
    order = torch.tensor([x.order for x in harmonics], device=first.device)[first]
    if wanted is None:
        say_which_is_first(order[k_c.isfinite()].tolist(), "sets in first")
    return k_c, order


def _of_the_sine(net: Network, g: FrequencyDistribution, parts: Parts) -> Tensor:
    if (lag := parts["lag"]).ndim and not needs_gradient(lag) and bool((lag == lag[0]).all()):
        parts = parts.with_values(lag=lag[0])
    repels = math.cos(plain(parts.common_lag)) < 1e-12
    if parts.beyond([NOISE, LAG]) or repels:
        k_c, unseen = _over_all_modes(net, g, parts)
        if bool(k_c.isinf().any()):
            warn(
                "no_onset",
                "no mode of this network ever turns unstable, so there is no onset: the critical "
                "coupling is infinite",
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
        warn(
            "unseen_mode",
            "the first mode to turn unstable is one that r does not see, as its phases cancel over "
            "the network: k_c is where that pattern begins to grow, and r need not rise there",
        )
