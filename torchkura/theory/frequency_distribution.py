"""The frequency distribution approximation (FDA): the network, and g in place of ω."""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import Array
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution
from torchkura.model.assumptions import is_regular, warn_if_signed
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.network import Network, batch_of, matrix_of
from torchkura.network.workload import sparing_threads
from torchkura.spectral import checked_leading
from torchkura.theory.prediction import (
    MAX_ITER,
    TOLERANCE,
    Prediction,
    above_onset,
    predict,
    require_plain_sine,
    require_room,
    signed_order,
    solve,
)


@takes_keywords("noise", "lag")
@solver
@sparing_threads
def frequency_distribution(
    net: Network,
    g: FrequencyDistribution,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    strict: bool = True,
    **keywords: Any,
) -> Prediction:
    """Predict r from the network and from g, by the frequency distribution approximation (FDA).

        r_n = k Σ_m A[n, m] r_m ∫ g(z k r_m) √(1 − z²) dz,   with z from −1 to 1

    The largest solution is returned. For a g with one peak it is exactly 0 up to k_c.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        g: The distribution of the natural frequencies, such as `Gaussian()`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.
        dynamics: It must be the plain sine. `phase_resolved` also covers noise and a lag.
        **keywords: Shorthand for its fields: `noise` and `lag`.

    Returns:
        A `Prediction`, with gradients to the weights, the width of g and k.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> r = tk.theory.frequency_distribution(net, tk.Lorentzian(), [0.5, 1.0]).r
        >>> r**2
        tensor([0.0000, 0.5000], dtype=torch.float64)
    """
    batch, matrix = batch_of(net, k), matrix_of(net)
    require_plain_sine("FDA", as_dynamics(dynamics, keywords))
    require_room(batch, matrix.n)
    warn_if_signed(net)
    concave = is_regular(g) and not matrix.signed
    with torch.no_grad():
        coherent = above_onset(batch.k, checked_leading(net).value, g) if concave else batch.k > 0

    def coherence(r: Tensor, columns: Tensor | slice) -> tuple[Tensor, Tensor]:
        coupling = batch.k[..., columns].clamp(min=0)
        value, slope = g._coherence(coupling * r)
        return value, slope * coupling * coherent[..., columns]

    degree = matrix.magnitudes().row_sums()
    found = solve(matrix, coherence, degree.detach() * coherent, concave, tol, max_iter)
    r = signed_order(matrix, coherence, found.x)
    return predict(
        "FDA", batch, found.x, degree, found.error, strict, r, g=g, tol=tol, max_iter=max_iter
    )
