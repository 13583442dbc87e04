"""Hand a course to the solver that the caller chose."""

from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.memory import require_memory
from torchkura.dynamics import backends
from torchkura.dynamics.model import Model
from torchkura.dynamics.paths.course import ADAPTIVE_METHODS, Course, Solver
from torchkura.dynamics.paths.delayed import solve_with_delays
from torchkura.dynamics.paths.fixed import FixedSteps
from torchkura.dynamics.paths.spans import SpanSolver
from torchkura.dynamics.paths.step_size import step_and_stages
from torchkura.dynamics.schemes import SCHEMES

_COPIES = 3  # of the path, on its way to the caller's frame and shape


def evolve(course: Course, solver: Solver, model: Model | None = None) -> Tensor:
    """Give the unwrapped phases `(T, B, N, C)`. A `model` of the same runs may save work."""
    flow, drive, solver = course.flow, course.drive, solver.checked(course)
    size = _COPIES * len(course.times) * flow.omega.nbytes
    require_memory(f"a trajectory of {len(course.times):,} times", size, flow.omega.device)

    # The adjoint could not reach what a function depends on. Checkpoints need little memory too.
    samples = course.samples
    adjoint = solver.adjoint and (drive is None or samples is not None)
    adjoint = adjoint and needs_gradient(course.start, samples, *flow.inputs.values())
    method = str(solver.method)
    if method in ADAPTIVE_METHODS:
        backends.choose(solver.backend, flow, f"the adaptive method {method!r}")
        return SpanSolver.adaptive(course, method, solver.atol, adjoint).solve()

    scheme = SCHEMES[method]
    dt, stages = step_and_stages(course, scheme, solver.dt, model)
    if adjoint:
        backends.choose(solver.backend, flow, "the adjoint method")
        return SpanSolver.fixed_adjoint(course, method, dt).solve()
    fixed = FixedSteps(course, scheme, dt, stages, solver.backend)
    if flow.delay is None:
        return fixed.solve()
    assert model is not None
    return solve_with_delays(fixed, model)
