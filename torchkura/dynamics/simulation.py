"""The result of `simulate`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchkura.base.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """Time averages for each run, `(R, K)`, in the dtype of `omega`."""

    r: Tensor
    """⟨|Z|⟩."""
    r_error: Tensor
    """The standard error of r, from the means of blocks of time."""
    r_phasor: Tensor
    """The paper's |⟨Z⟩|, in the frame that turns at the collective frequency."""
    frequency: Tensor
    """The mean rate at which Z turns."""
    susceptibility: Tensor
    """N·(⟨|Z|²⟩ − ⟨|Z|⟩²)."""
    stationary: Tensor
    """Whether the window showed neither a trend in |Z| nor groups that drift slowly apart."""
    local: Tensor
    """The paper's r_n = |Σ_m A[n, m]·⟨e^(iθ_m)⟩| in the same frame, `(R, K, N)`."""
    theta: Tensor
    """The final phases in [−π, π], `(R, K, N)`."""
    k: Tensor
    dt: Tensor
    """The mean step in the window that was averaged."""
    transient: Tensor
    """The time that was discarded."""
    duration: Tensor
    """The time that was averaged."""
    settings: dict[str, Any]
    node_frequency: Tensor
    """Each node's mean θ', `(R, K, N)`."""
    metastability: Tensor
    """The standard deviation of |Z| over time."""
    method: np.ndarray
    """The name of the scheme that each run used, as a NumPy array of strings."""
    products: Tensor
    """How many products with A each run took in all."""
    r_groups: Tensor | None = None
    """⟨|Z|⟩ within each of the `groups`, `(R, K, G)`."""
    phase_locking: Tensor | None = None
    """With `pairs`: the complex ⟨e^(i(θ_n − θ_m))⟩, `(R, K, N, N)`."""
    past: Tensor | None = None
    """With delays: the phases across the longest one up to `theta`, `(S, R, K, N)`, to resume."""
    velocity: Tensor | None = None
    """With inertia: the final θ', `(R, K, N)`."""
    step_error: Tensor | None = None
    """The run's own estimate of its step's effect on r. NaN with a `dt`, which is not checked."""
    node_frequency_error: Tensor | None = None
    """The standard error of `node_frequency`, from the four quarters of the window."""
    r_groups_error: Tensor | None = None
    """The standard error of `r_groups`."""
    r_harmonics: Tensor | None = None
    """⟨|Z_p|⟩ for each p among the `harmonics`, `(R, K, H)`. It sees p clusters that r does not."""
    r_harmonics_error: Tensor | None = None
    """The standard error of `r_harmonics`."""
    weight: Tensor | None = None
    """With plasticity: the final w of each entry of the adjacency, `(R, K, E)`. In a batch, a
    network that has fewer entries than others ends in NaN."""
    _doubts: Tensor | None = field(default=None, repr=False)
    """What the warnings are drawn from: see `doubts`."""
    _observed: dict[str, Tensor] = field(default_factory=dict, repr=False)
    """The results of any observers, by their names."""
