"""What is to be followed, and by which method."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_choice, as_float, as_real, needs_gradient
from torchkura.base.transforms import is_mapped, outside, stand_in, transforming, varies
from torchkura.dynamics.flow import Flow, whole_turns
from torchkura.dynamics.past import Past
from torchkura.dynamics.paths.drive import Drive
from torchkura.dynamics.schemes import CHEBYSHEV, FROZEN_FIELD, SCHEMES

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")


@dataclass(frozen=True, eq=False)
class Course:
    """Runs that start somewhere, and are wanted at some times."""

    flow: Flow
    start: Tensor
    """`(B, N, C)`, in float64."""
    times: np.ndarray
    counters: Tensor
    """Of the noise, `(B, 1, C)`."""
    drive: Drive | None
    past: Past | None = None
    velocity: Tensor | None = None
    origin: float = 0.0
    """What is added to `times` to give the caller's."""

    @property
    def elapsed(self) -> np.ndarray:
        """The times since the first."""
        return self.times - self.times[0]

    @property
    def samples(self) -> Tensor | None:
        """The drive's samples, if there is a drive and it is no function."""
        return None if self.drive is None else self.drive.samples

    @property
    def has_function(self) -> bool:
        """Whether the drive is a function of time."""
        return self.drive is not None and self.drive.function is not None


@dataclass(frozen=True)
class Solver:
    """The caller's choice of a method."""

    method: str | None = None
    dt: float | None = None
    adjoint: bool = False
    atol: float | None = None
    backend: str = "auto"

    def checked(self, course: Course) -> "Solver":
        """Name the method, and refuse what it does not cover."""
        flow, method = course.flow, self.method
        is_noisy = flow.noise is not None
        is_stepped = flow.delay is not None or flow.inertia is not None
        if method in (None, "auto"):
            method = "dopri5" if self.dt is None and not (is_noisy or is_stepped) else "rk4"
        as_choice("method", method, (*ADAPTIVE_METHODS, *SCHEMES))
        is_adaptive = method in ADAPTIVE_METHODS
        if self.adjoint and is_noisy:
            raise ValueError("the adjoint method cannot run noise backwards; use adjoint=False")
        if is_stepped and (is_adaptive or self.adjoint):
            what = "the adjoint method" if self.adjoint else f"the adaptive method {method!r}"
            term = "inertia" if flow.delay is None else "delays"
            raise ValueError(f"{what} does not cover {term}; use 'rk4', with adjoint=False")
        if not is_adaptive:
            SCHEMES[str(method)].require_covers(flow.needs_rk4)
        if is_adaptive and (self.dt is not None or is_noisy):
            raise ValueError(f"dt and noise need a fixed-step method such as 'rk4', got {method!r}")
        if not is_adaptive and self.atol is not None:
            raise ValueError(f"atol needs an adaptive method such as 'dopri5', got {method!r}")
        if self.adjoint and method in (CHEBYSHEV.name, FROZEN_FIELD.name):
            raise ValueError(
                f"the adjoint method cannot run {method!r} backwards; use adjoint=False"
            )
        if course.drive is not None and method == FROZEN_FIELD.name:
            raise ValueError(f"method {method!r} does not cover a drive; use 'rk4'")
        if transforming() and (is_adaptive or self.adjoint):
            raise NotImplementedError(
                "torch.func and forward mode need fixed steps: pass dt, and leave adjoint=False"
            )
        dt = None if self.dt is None else as_float("dt", self.dt, sign="positive")
        return replace(self, method=method, dt=dt)


def as_times(t: Array) -> np.ndarray:
    """Convert and check the caller's times."""
    t = as_real("t", t)
    if needs_gradient(t) or varies(t):
        raise ValueError("there is no gradient with respect to t; pass t.detach()")
    if is_mapped(t):
        raise NotImplementedError("vmap cannot give each sample its own times")
    with outside():
        times = stand_in(t).cpu().double().numpy()
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise ValueError(
            f"t must be a 1-D sequence of increasing times, got {times.tolist()!r:.60}"
        )
    return times


def split_turns(phases: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Give phases in [−π, π], where float32 keeps its resolution, and what was taken off them."""
    winding = math.tau * whole_turns(phases.double())
    return (phases - winding).to(dtype).contiguous(), winding


def in_callers_frame(
    phases: Tensor, winding: Tensor, centre: Tensor, elapsed: Tensor, dtype: torch.dtype
) -> Tensor:
    """Add whole turns and the frame's rotation to phases `(T, B, N, C)` at times `(T,)`."""
    rotation = centre * elapsed.to(phases.device)[:, None, None, None]
    return (phases + (winding + rotation)).to(dtype)
