"""Dense eigenproblems that are not Hermitian."""

import torch
from torch import Tensor

from torchkura.base.arguments import CPU

_SMALL = 2048  # rows. A GPU takes a batch of such matrices one at a time, and waits for each


def eig(a: Tensor) -> tuple[Tensor, Tensor]:
    """Give the eigenvalues and the eigenvectors, on the device of the matrices."""
    values, vectors = torch.linalg.eig(_where_fastest(a))
    return values.to(a.device), vectors.to(a.device)


def eigenvalues(a: Tensor) -> Tensor:
    """Give the eigenvalues alone."""
    return torch.linalg.eigvals(_where_fastest(a)).to(a.device)


def _where_fastest(a: Tensor) -> Tensor:
    return a.to(CPU) if a.shape[-1] <= _SMALL else a
