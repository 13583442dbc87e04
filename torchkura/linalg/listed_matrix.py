"""The matrix that a flow multiplies with under torch's transforms."""

import torch
from torch import Tensor

from torchkura.base.transforms import outside, stand_in, transforming
from torchkura.linalg.listed import Listed
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.pattern import Pattern


class ListedMatrix(Matrix):
    """Matrices whose entries, and even their places, a transform may have wrapped."""

    def __init__(self, entries: Listed) -> None:
        super().__init__(entries.values)
        self.entries, self.blocks, self.n = entries, entries.blocks, entries.n

    @property
    def symmetric(self) -> bool:
        return self.plain().symmetric

    @property
    def nnz(self) -> int:
        return len(self.values)

    def _apply(self, x: Tensor) -> Tensor:
        return self.entries.product(x)

    def transposed_product(self, x: Tensor) -> Tensor:
        return self.entries.product(x, transposed=True)

    def gathered_rows(self) -> int:
        return 0 if self.entries.is_dense else self.nnz

    def with_values(self, values: Tensor) -> "ListedMatrix":
        entries = self.entries
        return ListedMatrix(Listed(entries.rows, entries.columns, values, self.blocks, self.n))

    def repeated(self, count: int) -> "ListedMatrix":
        entries, first = self.entries, self.n * torch.arange(count, device=self.device)[:, None]
        rows, columns = ((x + first).flatten() for x in (entries.rows, entries.columns))
        return ListedMatrix(Listed(rows, columns, self.values.repeat(count), count, self.n))

    def block(self, index: int) -> SparseMatrix:
        return self.plain().block(index)

    def sparse(self) -> SparseMatrix:
        return self.plain()

    def plain(self) -> SparseMatrix:
        rows, columns, values = map(
            stand_in, (self.entries.rows, self.entries.columns, self.values)
        )
        size = self.blocks * self.n
        with outside():
            keys, slots = torch.unique(rows * size + columns, return_inverse=True)
            pattern = Pattern.from_sorted(keys // size, keys % size, self.blocks, self.n)
            return SparseMatrix(pattern, values.new_zeros(len(keys)).index_add(0, slots, values))


def under_transforms(matrix: Matrix) -> Matrix:
    """Give a matrix in the form that the transforms at work, if any, can multiply with."""
    if transforming() and isinstance(matrix, SparseMatrix):
        return ListedMatrix(matrix.listed(matrix.values))
    return matrix
