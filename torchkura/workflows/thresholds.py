"""The thresholds of any model, with a note on what each leaves out."""

import torch
from torch import Tensor

from torchkura import theory
from torchkura.base.choices import SWEEP
from torchkura.base.errors import ConvergenceError, Note, collecting, warn
from torchkura.frequencies import FrequencyDistribution, Gaussian
from torchkura.model.coupling import HARMONICS
from torchkura.model.delay import DELAYS
from torchkura.model.dynamics import (
    Dynamics,
)
from torchkura.model.inertia import INERTIA
from torchkura.model.lag import EDGE_LAGS
from torchkura.model.noise import NOISE
from torchkura.model.parts import Parts
from torchkura.model.triads import TRIADS
from torchkura.network import Network
from torchkura.spectral import leading_eigenpair
from torchkura.stability.harmonics import say_which_is_first
from torchkura.stability.threshold import COVERS as THRESHOLD_COVERS
from torchkura.stability.threshold import threshold


def thresholds(
    net: Network, g: FrequencyDistribution, parts: Parts
) -> tuple[Tensor, Tensor, Tensor]:
    """Give k_c, k_mf, and the harmonic that sets in first.

    Noise, lag and inertia change k0, and so both thresholds in the same way. The mean field has no
    threshold, so NaN, with delays, harmonics or a lag for each edge. Its one mode never grows if a
    lag makes the coupling repel. Triads do not act on small disturbances of incoherence.
    """
    if left_out := parts.beyond((*THRESHOLD_COVERS, TRIADS)):
        warn(
            "beyond_threshold",
            "k_c does not allow for $parts: it is the threshold of the model without, and the "
            "simulated onset may lie anywhere else",
            parts=" or ".join(left_out),
        )
    parts, means = parts.covered_by(THRESHOLD_COVERS), {}
    for name in ("noise", "inertia"):
        if bool(parts[name].min() != parts[name].max()):
            warn(
                "mean_of_nodes",
                "the $name differs between nodes, so k_c is approximate: it takes the mean $name",
                name=name,
            )
        means[name] = parts[name].mean()
    k_c, first_harmonic = threshold(net, g, parts.with_values(**means).to(net.device))
    if {DELAYS, EDGE_LAGS, HARMONICS} & {*parts.names}:
        return k_c, torch.full_like(k_c, torch.nan), first_harmonic
    unit = Gaussian()
    k_mf = theory.mean_field_critical_coupling(net, unit)
    k_mf = k_mf / unit.k0 * k_c * leading_eigenpair(net).value
    attracts = parts.common_lag.cos().to(net.device) > 0
    return k_c, k_mf.where(k_c.isfinite() & attracts, torch.inf), first_harmonic


def first_of_sweep(net: Network, g: FrequencyDistribution, parts: Parts) -> float:
    """Give the start of a sweep that is left to us, in units of k_c.

    Inertia raises k_c, but synchrony outlasts a falling coupling almost as far as it would without.
    """
    if INERTIA not in parts.names:
        return SWEEP[0]
    with collecting():
        others = [name for name in parts.names if name != INERTIA]
        light, heavy = (thresholds(net, g, own)[0] for own in (parts.covered_by(others), parts))
    ratio = float((light / heavy).min())
    return SWEEP[0] * (ratio if 0 < ratio < 1 else 1)


def sparse_threshold(net: Network, g: FrequencyDistribution, parts: Parts) -> Tensor | None:
    """Give the threshold at finite degrees, or None for a model that it does not cover."""
    if parts.beyond([NOISE]) or bool(parts["noise"].min() != parts["noise"].max()):
        return None
    try:
        return theory.sparse_critical_coupling(net, g, noise=parts["noise"].max())
    except (ConvergenceError, ValueError) as reason:
        warn("sparse_left_out", f"the threshold at finite degrees is left out: {reason}")
        return None


def undelayed_threshold(net: Network, g: FrequencyDistribution, dynamics: Dynamics) -> float:
    """Give the k_c that the rows of a scan share as their unit. Each row has its own notes."""
    with collecting():
        return float(thresholds(net, g, Parts.of(net, dynamics.replace(delay=0.0)))[0])


def all_thresholds(
    net: Network, g: FrequencyDistribution, dynamics: Dynamics
) -> tuple[dict[str, Tensor], list[Note]]:
    """Give them by their names in `Onset`, and any doubts about the one at finite degrees."""
    with collecting():  # a diagnosis says the same in more words
        parts = Parts.of(net, dynamics)
        k_c, k_mf, first_harmonic = thresholds(net, g, parts)
    say_which_is_first(first_harmonic.flatten().tolist(), "sets in first")
    with collecting() as notes:
        k_sparse = sparse_threshold(net, g, parts)
    found = {"critical_coupling": k_c, "sparse_critical_coupling": k_sparse}
    found["mean_field_critical_coupling"] = k_mf
    doubts = [note for note in notes if note.code != "negative_weights"]
    return {name: x for name, x in found.items() if x is not None}, doubts
