"""The derivative of a solution, by one linear solve."""

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.errors import ConvergenceError
from torchkura.linalg.implicit import first_order, reroute
from torchkura.linalg.krylov import bicgstab, peak
from torchkura.theory.resolved.equations import Equations, Linearization
from torchkura.theory.resolved.iteration import Solution

_RTOL, _MAX_ITER, _REFINEMENTS = 1e-10, 10_000, 5


def with_gradients(
    equations: Equations, solution: Solution, exact: Tensor
) -> tuple[Tensor, Tensor]:
    """Give m and Ω, differentiable where they are `exact`. A gradient elsewhere is 0 or refused."""
    m, frequency = solution.m, solution.frequency
    parts = equations.matrix.values, equations.omega, equations.coupling, equations.noise
    if not needs_gradient(*parts):
        return m, frequency
    if equations.drivers is not None:
        frequency = frequency.where(equations.is_free, equations.driving_frequency())
    with torch.no_grad():
        linear = Linearization(equations, m, frequency)
    is_estimate = ~exact & (m != 0).any(1, keepdim=True)

    def adjoint(grad: Tensor) -> Tensor:
        if bool((is_estimate & (grad != 0)).any()):
            raise ConvergenceError(
                "the phase-resolved theory has no gradient where it has not converged; use only "
                "the runs for which .converged is true"
            )
        y, miss = torch.zeros_like(grad), grad * exact
        for _ in range(_REFINEMENTS):  # BiCGStab's own residual drifts from the true one
            y = y + bicgstab(linear.apply_transposed, miss, _RTOL**0.5, _MAX_ITER)[0]
            miss = grad * exact - linear.apply_transposed(y)
            if bool((peak(miss) <= _RTOL * peak(grad)).all()):
                return y
        raise ConvergenceError("no gradient exists here: the solution is at a bifurcation")

    # A node without a field has m = 0 whatever changes. Lend it one, so that its slopes are finite.
    field = equations.field(m)
    has_field = field != 0
    image = equations.respond(field.where(has_field, 1), frequency) * has_field
    y = reroute(m, image, adjoint)
    return y, first_order(solution.frequency, frequency + linear.stiffness * linear.turn(y))
