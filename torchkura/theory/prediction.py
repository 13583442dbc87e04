"""What the theories return, and the steps that they share."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import as_float, as_integer, double
from torchkura.base.batch import Batch
from torchkura.base.errors import require_converged, warn
from torchkura.base.result import Result
from torchkura.frequencies import FrequencyDistribution
from torchkura.linalg.fixed_point import FixedPoint, Response, largest_fixed_point
from torchkura.linalg.krylov import dot
from torchkura.linalg.matrix import Matrix
from torchkura.model.dynamics import (
    Dynamics,
    require_only,
)
from torchkura.network import shares

TOLERANCE = 1e-10
MAX_ITER = 20_000

ONSET_SLACK = 1e-13
"""Couplings within this fraction of a threshold count as at it: λ is known no better."""


@dataclass(frozen=True, repr=False, eq=False)
class Prediction(Result):
    """One theory's order parameter, in float64.

    Attributes:
        theory: The name of the theory.
        r: The order parameter, `(R, K)`. With positive weights it is Σ r_n / Σ d_n.
        local: The strength r_n of the field at each node, `(R, K, N)`.
        k: The couplings.
        converged: Whether the solver met its tolerance, `(R, K)`.
        residual: The solver's estimate of its largest error in r_n / d_n; 0 for a closed form.
        settings: The options of the call.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(5)
        >>> tk.theory.frequency_distribution(net, tk.Gaussian(), 1.0).local.shape
        torch.Size([5])
    """

    theory: str
    r: Tensor
    local: Tensor
    k: Tensor
    converged: Tensor
    residual: Tensor
    settings: dict[str, Any]


def solve(
    matrix: Matrix | None,
    f: Response,
    start: Tensor,
    concave: bool,
    tol: float,
    max_iter: int,
    damped: bool = False,
) -> FixedPoint:
    """Check the solver's settings, and find the largest solution of x = A·f(x)."""
    tol, max_iter = as_float("tol", tol, sign="positive"), as_integer("max_iter", max_iter, 1)
    return largest_fixed_point(matrix, f, start, concave, tol, max_iter, damped)


def require_plain_sine(theory: str, dynamics: Dynamics) -> None:
    """Refuse all else, which none of the paper's theories of the order parameter covers."""
    advice = "; phase_resolved covers noise and a phase lag, and simulate covers everything"
    require_only(dynamics, (), theory, advice)


def require_room(batch: Batch, n: int) -> None:
    """Refuse a sweep whose per-node results cannot fit in memory."""
    batch.require_memory(f"a theory of {n:,} nodes", 32 * n)


def predict(
    theory: str,
    batch: Batch,
    local: Tensor,
    degree: Tensor,
    error: Tensor | None = None,
    strict: bool = True,
    r: Tensor | None = None,
    **settings: Any,
) -> Prediction:
    """Pack r_n, `(B, N, C)`, into a result. `error` is the solver's, if there was one."""
    residual = batch.per_run(torch.zeros_like(batch.k) if error is None else error)
    converged = residual <= settings.get("tol", 0)
    if strict:
        require_converged(theory, converged, residual)
    r = batch.per_run(local.sum(1, keepdim=True) / degree.sum(1, keepdim=True) if r is None else r)
    k = batch.given_k.detach().clone()
    return Prediction(theory, r, batch.per_node(local), k, converged, residual, settings)


def signed_order(matrix: Matrix, f: Response, local: Tensor) -> Tensor | None:
    """Give r from each node's coherence f(r_n), if weights are negative: Σ r_n would cancel."""
    return dot(shares(matrix), f(local, slice(None))[0]) if matrix.signed else None


def above_onset(k: Tensor, eigenvalue: Tensor, g: FrequencyDistribution) -> Tensor:
    """Tell where k·λ exceeds k0."""
    return k * eigenvalue > double(g.k0, k.device) * (1 + ONSET_SLACK)


def second_order(k: Tensor, eigenvalue: Tensor, eta: Tensor, g: FrequencyDistribution) -> Tensor:
    """Give r from r² = η/(α k0²)·(x − 1)/x³ with x = k·λ/k0, and 0 for x ≤ 1."""
    alpha, k0 = double(g.alpha, k.device), double(g.k0, k.device)
    if not 0 < alpha < torch.inf:
        raise ValueError(
            f"the second-order expansion needs a g with a smooth, curved peak (0 < α < ∞), and {g} "
            f"has α = {float(alpha.detach()):g}; use frequency_distribution instead"
        )
    above = above_onset(k, eigenvalue, g)
    x = torch.where(above, k * eigenvalue / k0, 2)
    if bool((above & (x > 1.5 + 1e-6)).any()):
        warn(
            "past_the_peak",
            "the second-order expansion holds only near onset: past 1.5 k_c its r falls as k grows",
        )
    return (torch.where(above, eta, 1) / (alpha * k0**2) * (x - 1) / x**3).sqrt() * above


HUB_LIMIT = 2.0
"""The value of `kurtosis` above which hubs spoil the expansion; see docs/validity.md."""


def kurtosis(u: Tensor) -> Tensor:
    """Give ⟨u⁴⟩/⟨u²⟩² over the nodes: 1 if they are all alike, large if a few dominate."""
    u = u.detach()
    return (u**4).mean(1) / (u**2).mean(1) ** 2


def warn_of_hubs(u: Tensor) -> None:
    """Warn where a few nodes lock long before the rest."""
    worst = float(kurtosis(u).max())
    if worst > HUB_LIMIT:
        warn(
            "hubs",
            f"hubs make the second-order expansion invalid (⟨u⁴⟩/⟨u²⟩² = {worst:.3g}, above "
            f"{HUB_LIMIT:g}); use frequency_distribution instead",
            theory="pt",
        )
