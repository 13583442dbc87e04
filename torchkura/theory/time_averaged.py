"""The time averaged theory (TAT): the network and every node's frequency."""

from typing import Any

from torch import Tensor

from torchkura.base.arguments import Array, as_real
from torchkura.base.transforms import solver
from torchkura.linalg.statistics import median
from torchkura.model.assumptions import warn_if_signed
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    takes_keywords,
)
from torchkura.network import Network, as_node_values, batch_of, matrix_of
from torchkura.network.workload import sparing_threads
from torchkura.theory.prediction import (
    MAX_ITER,
    TOLERANCE,
    Prediction,
    predict,
    require_plain_sine,
    require_room,
    signed_order,
    solve,
)


@takes_keywords("noise", "lag")
@solver
@sparing_threads
def time_averaged(
    net: Network,
    omega: Array,
    k: Array,
    *,
    dynamics: Dynamics | None = None,
    center: Array = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
    strict: bool = True,
    **keywords: Any,
) -> Prediction:
    """Predict r from the network and from every ω_n, by the time-averaged theory (TAT).

        r_n = Σ_m A[n, m] √(1 − (ω_m / k r_m)²),   over the locked nodes, with |ω_m| < k r_m

    The largest solution is returned.

    Args:
        net: A `Network` of N nodes, or a batch of R such networks.
        omega: The natural frequencies in radians per unit of time, `(N,)` or `(R, N)`.
        k: The coupling, as a rate per unit of weight: one number, a sweep `(K,)`, or `(R, K)`. It
            is not divided by N or by the degree.
        center: The frequency from which ω is measured, one number or `(R,)`. By default it is the
            median of ω. 0.0 gives the paper's form.
        tol: The relative error at which the solver stops.
        max_iter: The most iterations that the solver may take.
        strict: Whether to raise `ConvergenceError` if the solver stops short. Otherwise the
            result's `converged` says where it did.
        dynamics: It must be the plain sine. `phase_resolved` also covers noise and a lag.
        **keywords: Shorthand for its fields: `noise` and `lag`.

    Returns:
        A `Prediction`, with gradients to the weights, ω and k.

    Example:
        >>> import torchkura as tk
        >>> net = tk.generators.complete(2)
        >>> round(float(tk.theory.time_averaged(net, [-0.48, 0.48], 1.0).r), 9)
        0.8
    """
    omega = as_node_values("omega", omega, net).double()
    batch, matrix = batch_of(net, k, omega=omega), matrix_of(net)
    require_plain_sine("TAT", as_dynamics(dynamics, keywords))
    require_room(batch, matrix.n)
    warn_if_signed(net)
    middle = median(omega) if center is None else as_real("center", center, net.device).double()
    if middle.shape not in ((), (1,), (batch.realizations,)):
        raise ValueError(f"center must be a scalar or (R,), got shape {tuple(middle.shape)}")
    # The r_m² above which node m locks. The floors keep r = 0 and k = 0 unlocked, without NaN.
    needed = (batch.spread(omega - middle[..., None]) / batch.k.clamp(min=1e-100)) ** 2
    needed = needed.clamp(min=2e-100)

    def locked_cosine(r: Tensor, columns: Tensor | slice) -> tuple[Tensor, Tensor]:
        square = needed[..., columns] / (r * r).clamp(min=1e-100)
        cosine = (1 - square).relu().sqrt()  # with relu, a drifting node's gradient is 0
        return cosine, (square / (cosine * r)).nan_to_num(0, 0, 0)

    degree = matrix.magnitudes().row_sums()
    start = degree.detach() * (batch.k > 0)
    found = solve(matrix, locked_cosine, start, not matrix.signed, tol, max_iter)
    return predict(
        "TAT",
        batch,
        found.x,
        degree,
        found.error,
        strict,
        signed_order(matrix, locked_cosine, found.x),
        center=center,
        tol=tol,
        max_iter=max_iter,
    )
