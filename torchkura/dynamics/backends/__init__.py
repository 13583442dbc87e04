"""Who takes the steps. Every backend gives the same phases and the same readings, to rounding."""

from torchkura.base.arguments import as_choice
from torchkura.base.choices import BACKENDS
from torchkura.dynamics.backends import gpu_trial, reference, tangents, tensor_backward
from torchkura.dynamics.backends.seam import Backend, Backward, Retrace, State, Steps
from torchkura.dynamics.flow import Flow
from torchkura.linalg.matrix import SparseMatrix

_TRITON_DEVICES = ("cuda",)

__all__ = [
    "Backend",
    "Retrace",
    "State",
    "Steps",
    "choose",
    "choose_backward",
    "choose_for_tangents",
]


def choose(
    name: str, flow: Flow, beyond_kernels: str | None = None, for_gradients: bool = False
) -> tuple[str, Backend]:
    """Give a backend and its name. `beyond_kernels` names what only torchdiffeq would cover."""
    as_choice("backend", name, BACKENDS)
    device = flow.matrix.device
    beyond_triton = beyond_kernels or _beyond_triton(flow, for_gradients)
    if name == "fused" and device.type != "cpu":
        raise ValueError(f"backend 'fused' runs on the CPU only, and the network is on {device}")
    if uncovered := {"fused": beyond_kernels, "triton": beyond_triton}.get(name):
        raise ValueError(f"backend {name!r} does not cover {uncovered}; use 'torchdiffeq'")
    if name == "triton":
        if device.type not in _TRITON_DEVICES and not gpu_trial.is_interpreted():
            raise ValueError(
                f"backend 'triton' needs Triton and a CUDA device, and the network is on {device}; "
                "with TRITON_INTERPRET=1 it runs on the CPU, slowly"
            )
        return name, gpu_trial.advance

    may_choose = name == "auto" and isinstance(flow.matrix, SparseMatrix)
    if may_choose and device.type in _TRITON_DEVICES:
        if not beyond_triton and device not in gpu_trial.failures:
            return "triton", gpu_trial.advance_or_fall_back
    elif name == "fused" or (may_choose and device.type == "cpu" and not beyond_kernels):
        from torchkura.dynamics.backends import fused, fused_links  # Numba is slow to load

        return "fused", fused.advance if flow.links is None else fused_links.advance
    return "torchdiffeq", reference.advance


def _beyond_triton(flow: Flow, for_gradients: bool) -> str | None:
    if flow.drive is not None:
        return "a drive"
    return flow.needs_rk4 or ("gradients" if for_gradients else None)


def choose_backward(name: str, flow: Flow, wanted: set[str]) -> Backward:
    """Give the backward pass that goes with a backend."""
    if choose(name, flow, for_gradients=True)[0] == "fused" and "noise" not in wanted:
        from torchkura.dynamics.backends import fused_backward

        return fused_backward.retreat
    return tensor_backward.retreat


def choose_for_tangents(name: str, flow: Flow) -> tuple[str, tangents.TangentBackend]:
    """Give a backend that carries tangent vectors, and its name."""
    if name == "triton":
        raise ValueError("backend 'triton' does not cover tangent vectors; use 'torchdiffeq'")
    beyond = None if flow.links is None else "tangent vectors with a lag for each edge"
    if choose(name, flow, beyond)[0] == "fused":
        from torchkura.dynamics.backends import fused_tangents

        return "fused", fused_tangents.advance
    return "torchdiffeq", tangents.advance
