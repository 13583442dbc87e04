"""Who takes the steps. Every backend gives the same phases and the same readings, to rounding."""

from torchkura.base.arguments import as_choice
from torchkura.dynamics.backends import reference, tensor_backward
from torchkura.dynamics.backends.seam import Backend, Backward, Retrace, State, Steps
from torchkura.dynamics.flow import Flow
from torchkura.linalg.matrix import SparseMatrix

BACKENDS = ("auto", "torchdiffeq", "fused")

__all__ = ["BACKENDS", "Backend", "Retrace", "State", "Steps", "choose", "choose_backward"]


def choose(name: str, flow: Flow, beyond_kernel: str | None = None) -> tuple[str, Backend]:
    """Give a backend and its name. `beyond_kernel` names what the CPU kernel would not cover."""
    as_choice("backend", name, BACKENDS)
    matrix = flow.matrix
    on_cpu = matrix.device.type == "cpu"
    if name == "fused" and not on_cpu:
        raise ValueError(
            f"backend 'fused' runs on the CPU only, and the network is on {matrix.device}"
        )
    if name == "fused" and beyond_kernel:
        raise ValueError(f"backend 'fused' does not cover {beyond_kernel}; use 'torchdiffeq'")
    suits_kernel = on_cpu and isinstance(matrix, SparseMatrix) and not beyond_kernel
    if name == "fused" or (name == "auto" and suits_kernel):
        from torchkura.dynamics.backends import fused, fused_links  # Numba is slow to load

        return "fused", fused.advance if flow.links is None else fused_links.advance
    return "torchdiffeq", reference.advance


def choose_backward(name: str, flow: Flow, wanted: set[str]) -> Backward:
    """Give the backward pass that goes with a backend."""
    if choose(name, flow)[0] == "fused" and "noise" not in wanted:
        from torchkura.dynamics.backends import fused_backward

        return fused_backward.retreat
    return tensor_backward.retreat
