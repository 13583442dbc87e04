"""Newton's linear system by a sparse LU on the CPU, for networks on which iterating is slow."""

from contextlib import suppress

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import splu
from torch import Tensor

from torchkura.linalg.fill import elimination_order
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
    for block in range(len(going)):
        if not len(columns := going[block, 0].nonzero()[:, 0].tolist()):
            continue
        if ("Newton's system", block) not in matrix.cache:
            a, order = matrix.sparse().block(block).to_scipy(), elimination_order(matrix, block)
            matrix.cache["Newton's system", block] = _System(a, order)
        system = matrix.cache["Newton's system", block]
        for column in columns:
            with suppress(RuntimeError):  # singular, so there is no step to take
                step[block, :, column] = system.solve(*vectors[:, block, :, column])
    return torch.from_numpy(step).to(change.device)


class _System:
    """Where the entries of one network's real system lie.

    Each node has two unknowns side by side, Re y and Im y, and the turn comes last. The nodes stand
    in an order that keeps the factors sparse.
    """

    def __init__(self, a: sparse.csr_array, place: np.ndarray) -> None:
        entries, nodes = a.tocoo(), np.arange(len(place))
        self.receivers, self.weights, self.size = entries.row, entries.data, 2 * len(place) + 1
        self.unknowns = 2 * place + np.arange(2)[:, None]
        """The places of Re y and of Im y, `(2, N)`."""
        receivers, senders = np.r_[nodes, entries.row], np.r_[nodes, entries.col]
        rows, columns = np.broadcast_arrays(
            self.unknowns[:, None, receivers], self.unknowns[None, :, senders]
        )
        each, last = self.unknowns.ravel(), np.full(self.size - 1, self.size - 1)
        rows = np.r_[rows.ravel(), each, last, self.size - 1]
        columns = np.r_[columns.ravel(), last, each, self.size - 1]
        places, self.slots = np.unique(columns * np.int64(self.size) + rows, return_inverse=True)
        pointers = np.searchsorted(places, np.arange(self.size + 1) * self.size)
        self.structure = (places % self.size).astype(np.intc), pointers.astype(np.intc)
        """In compressed columns. `slots` says where each value goes there; a loop shares one."""

    def solve(self, *vectors: np.ndarray) -> np.ndarray:
        """Give y, from the complex vectors that `solve_factorized` lists."""
        own_real, others_real, own_imaginary, others_imaginary, of_turn, turning, change = vectors
        of_nodes = np.r_[
            own_real,
            others_real[self.receivers] * self.weights,
            own_imaginary,
            others_imaginary[self.receivers] * self.weights,
        ]
        values = np.concatenate([x for z in (of_nodes, of_turn, turning) for x in (z.real, z.imag)])
        values = np.bincount(self.slots, np.append(values, 1))
        system = sparse.csc_array((values, *self.structure), (self.size, self.size))
        right_side = np.zeros(self.size)
        right_side[self.unknowns] = change.real, change.imag
        factors = splu(system, "NATURAL", diag_pivot_thresh=0.01, relax=1, panel_size=1)
        real, imaginary = factors.solve(right_side)[self.unknowns]
        return real + 1j * imaginary
