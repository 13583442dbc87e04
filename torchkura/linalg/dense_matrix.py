"""Matrices that are given, kept and multiplied as dense tensors. Their diagonal is ignored."""

import math
from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.memory import require_memory
from torchkura.base.transforms import own_precision, stand_in, transforming
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.pattern import Pattern

_ENTRY_BYTES = 40  # while all the entries are listed


class DenseMatrix(Matrix):
    """`values` is `(B, N, N)`. A product copies it only if it needs another dtype."""

    def __init__(self, values: Tensor, precision: torch.dtype | None = None) -> None:
        """`precision` is a lower one that the caller has asked for in float32 products."""
        super().__init__(values)
        self.blocks, self.n, self.precision = len(values), values.shape[-1], precision

    @property
    def symmetric(self) -> bool:
        values = stand_in(self.values)
        return torch.equal(values, values.mT)

    @property
    def nnz(self) -> int:
        return self.blocks * max(self.n * (self.n - 1), 1)

    @property
    def diagonal(self) -> Tensor:
        """`(B, N, 1)`."""
        return self.values.diagonal(dim1=1, dim2=2)[..., None]

    def with_harmless_diagonal(self) -> "DenseMatrix":
        """Give this matrix, or a copy with zeros on the diagonal if that is heavy.

        Products take in the diagonal and then subtract it, which costs digits where it outweighs
        the rest of its row. A row's Euclidean norm is at least its strength over √N. It also leaves
        rounding errors in the diagonal's gradient, from which an optimizer would learn.
        """
        if not transforming():
            is_light = self.diagonal.detach().abs() * math.sqrt(self.n) <= self.strengths()
            if bool(is_light.all()):
                return self._without_gradient_on_diagonal()
        return self.with_values(_cleared_on_diagonal(self.values))

    def _without_gradient_on_diagonal(self) -> "DenseMatrix":
        if not needs_gradient(self.values):
            return self
        matrix = self.with_values(self.values.view_as(self.values))
        matrix.values.register_hook(_cleared_on_diagonal)
        matrix.cache.update(self.cache)
        return matrix

    def entry_counts(self) -> Tensor:
        return self.values.new_full(
            (self.blocks, 1, 1), self.nnz // self.blocks, dtype=torch.float64
        )

    def _apply(self, x: Tensor) -> Tensor:
        with own_precision():
            return torch.bmm(self.values.to(x.dtype), x) - self.diagonal.to(x.dtype) * x

    def transposed_product(self, x: Tensor) -> Tensor:
        return self.with_values(self.values.mT) @ x

    def operand(self, dtype: torch.dtype) -> Tensor:
        """Give the values as the BLAS is to multiply them with a dtype, without gradient."""
        dtype = (self.precision or dtype) if dtype is torch.float32 else dtype
        if ("operand", dtype) not in self.cache:
            self.cache["operand", dtype] = self.values.detach().to(dtype)
        return self.cache["operand", dtype]

    def row_sums(self) -> Tensor:
        return (self.values.sum(2, keepdim=True) - self.diagonal).double()

    def column_sums(self) -> Tensor:
        return (self.values.sum(1)[..., None] - self.diagonal).double()

    def strengths(self) -> Tensor:
        if "strengths" not in self.cache:
            values = stand_in(self.values)
            sums = torch.linalg.vector_norm(values, 1, 2) - values.diagonal(dim1=1, dim2=2).abs()
            self.cache["strengths"] = sums[..., None]
        return self.cache["strengths"]

    def cancellation(self) -> float:
        """Give the share of the largest strength that is left when opposite entries cancel."""
        plain = self.plain()
        left = torch.maximum(plain.row_sums().abs().max(), plain.values.norm(dim=2).max())
        return float((left / self.strengths().max()).nan_to_num(1).clamp(max=1))

    def with_values(self, values: Tensor) -> "DenseMatrix":
        return DenseMatrix(values, self.precision)

    def block(self, index: int) -> "DenseMatrix":
        return self if self.blocks == 1 else self.with_values(self.values[index, None])

    def sparse(self) -> SparseMatrix:
        n = self.n
        if "pattern" not in self.cache:
            require_memory(f"listing {self.nnz:,} edges", _ENTRY_BYTES * self.nnz, self.device)
            rows, columns = (~torch.eye(n, dtype=torch.bool, device=self.device)).nonzero().T
            self.cache["pattern"] = Pattern.from_sorted(rows, columns, 1, n).repeated(self.blocks)
        # Between two entries of the diagonal lie N others.
        values = self.values.flatten(1)[:, 1:].unflatten(1, (n - 1, n + 1))[..., :-1]
        return SparseMatrix(self.cache["pattern"], values.flatten())


def _cleared_on_diagonal(x: Any) -> Any:
    if x is None:  # a gradient that nothing has reached
        return None
    return x.masked_fill(torch.eye(x.shape[-1], dtype=torch.bool, device=x.device), 0)
