"""Products in plain tensor operations, which every transform of torch understands."""

from functools import cached_property

import torch
from torch import Tensor

# Gathering an entry takes as long as some tens of entries of a dense product.
_DENSE_SHARE = 0.03


class Listed:
    """A block-diagonal matrix as a list of entries in any order. Repeats add up.

    Unlike a sparse product, a gather and a scatter hold a row of x for every entry.
    """

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor, blocks: int, n: int) -> None:
        self.rows, self.columns, self.values = rows.long(), columns.long(), values
        self.blocks, self.n = blocks, n
        self.is_dense = len(values) >= _DENSE_SHARE * blocks * n * n

    def product(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Give A·x or Aᵀ·x for x `(B, N, C)`."""
        if self.is_dense:  # in float64, which neither autocast nor TF32 rounds
            return torch.bmm(self._dense.mT if transposed else self._dense, x.double()).to(x.dtype)
        rows, columns = (self.columns, self.rows) if transposed else (self.rows, self.columns)
        flat = x.reshape(-1, x.shape[-1])
        terms = flat.index_select(0, columns) * self.values.to(x.dtype)[:, None]
        return torch.zeros_like(flat).index_add(0, rows, terms).view(x.shape)

    def outer(self, left: Tensor, right: Tensor) -> Tensor:
        """Give Σ_c left[n, c]·right[m, c] for each entry (n, m)."""
        left, right = left.reshape(-1, left.shape[-1]), right.reshape(-1, right.shape[-1])
        return (left.index_select(0, self.rows) * right.index_select(0, self.columns)).sum(-1)

    @cached_property
    def _dense(self) -> Tensor:
        places, values = self.rows * self.n + self.columns % self.n, self.values.double()
        flat = values.new_zeros(self.blocks * self.n**2).index_add(0, places, values)
        return flat.view(self.blocks, self.n, self.n)
