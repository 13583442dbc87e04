"""The one function that picks a method, a backend and a way to differentiate.

The CPU kernel covers every term that has rows. The other routes list the parts that they cover. A
part that none covers, such as a new one, runs by RK4 in plain torch, with autograd.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

from torchkura import kernels
from torchkura.base.arguments import as_choice
from torchkura.base.choices import BACKENDS
from torchkura.base.transforms import transforming
from torchkura.dynamics.backends import gpu_trial, plain
from torchkura.dynamics.backends.interface import Backend, Backward
from torchkura.dynamics.schemes import CHEBYSHEV, FROZEN_FIELD, RK4, SCHEMES, SELF_STEPPING
from torchkura.dynamics.settings import Request
from torchkura.linalg.circulant import CirculantMatrix
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.model.delay import DELAYS
from torchkura.model.drive import DRIVE
from torchkura.model.inertia import INERTIA
from torchkura.model.lag import EDGE_LAGS, LAG
from torchkura.model.noise import NOISE
from torchkura.model.part import Term
from torchkura.model.plasticity import PLASTICITY
from torchkura.model.rows import Neighbours
from torchkura.model.switching import SWITCHING
from torchkura.model.system import System

ADAPTIVE_METHODS = ("dopri5", "dopri8", "bosh3", "fehlberg2", "adaptive_heun")

_ANY_TERM, _ANY_ROWS = "any term", "any term that has rows"

COVERS: dict[str, set[str]] = {
    # The methods, but for RK4, which covers everything.
    "chebyshev": {LAG, NOISE, DRIVE, SWITCHING},
    "frozen_field": {LAG, NOISE, SWITCHING},
    "lower orders": {_ANY_TERM, LAG, EDGE_LAGS, NOISE, PLASTICITY, SWITCHING},
    "adaptive": {_ANY_TERM, LAG, EDGE_LAGS, SWITCHING},
    # The kernels. Both take fixed steps, outside torch.func.
    "fused": {_ANY_ROWS, LAG, EDGE_LAGS, NOISE, INERTIA, DELAYS, SWITCHING},
    "triton": {LAG, NOISE},
}

_TRITON_DEVICES = ("cuda",)
_LISTED_RING = 2**19  # entries, up to which a kernel beats the FFT in plain torch


@dataclass(frozen=True)
class Plan:
    """How a system is solved."""

    methods: tuple[str, ...]
    """One, or several of which each run takes the cheapest."""
    backend: str
    advance: Backend
    gradients: Literal["none", "adjoint", "kernel", "replay", "autograd"]
    """By "replay" the steps keep no graph, and are taken again in plain torch on the way back."""
    backward: Backward | None = None
    """That of the kernel."""


def plan(system: System, request: Request, is_differentiated: bool = False) -> Plan:
    """Choose the fastest route that covers a system, or refuse one that the caller named."""
    methods = _methods(system, request)
    # The adjoint could not reach what a function depends on. Checkpoints need little memory too.
    has_functions = system.has_functions
    is_adjoint = request.adjoint and is_differentiated and not system.timing.needs_clock

    beyond_kernels = []
    if methods[0] in ADAPTIVE_METHODS:
        beyond_kernels.append(f"the adaptive method {methods[0]!r}")
    if is_adjoint:
        beyond_kernels.append("the adjoint method")
    if transforming():
        beyond_kernels.append("torch.func or forward mode")
    has_tangents = request.purpose == "tangents"
    lacking = {
        "fused": beyond_kernels + _uncovered(system, "fused"),
        "triton": beyond_kernels
        + ["tangent vectors"] * has_tangents
        + _uncovered(system, "triton"),
    }
    if is_differentiated:
        lacking["triton"].append("gradients")
    backend = _backend(system, request.backend, lacking)
    advance = _stepping_function(system, backend, request)

    if request.purpose != "path":
        return Plan(methods, backend, advance, "none")
    is_runge_kutta = methods[0] not in (CHEBYSHEV.name, FROZEN_FIELD.name)
    if is_adjoint:
        return Plan(methods, backend, advance, "adjoint")
    if backend == "fused" and is_runge_kutta and _suit_a_kernel(system):
        from torchkura.dynamics.backends import fused_backward

        backward = Backward(fused_backward.forward, fused_backward.backward)
        return Plan(methods, backend, advance, "kernel", backward)
    return Plan(methods, backend, advance, "autograd" if has_functions else "replay")


def _uncovered(system: System, route: str) -> list[str]:
    """Name the parts that a route does not cover."""
    covered, names = COVERS[route], []
    for part in system.parts.values():
        kinds = {part.name}
        if isinstance(part, Term):
            kinds |= {_ANY_TERM} if part.rows is None else {_ANY_TERM, _ANY_ROWS}
        if part.name and not kinds & covered:
            names.append(part.name)
    return [*dict.fromkeys(names)]


def _methods(system: System, request: Request) -> tuple[str, ...]:
    method, dt = request.method, request.dt
    if method in (None, "auto"):
        # The cheaper schemes give each run stages of its own, which a time would have to follow.
        if request.purpose == "averages" and dt is None and not system.timing.reads_time:
            names = (scheme.name for scheme in SELF_STEPPING)
            return tuple(x for x in names if x == RK4.name or not _uncovered(system, x))
        is_adaptive = request.purpose == "path" and not _uncovered(system, "adaptive")
        is_adaptive &= not system.is_random
        method = "dopri5" if is_adaptive and dt is None else RK4.name
    assert method is not None
    as_choice("method", method, (*ADAPTIVE_METHODS, *SCHEMES))
    is_adaptive = method in ADAPTIVE_METHODS

    if request.adjoint and system.is_random:
        raise ValueError("the adjoint method cannot run noise backwards; use adjoint=False")
    if request.adjoint and method in (CHEBYSHEV.name, FROZEN_FIELD.name):
        raise ValueError(f"the adjoint method cannot run {method!r} backwards; use adjoint=False")
    if request.adjoint:
        _refuse("the adjoint method", _uncovered(system, "adaptive"), "'rk4', with adjoint=False")
    if is_adaptive and (dt is not None or system.is_random):
        raise ValueError(f"dt and noise need a fixed-step method such as 'rk4', got {method!r}")
    if is_adaptive:
        _refuse(f"the adaptive method {method!r}", _uncovered(system, "adaptive"), "'rk4'")
    elif method != RK4.name:
        route = method if method in COVERS else "lower orders"
        _refuse(f"method {method!r}", _uncovered(system, route), "'rk4'")
    if not is_adaptive and request.atol is not None:
        raise ValueError(f"atol needs an adaptive method such as 'dopri5', got {method!r}")
    if transforming() and (is_adaptive or request.adjoint):
        raise NotImplementedError(
            "torch.func and forward mode need fixed steps: pass dt, and leave adjoint=False"
        )
    return (method,)


def _refuse(route: str, uncovered: Collection[str], instead: str) -> None:
    if uncovered:
        raise ValueError(f"{route} does not cover {' or '.join(uncovered)}; use {instead}")


def _backend(system: System, name: str, lacking: dict[str, list[str]]) -> str:
    """Check the caller's backend, or choose one. `lacking` is what each kernel does not cover."""
    as_choice("backend", name, BACKENDS)
    device = system.matrix.device
    if name == "fused" and device.type != "cpu":
        raise ValueError(f"backend 'fused' runs on the CPU only, and the network is on {device}")
    if name == "fused" and not kernels.are_usable():
        raise ValueError(
            "backend 'fused' needs Numba's compiler, which NUMBA_DISABLE_JIT has turned off, or "
            "which does not suit it; use 'auto'"
        )
    _refuse(f"backend {name!r}", lacking.get(name, ()), "'torchdiffeq'")
    if name == "triton" and device.type not in _TRITON_DEVICES and not gpu_trial.is_interpreted():
        raise ValueError(
            f"backend 'triton' needs Triton and a CUDA device, and the network is on {device}; "
            "with TRITON_INTERPRET=1 it runs on the CPU, slowly"
        )
    if name != "auto":
        return name
    if _suit_a_kernel(system):
        if device.type in _TRITON_DEVICES:
            if not lacking["triton"] and device not in gpu_trial.failures:
                return "triton"
        elif device.type == "cpu" and not lacking["fused"] and kernels.are_usable():
            return "fused"
    return "torchdiffeq"


def _stepping_function(system: System, backend: str, request: Request) -> Backend:
    has_tangents = request.purpose == "tangents"
    if backend == "torchdiffeq":
        return plain.advance_with_tangents if has_tangents else plain.advance
    if backend == "triton":
        return gpu_trial.advance_or_fall_back if request.backend == "auto" else gpu_trial.advance
    from torchkura.dynamics.backends import fused, fused_tangents  # slow to load

    return fused_tangents.advance if has_tangents else fused.advance


def _suit_a_kernel(system: System) -> bool:
    """Tell whether listing all the entries pays. A large ring has a faster product of its own."""
    has_delays = any(x.is_delayed for x in system.rows)
    is_on_cpu = system.matrix.device.type == "cpu"

    def suits(matrix: Matrix) -> bool:
        if isinstance(matrix, CirculantMatrix) and not matrix.values.requires_grad:
            needs_no_list = is_on_cpu and not has_delays and matrix.common_weight is not None
            return needs_no_list or matrix.nnz <= _LISTED_RING
        return isinstance(matrix, SparseMatrix)

    others = (row.sum.matrix for row in system.rows if isinstance(row.sum, Neighbours))
    return all(map(suits, (*system.matrices, *others)))
