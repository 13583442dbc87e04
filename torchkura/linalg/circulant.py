"""Symmetric circulant matrices (rings and complete graphs), held as one row."""

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.memory import require_memory
from torchkura.base.transforms import stand_in, transforming
from torchkura.linalg.matrix import Matrix, SparseMatrix
from torchkura.linalg.pattern import Pattern


class CirculantMatrix(Matrix):
    """A[n, m] = values[(m − n) mod N], with values[0] = 0 and values[j] = values[N − j].

    A product costs O(N log N) by FFT, or O(N) when all the weights are equal.
    """

    def __init__(self, values: Tensor) -> None:
        super().__init__(values)
        self.blocks, self.n = 1, len(values)
        row = stand_in(values)
        self._uniform = bool((row[1:] == row[1]).all())
        self._nnz = self.n * int(row.count_nonzero())

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def nnz(self) -> int:
        return self._nnz

    @property
    def common_weight(self) -> float | None:
        is_plain = not (self.values.requires_grad or transforming())
        return float(self.values[1]) if self._uniform and is_plain else None

    def _apply(self, x: Tensor) -> Tensor:
        row = self.values.to(x.dtype)
        if self._uniform and not (needs_gradient(row) or transforming()):
            return (x.sum(1, keepdim=True) - x) * row[1]
        spectrum = torch.fft.rfft(row).real[:, None]
        return torch.fft.irfft(torch.fft.rfft(x, dim=1) * spectrum, self.n, dim=1)

    def transposed_product(self, x: Tensor) -> Tensor:
        return self._apply(x)

    def row_sums(self) -> Tensor:
        return self.values.double().sum() * self._ones()

    def column_sums(self) -> Tensor:
        return self.row_sums()

    def with_values(self, values: Tensor) -> "CirculantMatrix":
        return CirculantMatrix(values)

    def block(self, index: int) -> "CirculantMatrix":
        return self

    def sparse(self) -> SparseMatrix:
        if "sparse" in self.cache:
            return self.cache["sparse"]
        require_memory(f"listing all {self.nnz:,} entries of A", 48 * self.nnz, self.device)
        shifts = self.values.nonzero()[:, 0]
        nodes = torch.arange(self.n + 1, device=self.device)
        columns, order = ((nodes[:-1, None] + shifts) % self.n).sort(1)
        pattern = Pattern(nodes * len(shifts), columns.flatten(), 1)
        listed = SparseMatrix(pattern, self.values[shifts][order].flatten(), symmetric=True)
        if not (self.values.requires_grad or transforming()):
            self.cache["sparse"] = listed
        return listed
