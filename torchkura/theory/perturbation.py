"""The perturbation theory (PT): FDA expanded to second order at onset."""

import torch

from torchkura.assumptions import is_regular, warn_if_signed
from torchkura.base.arguments import Array
from torchkura.base.docstrings import shared_arguments
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.krylov import dot
from torchkura.network import Network, batch_of, matrix_of, shares
from torchkura.spectral import checked_leading
from torchkura.theory.prediction import (
    Prediction,
    predict,
    refuse_noise_and_lag,
    require_room,
    second_order,
    warn_of_hubs,
)
from torchkura.workload import sparing_threads


@shared_arguments
@solver
@sparing_threads
def perturbation(
    net: Network, g: FrequencyDistribution, k: Array, *, noise: Array = 0.0, lag: Array = 0.0
) -> Prediction:
    """Predict r just above the onset, by perturbation theory (PT).

        r² = η/(α k0²)·(k/k_c − 1)·(k/k_c)⁻³,   with η = λ²⟨u⟩²⟨uv⟩ / (⟨d⟩²⟨u³v⟩)

    Here u and v are the right and the left eigenvector of A, and r_n is proportional to u_n. The
    curvature α of g must be positive. There is a warning on a network with hubs, and past 1.5 k_c.

    Args:
        {net, g, k, noise.refused, lag.refused}

    Returns:
        A `Prediction`.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> round(float(tk.theory.perturbation(net, tk.Lorentzian(), 0.625).r ** 2), 9)
        0.128
    """
    batch = batch_of(net, k)
    refuse_noise_and_lag("PT", noise, lag)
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
