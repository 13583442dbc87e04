"""One product for each step: hold each node's field still, and let the node move exactly.

In a field h = k·Σ_m A[n, m]·e^(i(θ_m − lag)) that stands still, e^(iθ) moves by a Möbius map, which
is stable at any step for any hub. An extrapolated field predicts the phases at the midpoint, and
their field takes the step, which makes the scheme second order.

A stale field would brake every group that moves as a whole, so two things keep it fresh. The
prediction leads the last field by its last change. And each node keeps the rate at which its field
has been turning, its spin, and freezes the field in that frame: steady rotation is then exact.

The field is still explicit, so only one mode of A may be strong on the scale of a step: the common
attraction, which the Möbius map absorbs. `rival_pull` measures the next.
"""

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.schemes.scheme import Scheme
from torchkura.model.rates import Rates, fastest
from torchkura.model.system import System

MEMORY = ("spin", "field_real", "field_imaginary", "next_real", "next_imaginary")
"""Each node's spin, its last field, and the one that it expects next, as it sees them itself."""

LEAD = 0.9
"""The multiple of a field's last change that predicts its next; it cancels the drag on groups."""

GAIN = 1 / 16
"""The share of a field's unexpected turn that goes into its spin. More would follow its jitter."""

# The longest step, in units of 1/group_pull, 1/rival_pull and 1/hub_pull.
_GROUP_STEP = 1.5
_RIVAL_STEP = 0.45  # a mode that alternates in sign is unstable from about 0.7
_HUB_STEP = 50  # the range in which the series for the Möbius map damps well
_UNSAFE = 1.5  # times the longest step


class FrozenField(Scheme):
    """The midpoint rule on the Möbius group. It remembers each node's field and spin."""

    name = "frozen_field"
    node_work = 90

    def stages(self, count: int) -> np.ndarray:
        return np.array([[LEAD, GAIN, 0, 0]])

    def stage_count(self, rates: Rates, dt: Tensor) -> Tensor:
        return torch.ones_like(dt, dtype=torch.long)

    def initial_memory(self, system: System) -> dict[str, Tensor]:
        """No field is known yet. A node that turns freely does so by its spin, which is exact."""
        memory = {name: system.omega.new_zeros(system.omega.shape) for name in MEMORY}
        if system.coupled is not None:
            memory["spin"] = system.omega * (1 - system.coupled)
        return memory

    def longest_step(self, rates: Rates) -> Tensor:
        # One cluster's field is steady. The rest of a field beats, and must be followed too.
        unsteady = (rates.rival_pull / rates.group_pull).nan_to_num().clamp(max=1)
        unsteady = unsteady.masked_fill(rates.two_peaks, 1)
        caution = 1 + unsteady**2
        return 1 / fastest(
            caution * rates.group_pull / _GROUP_STEP,
            rates.rival_pull / _RIVAL_STEP,
            rates.hub_pull / _HUB_STEP,
            caution * rates.beating,
            rates.splitting,
            1 / rates.unit,
        )

    def unsafe_step(self, rates: Rates) -> Tensor:
        return _UNSAFE * self.longest_step(rates)


FROZEN_FIELD = FrozenField()
