"""Where a sparse factorization stays sparse: on trees, chains and planar grids.

Those are just the graphs on which iterative solvers are slow.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from torchkura.linalg.matrix import Matrix, SparseMatrix

_FEW_CYCLES = 3000
_NARROW_BAND = 4  # times √N: a square lattice has 1
_SPARSE_DEGREE = 12
_AFFORDABLE = 4e9  # operations, which take about a second


def has_little_fill(matrix: Matrix) -> bool:
    """Tell it of every block."""
    if not isinstance(matrix, SparseMatrix):
        return False
    if "little fill" not in matrix.cache:
        blocks = (matrix.block(index).to_scipy() for index in range(matrix.blocks))
        matrix.cache["little fill"] = all(_is_thin(abs(a) + abs(a).T) for a in blocks)
    return matrix.cache["little fill"]


def is_affordable_once(matrix: Matrix) -> bool:
    """Tell whether one network can be factorized once, although it may fill in.

    In a banded order, the work is at most the sum of the squared widths of the rows.
    """
    if not isinstance(matrix, SparseMatrix) or matrix.nnz**2 > _AFFORDABLE * matrix.n:
        return False
    a = matrix.to_scipy()
    return bool((_row_widths(abs(a) + abs(a).T) ** 2.0).sum() <= _AFFORDABLE)


def elimination_order(matrix: Matrix, block: int) -> np.ndarray:
    """Give each node's place in an order that keeps a block's factors sparse: minimum degree."""
    if ("elimination order", block) not in matrix.cache:
        a = abs(matrix.sparse().block(block).to_scipy()).sign()
        dominant = (sparse.diags_array((a + a.T).sum(1) + 1) - a - a.T).tocsc()
        factors = splu(dominant, "MMD_AT_PLUS_A", options={"SymmetricMode": True})
        matrix.cache["elimination order", block] = factors.perm_c.copy()
    return matrix.cache["elimination order", block]


def _is_thin(a: sparse.sparray) -> bool:
    n = a.shape[0]
    if a.nnz // 2 - n <= _FEW_CYCLES:
        return True
    if a.nnz > _SPARSE_DEGREE * n:
        return False
    return bool(_row_widths(a).max() <= _NARROW_BAND * n**0.5)


def _row_widths(a: sparse.sparray) -> np.ndarray:
    """Give how far each row of a symmetric matrix reaches to the left, in a banded order."""
    place = np.argsort(reverse_cuthill_mckee(sparse.csr_array(a), symmetric_mode=True))
    rows, columns = a.tocoo().coords
    widths = np.zeros_like(place)
    np.maximum.at(widths, rows, place[rows] - place[columns])
    return widths
