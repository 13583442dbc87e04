"""The mean field theory (MF): the degrees alone, with r_n = r·d_n."""

from typing import Any

from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_real, double, needs_gradient
from torchkura.base.batch import Batch
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.frequencies.marginal import marginal_coupling
from torchkura.linalg.krylov import dot
from torchkura.model.assumptions import is_regular, over_eigenvalue, warn_if_signed
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.network import Network, matrix_of
from torchkura.network.workload import sparing_threads
from torchkura.theory.prediction import (
    MAX_ITER,
    TOLERANCE,
    Prediction,
    above_onset,
    predict,
    require_plain_sine,
    require_room,
    second_order,
    solve,
    warn_of_hubs,
)


@solver
def mean_field_critical_coupling(net_or_degrees: Array, g: FrequencyDistribution) -> Tensor:
    """Give the threshold k_mf = k0⟨d⟩/⟨d²⟩, or k0⟨d⟩/⟨d_in·d_out⟩ on a directed network.

    Args:
        net_or_degrees: A `Network`, or only its degrees, `(N,)` or `(R, N)`.
        g: The distribution of the natural frequencies, such as `Gaussian()`.

    Returns:
        k_mf in float64, `()` or `(R,)`.

    Example:
        >>> import torchkura as tk
        >>> float(tk.theory.mean_field_critical_coupling([2, 1, 1], tk.Lorentzian(3)))
        4.0
    """
    degree, share, realizations = _degrees(net_or_degrees)
    none = double(0.0, degree.device)
    k0 = marginal_coupling(as_distribution(g), noise=none, lag=none)
    cause = "no node of this network both drives and is driven"
    threshold = over_eigenvalue(k0, dot(share, degree), cause)
    return threshold.reshape(() if realizations is None else -1)


@takes_keywords("noise", "lag")
@solver
@sparing_threads
def mean_field(
    net_or_degrees: Array,
    g: FrequencyDistribution,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    order: int | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    strict: bool = True,
    **keywords: Any,
) -> Prediction:
    """Predict r from the degrees and from g alone, by the mean-field theory (MF).

        Σ d_m = k Σ d_m² ∫ g(z k r d_m) √(1 − z²) dz,   with z from −1 to 1

    Args:
        net_or_degrees: A `Network`, or only its degrees, `(N,)` or `(R, N)`.
        g: The distribution of the natural frequencies, such as `Gaussian()`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        order: 2 gives the expansion r² = η/(α k0²)·(k/k_mf − 1)·(k/k_mf)⁻³ instead, with η =
            ⟨d²⟩³/(⟨d⁴⟩⟨d⟩²).
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.
        dynamics: It must be the plain sine. `phase_resolved` also covers noise and a lag.
        **keywords: Shorthand for its fields: `noise` and `lag`.

    Returns:
        A `Prediction`.

    Example:
        >>> import torchkura as tk
        >>> round(float(tk.theory.mean_field([4, 4, 4, 4, 4], tk.Lorentzian(), 1.0).r ** 2), 9)
        0.5
    """
    as_choice("order", order, (None, 2))
    degree, share, realizations = _degrees(net_or_degrees)
    batch = Batch(realizations, degree.shape[1], degree.device, k)
    require_plain_sine("MF", as_dynamics(dynamics, keywords))
    require_room(batch, degree.shape[1])
    concave, eigenvalue = is_regular(g), dot(share, degree)
    if order == 2:
        eta = eigenvalue**3 / dot(share, degree**3).clamp(min=1e-300)
        r = second_order(batch.k, eigenvalue, eta, g)
        warn_of_hubs(degree)
        return predict("MF", batch, r * degree, degree, g=g, order=order)

    coherent = above_onset(batch.k, eigenvalue, g) if concave else batch.k > 0
    distinct = _distinct(degree.detach(), share.detach())

    def coherence(r: Tensor, columns: Tensor | slice) -> tuple[Tensor, Tensor]:
        d, weight = (degree, share) if needs_gradient(degree, share) else distinct
        gain = batch.k[..., columns].clamp(min=0) * d
        value, slope = g._coherence(gain * r)
        return dot(weight, value), dot(weight, gain * slope) * coherent[..., columns]

    found = solve(None, coherence, coherent.double(), concave, tol, max_iter)
    local = found.x * degree
    return predict("MF", batch, local, degree, found.error, strict, g=g, tol=tol, max_iter=max_iter)


def _degrees(net_or_degrees: Array) -> tuple[Tensor, Tensor, int | None]:
    """Give the in-degrees and each node's share of the out-degrees, `(B, N, 1)`, and R."""
    if isinstance(net_or_degrees, Network):
        warn_if_signed(net_or_degrees)
        matrix, realizations = matrix_of(net_or_degrees).magnitudes(), net_or_degrees.realizations
        degree, out_degree = matrix.row_sums(), matrix.column_sums()
    else:
        given = as_real("degrees", net_or_degrees).double()
        if given.ndim not in (1, 2) or not given.numel():
            raise ValueError(f"degrees must have shape (N,) or (R, N), got {tuple(given.shape)}")
        if bool((given < 0).any() | (given.sum(-1) == 0).any()):
            raise ValueError("degrees must be non-negative, and not all zero")
        degree = out_degree = given.reshape(-1, given.shape[-1], 1)
        realizations = len(given) if given.ndim == 2 else None
    return degree, out_degree / out_degree.sum(1, keepdim=True), realizations


def _distinct(degree: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Merge the nodes of equal degree, so that the solver's cost does not grow with N."""
    degree, order = degree.sort(1)
    group = (degree.diff(dim=1, prepend=degree[:, :1]) > 0).cumsum(1)
    empty = degree.new_zeros(len(degree), int(group.max()) + 1, 1)
    return empty.scatter(1, group, degree), empty.scatter_add(1, group, share.gather(1, order))
