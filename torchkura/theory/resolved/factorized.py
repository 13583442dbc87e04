"""Newton's linear system by a sparse LU on the CPU, for networks on which iterating is slow."""

from contextlib import suppress

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchkura.theory.resolved.equations import Linearization


def solve_factorized(
    linear: Linearization, change: Tensor, inverse: Tensor, going: Tensor
) -> Tensor:
    """Solve linear.apply(y) + i·change·Im(y·inverse) = change, for the runs that are `going`."""
    coupling, matrix = linear.equations.coupling, linear.equations.matrix
    direct, mirrored = linear.by_field * coupling, linear.by_conjugate * coupling.conj()
    # What multiplies Re y, A·Re y, Im y, A·Im y and the turn; then the turn's own row.
    parts = (
        1 + 1j * change * inverse.imag,
        -(direct + mirrored),
        1j + 1j * change * inverse.real,
        -1j * (direct - mirrored),
        -linear.by_frequency * linear.stiffness,
        -linear.turning,
        change,
    )
    vectors, step = torch.stack(parts).cpu().numpy(), np.zeros(change.shape, complex)
    for block, _, column in going.nonzero().tolist():
        a = matrix.sparse().block(block).to_scipy()
        with suppress(RuntimeError):  # singular, so there is no step to take
            step[block, :, column] = _solve(a, *vectors[:, block, :, column])
    return torch.from_numpy(step).to(change.device)


def _solve(a: sparse.csr_array, *vectors: np.ndarray) -> np.ndarray:
    own_real, others_real, own_imaginary, others_imaginary, of_turn, turning, rhs = vectors
    diagonal = sparse.diags_array
    rows = sparse.hstack(
        [
            diagonal(own_real) + diagonal(others_real) @ a,
            diagonal(own_imaginary) + diagonal(others_imaginary) @ a,
            sparse.csr_array(of_turn[:, None]),
        ]
    )
    last = sparse.csr_array(np.r_[turning.real, turning.imag, 1][None])
    system = sparse.vstack([rows.real, rows.imag, last], "csc")
    factors = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
    real, imaginary = factors.solve(np.r_[rhs.real, rhs.imag, 0])[:-1].reshape(2, -1)
    return real + 1j * imaginary
