"""The result of `simulate`."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchkura.base.result import Result


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """What `simulate` gives. A field is `(R, K)` unless it says otherwise, in the dtype of `omega`.

    An axis that no input has is left out. Z is the complex order parameter, and ⟨·⟩ is the average
    over time. A field that begins with "With" is None in other models. Without `per_node`, so are
    `theta`, `local`, `node_frequency` and its error.

    Attributes:
        r: The order parameter ⟨|Z|⟩. Below the onset it is of the order of 1/√N, not 0.
        r_error: The standard error of r, from the means of blocks of time.
        r_phasor: The paper's |⟨Z⟩|, in the frame that turns at the collective frequency.
        frequency: The mean rate at which Z turns.
        susceptibility: N·(⟨|Z|²⟩ − ⟨|Z|⟩²).
        stationary: Whether the window showed neither a trend in |Z| nor groups that drift slowly
            apart.
        local: The paper's r_n = |Σ_m A[n, m]·⟨e^(iθ_m)⟩| in the same frame, `(R, K, N)`.
        theta: The final phases in [−π, π], `(R, K, N)`.
        k: The couplings.
        dt: The mean step in the window that was averaged.
        transient: The time that was discarded.
        duration: The time that was averaged.
        settings: The options of the call, with the backend and the seed that were used.
        node_frequency: Each node's mean θ', `(R, K, N)`. Locked nodes share one value.
        metastability: The standard deviation of |Z| over time.
        method: The name of the scheme that each run used, as a NumPy array of strings.
        products: How many products with A each run took in all, with its checks.
        r_groups: With `groups`: ⟨|Z|⟩ within each group, `(R, K, G)`.
        phase_locking: With `pairs`: the complex ⟨e^(i(θ_n − θ_m))⟩, `(R, K, N, N)`. Its modulus is
            the phase-locking value.
        past: With delays: the phases across the longest delay up to `theta`, `(S, R, K, N)`. Pass
            them as `past` to resume the run.
        velocity: With inertia: the final θ', `(R, K, N)`.
        step_error: The run's own estimate of its step's effect on r. NaN with a `dt`, which is not
            checked.
        node_frequency_error: The standard error of `node_frequency`, from the four quarters of the
            window.
        r_groups_error: The standard error of `r_groups`.
        r_harmonics: ⟨|Z_p|⟩ for each p among the `harmonics`, `(R, K, H)`. It sees p clusters that
            r does not.
        r_harmonics_error: The standard error of `r_harmonics`.
        weight: With plasticity: the final w of each entry of the adjacency, `(R, K, E)`. In a
            batch, a network that has fewer entries than others ends in NaN.
        time: The time of `theta`, always in float64. Pass it as `start` to resume the run.
        r_unweighted: The plain order parameter, in which all the nodes count equally.
        r_unweighted_error: Its standard error.

    Example:
        >>> import torchkura as tk
        >>> run = tk.simulate(tk.generators.complete(2), [0.9, 1.1], 1.0, seed=0)
        >>> run.node_frequency.round(decimals=3).tolist()
        [1.0, 1.0]
    """

    r: Tensor
    r_error: Tensor
    r_phasor: Tensor
    frequency: Tensor
    susceptibility: Tensor
    stationary: Tensor
    local: Tensor
    theta: Tensor
    k: Tensor
    dt: Tensor
    transient: Tensor
    duration: Tensor
    settings: dict[str, Any]
    node_frequency: Tensor
    metastability: Tensor
    method: np.ndarray
    products: Tensor
    r_groups: Tensor | None = None
    phase_locking: Tensor | None = None
    past: Tensor | None = None
    velocity: Tensor | None = None
    step_error: Tensor | None = None
    node_frequency_error: Tensor | None = None
    r_groups_error: Tensor | None = None
    r_harmonics: Tensor | None = None
    r_harmonics_error: Tensor | None = None
    weight: Tensor | None = None
    time: Tensor | None = None
    r_unweighted: Tensor | None = None
    r_unweighted_error: Tensor | None = None
    _doubts: Tensor | None = field(default=None, repr=False)
    """What the warnings are drawn from: see `doubts`."""
    _observed: dict[str, Tensor] = field(default_factory=dict, repr=False)
    """Sums that only the workflows read, by their names."""
