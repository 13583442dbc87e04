"""The threshold with the diffusion of the phases taken into account."""

import torch
from torch import Tensor

from torchkura.base.arguments import Array, needs_gradient
from torchkura.base.errors import require_converged
from torchkura.base.transforms import solver
from torchkura.frequencies import FrequencyDistribution, Identical, as_distribution
from torchkura.linalg import eigen
from torchkura.linalg.implicit import first_order
from torchkura.linalg.krylov import dot
from torchkura.linalg.matrix import SparseMatrix
from torchkura.network import Network, as_node_values, batch_of
from torchkura.stability import fluctuations
from torchkura.stability.threshold import critical_coupling

_TOLERANCE, _STEPS = 1e-9, 40


@solver
def corrected_critical_coupling(net: Network, omega: Array, g: FrequencyDistribution) -> Tensor:
    """Give the threshold that allows for the diffusion of the phases.

    It is the k at which (k/2)·A·diag(⟨1/(D_m(k) − iω)⟩_g) has the largest eigenvalue 1. This goes a
    step past the paper, which averages over g only for D = 0. It lies above k_c, and tends to it as
    the degrees grow.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        g: The distribution of the natural frequencies, such as `Gaussian()`.

    Returns:
        The coupling in float64, `()` or `(R,)`.

    Example:
        >>> import torchkura as tk
        >>> net, g = tk.generators.regular(50, 20, seed=0), tk.Gaussian()
        >>> corrected = tk.stability.corrected_critical_coupling(net, g.sample(50, seed=0), g)
        >>> bool(corrected > tk.critical_coupling(net, g))
        True
    """
    if not as_distribution(g).symmetric or isinstance(g, Identical):
        raise ValueError(f"g must be symmetric, with a positive width; got {g}")
    omega = as_node_values("omega", omega, net).double()
    batch, edges = batch_of(net, 1.0, omega=omega), fluctuations.UndirectedEdges.of(net)
    omega, pattern = batch.spread(omega), edges.matrix.pattern

    def log_gain(log_k: Tensor) -> Tensor:
        loss, error = edges.solve(omega, log_k.exp())
        residual = batch.per_run(error)
        require_converged("the diffusion", residual <= fluctuations.TOLERANCE, residual, "")
        root, values = g._resolvent(edges.per_node(loss) + 0j).real.sqrt(), []
        for column in root.split(1, -1):  # √G·A·√G is symmetric, with the spectrum of A·G
            flat = column.detach().flatten()
            weights = edges.matrix.values.detach() * (flat[pattern.rows] * flat[pattern.columns])
            found = eigen.leading(SparseMatrix(pattern, weights, symmetric=True))
            require_converged(
                "the eigenvalue", found.residual <= eigen.TOLERANCE, found.residual, ""
            )
            values.append(dot(found.right * column, edges.matrix @ (found.right * column)))
        return log_k + (torch.cat(values, -1) / 2).log()

    with torch.no_grad():
        x = batch.spread(critical_coupling(net, g).reshape(-1, 1)).log()
        y, slope = log_gain(x), torch.ones_like(x)
        for _ in range(_STEPS):  # the secant method in log k
            if bool((y.abs() <= _TOLERANCE).all()):
                break
            step = torch.where(y.abs() > _TOLERANCE, (-y / slope).clamp(-0.7, 0.7), 0)
            x, y, before = x + step, log_gain(x + step), y
            slope = torch.where(step != 0, ((y - before) / step).clamp(min=0.02), slope)
        residual = batch.per_run(y.abs())
        advice = "The degrees may be too small for this theory."
        require_converged("the corrected threshold", residual <= _TOLERANCE, residual, advice)
    if needs_gradient(omega, edges.matrix.values, g.width):
        probe = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(log_gain(probe).sum(), probe, retain_graph=True)
        x = first_order(x, -log_gain(x) / slope)
    return batch.per_run(x.exp())
