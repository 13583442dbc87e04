"""Keep a few hubs from setting the number of Chebyshev's stages for the whole network.

A hub relaxes to its neighbours far faster than any step follows, so it may as well relax more
slowly. A node whose degree d exceeds a cap takes the rate

    gain·θ' + (1 − gain)·spin,    with gain = cap/d,

where the spin is its own mean rate in the step before. It is then as stiff as a node at the cap,
and steady rotation stays exact. The price is a small inertia of (1/gain − 1)·dt, which vanishes
with the step. Finite-element codes do the like under the name of mass scaling.

A step that is shorter than the longest of its window has stages to spare, and raises the gain in
proportion. So the short first steps of a run, which decide where it will end, slow no node.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchkura.linalg import bounds
from torchkura.linalg.matrix import Matrix
from torchkura.model.rates import Rates, of_network, sums_of_squares

MEMORY = ("spin", "stable_step")
"""The gain is the second of these over the step, and at most 1."""

# The added inertia in units of dt, as a mean over each hub's neighbourhood and over all the nodes.
_MOST_NEARBY, _MOST_OVERALL = 0.2, 0.05

_LEAST_PULL = 7  # k·cap over the fastest beat, so that a slowed hub still follows its neighbours
_CAPS_TO_AN_OCTAVE = 4
_ANY_STEP = 1e30


def with_slowed_hubs(rates: Rates) -> Rates:
    """Give each run that allows it a cap, and the lower stiffness that goes with that."""
    least_pull = _LEAST_PULL * rates.beating
    is_worthwhile = rates.attracts & (rates.stiffness > least_pull)
    if not bool(is_worthwhile.any()):
        return rates
    own_cap = of_network(rates.matrix, _lowest_cap)
    cap = own_cap.maximum(least_pull / rates.k)
    stiffness = rates.k * of_network(rates.matrix, _capped_radius) * cap / own_cap
    relief = stiffness / rates.stiffness
    helps = is_worthwhile & (relief < 1)
    return replace(rates, cap=cap.where(helps, torch.inf), relief=relief.where(helps, 1))


def initial_memory(rates: Rates, theta: Tensor) -> dict[str, Tensor]:
    """Give room for the `MEMORY`, unless no node of these runs is slowed."""
    has_hubs = bool((rates.k * rates.cap < rates.hub_pull).any())
    return {name: torch.zeros_like(theta) for name in MEMORY if has_hubs}


def fit_to_window(memory: dict[str, Tensor], rates: Rates, longest_step: Tensor) -> None:
    """Set the step up to which each node is stable as it is, with the stages of a window."""
    if "stable_step" in memory:
        gain = _gain(rates.matrix, rates.cap)
        memory["stable_step"].copy_((gain * longest_step).where(gain < 1, _ANY_STEP))


def _gain(matrix: Matrix, cap: Tensor) -> Tensor:
    degree = matrix.row_sums()
    return (cap / degree).where(degree > cap, 1)


def _lowest_cap(matrix: Matrix) -> Tensor:
    """Lower the cap for as long as the added inertia is small beside each hub's neighbours."""
    degree = matrix.row_sums()
    own_share = sums_of_squares(matrix) / degree**2
    cap = degree.amax(1, keepdim=True)
    while True:
        lower = cap * 2 ** (-1 / _CAPS_TO_AN_OCTAVE)
        added = (degree / lower - 1).clamp(min=0)
        nearby = ((matrix @ added) / degree + own_share * added).where(added > 0, 0)
        is_small = (nearby <= _MOST_NEARBY).all(1, keepdim=True) & (cap > 0)
        is_small &= added.mean(1, keepdim=True) <= _MOST_OVERALL
        if not bool(is_small.any()):
            return cap
        cap = lower.where(is_small, cap)


def _capped_radius(matrix: Matrix) -> Tensor:
    return bounds.scaled_laplacian_radius(matrix, _gain(matrix, of_network(matrix, _lowest_cap)))
