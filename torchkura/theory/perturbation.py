"""The perturbation theory (PT): FDA expanded to second order at onset."""

from typing import Any

import torch

from torchkura.base.arguments import Array
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.krylov import dot
from torchkura.model.assumptions import is_regular, warn_if_signed
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.network import Network, batch_of, matrix_of, shares
from torchkura.network.workload import sparing_threads
from torchkura.spectral import checked_leading
from torchkura.theory.prediction import (
    Prediction,
    predict,
    require_plain_sine,
    require_room,
    second_order,
    warn_of_hubs,
)


@takes_keywords("noise", "lag")
@solver
@sparing_threads
def perturbation(
    net: Network,
    g: FrequencyDistribution,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    **keywords: Any,
) -> Prediction:
    """Predict r just above the onset, by perturbation theory (PT).

        r² = η/(α k0²)·(k/k_c − 1)·(k/k_c)⁻³,   with η = λ²⟨u⟩²⟨uv⟩ / (⟨d⟩²⟨u³v⟩)

    Here u and v are the right and the left eigenvector of A, and r_n is proportional to u_n. The
    curvature α of g must be positive. There is a warning on a network with hubs, and past 1.5 k_c.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        g: The distribution of the natural frequencies, such as `Gaussian()`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        dynamics: It must be the plain sine. `phase_resolved` also covers noise and a lag.
        **keywords: Shorthand for its fields: `noise` and `lag`.

    Returns:
        A `Prediction`.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> round(float(tk.theory.perturbation(net, tk.Lorentzian(), 0.625).r ** 2), 9)
        0.128
    """
    batch = batch_of(net, k)
    require_plain_sine("PT", as_dynamics(dynamics, keywords))
    require_room(batch, net.n_nodes)
    warn_if_signed(net)
    is_regular(g)
    value, u, v, _ = checked_leading(net)
    cubic = dot(u**3, v)
    if bool(((cubic <= 0) & (value > 0)).any()):
        raise ValueError(
            "perturbation theory needs leading left and right eigenvectors that share some nodes, "
            "and those of this network do not; use frequency_distribution"
        )
    # The solvability condition fixes the amplitude c of r_n = c·u_n; summing gives the formula.
    amplitude = second_order(
        batch.k, value, value**2 * dot(u, v) / torch.where(cubic > 0, cubic, 1), g
    )
    warn_of_hubs(u)
    matrix = matrix_of(net)
    r = (
        amplitude * dot(shares(matrix), u) / value.where(value > 0, 1)
    )  # a node's coherence is r_n/λ
    return predict("PT", batch, amplitude * u, matrix.magnitudes().row_sums(), r=r, g=g)
