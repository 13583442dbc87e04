"""From a matrix of any kind, or a list of entries, to a `SparseMatrix` without a diagonal."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura.base.arguments import as_device, as_real, as_tensor
from torchkura.base.memory import require_memory
from torchkura.base.transforms import is_mapped, transforming
from torchkura.linalg.matrix import SparseMatrix
from torchkura.linalg.pattern import Pattern

NO_LOOPS = np.empty(0, np.int64)

# By which A[n, m] and A[m, n] may differ. In float64 that covers text with 15 digits too.
_ROUNDINGS = {torch.float32: 8, torch.float64: 64}


class Entries(NamedTuple):
    """Those of a matrix that lie off its diagonal."""

    indices: Tensor
    values: Tensor
    shape: tuple[int, ...]
    loops: np.ndarray
    """The nodes that had a self-loop, in any realization."""

    def matrix(self) -> SparseMatrix:
        """Put them together."""
        return assemble(self.indices, self.values, self.shape)


def list_entries(a: Any) -> Entries:
    """List the indices and values of a matrix of any kind."""
    if not sparse.issparse(a):
        a = as_tensor("a", a)
    shape = tuple(a.shape)
    if len(shape) not in (2, 3) or shape[-1] != shape[-2] or 0 in shape:
        raise ValueError(f"a must be a square matrix, (N, N) or (R, N, N), got shape {shape}")
    if sparse.issparse(a):
        a = a.tocoo()
        return _off_diagonal(
            torch.from_numpy(np.stack(a.coords)).long(), as_tensor("a", a.data), shape
        )
    if is_mapped(a):
        raise NotImplementedError("vmap cannot find the edges of a matrix; use net.reweighted")
    if a.layout == torch.strided:
        indices = a.nonzero().T
        return _off_diagonal(indices, a[tuple(indices)], shape)
    a = (a if a.is_sparse else a.to_sparse_coo()).coalesce()
    if a.dense_dim():
        return list_entries(a.to_dense())
    return _off_diagonal(a.indices(), a.values(), shape)


def _off_diagonal(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Entries:
    """Check the values. The diagonal is dropped, so it may hold anything."""
    loops = NO_LOOPS
    if bool((on_diagonal := indices[-2] == indices[-1]).any()):
        loops = looped_nodes(indices, values)
        indices, values = indices[:, ~on_diagonal], values[~on_diagonal]
    return Entries(indices, as_real("a", values), shape, loops)


def looped_nodes(indices: Tensor, values: Tensor | None) -> np.ndarray:
    """Give the nodes with a self-loop. A NaN on the diagonal is only a mark, and no loop."""
    if transforming():
        return NO_LOOPS
    is_loop = indices[-2] == indices[-1]
    if values is not None:
        is_loop &= values.isfinite() & (values != 0)
    return np.unique(indices[-1][is_loop].cpu().numpy())


def evened_out(matrix: SparseMatrix, precision: torch.dtype | None = None) -> SparseMatrix:
    """Make exactly symmetric each block that is so to rounding, in its dtype or in `precision`."""
    if transforming() or not matrix.nnz or matrix.symmetric:
        return matrix
    flipped, order = matrix.pattern.transpose
    if flipped.columns is not matrix.pattern.columns:
        return matrix
    values = matrix.values.detach()
    mirrored, owner = values[order], matrix.pattern.rows // matrix.n
    rounding = _ROUNDINGS[precision or values.dtype] * torch.finfo(precision or values.dtype).eps
    # A sum that nearly cancels has the error of its terms, so small entries get some slack too.
    size = torch.maximum(values.abs(), values.abs().median())
    is_apart = (values - mirrored).abs() > rounding * size
    is_directed = torch.bincount(owner[is_apart], minlength=matrix.blocks) > 0
    if bool(is_directed.all()):
        return matrix
    even = values.where(is_directed[owner], values / 2 + mirrored / 2)
    return matrix.with_values(even + (matrix.values - values))  # each entry keeps its own gradient


def assemble(indices: Tensor, values: Tensor | None, shape: tuple[int, ...]) -> SparseMatrix:
    """Sort entries, merge repeats, and drop the diagonal and the zeros that need no gradient."""
    blocks, n = shape[0] if len(shape) == 3 else 1, shape[-1]
    require_memory(f"a network of {blocks * n:,} nodes", 32 * blocks * n, as_device(indices.device))
    rows = indices[-2] + (indices[0] * n if len(shape) == 3 else 0)
    keep = indices[-2] != indices[-1]
    keys = rows * n + indices[-1]
    if bool(keep.all()):
        values = None if values is None else values.clone()
    else:
        keys, values = keys[keep], None if values is None else values[keep]
    if not bool((keys[1:] > keys[:-1]).all()):
        keys, slot = keys.unique(return_inverse=True)
        if values is not None:
            values = values.new_zeros(len(keys)).index_add(0, slot, values)
    if values is None:
        values = torch.ones_like(keys, dtype=torch.float64)
    elif not (values.requires_grad or transforming() or bool(values.all())):
        keys, values = keys[values != 0], values[values != 0]
    rows = keys // n
    columns = keys - n * (rows if blocks == 1 else rows - rows // n)
    return SparseMatrix(Pattern.from_sorted(rows, columns, blocks, n), values)
