"""Who takes the steps. Every backend gives the same phases and the same readings, to rounding."""

from torchkura.base.arguments import as_choice
from torchkura.dynamics.backends import reference
from torchkura.dynamics.backends.seam import Backend, State, Steps
from torchkura.linalg.matrix import Matrix, SparseMatrix

BACKENDS = ("auto", "torchdiffeq", "fused")

__all__ = ["BACKENDS", "Backend", "State", "Steps", "choose"]


def choose(name: str, matrix: Matrix, beyond_kernel: str | None = None) -> tuple[str, Backend]:
    """Give a backend and its name. `beyond_kernel` names what the CPU kernel would not cover."""
    as_choice("backend", name, BACKENDS)
    on_cpu = matrix.device.type == "cpu"
    if name == "fused" and not on_cpu:
        raise ValueError(
            f"backend 'fused' runs on the CPU only, and the network is on {matrix.device}"
        )
    if name == "fused" and beyond_kernel:
        raise ValueError(f"backend 'fused' does not cover {beyond_kernel}; use 'torchdiffeq'")
    suits_kernel = on_cpu and isinstance(matrix, SparseMatrix) and not beyond_kernel
    if name == "fused" or (name == "auto" and suits_kernel):
        from torchkura.dynamics.backends import fused  # Numba is slow to load

        return "fused", fused.advance
    return "torchdiffeq", reference.advance
