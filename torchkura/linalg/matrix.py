"""The operator that applies B matrices to a block of vectors. Every solver goes through it."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchkura.base.arguments import needs_gradient
from torchkura.linalg.pattern import Pattern

_TILE_BYTES = 256  # torch's CPU product runs at half the rate on wider rows

# A dense product is faster from this share of all pairs on. A few nodes take no time either way.
_DENSE_SHARE, _DENSE_NODES = 0.3, 16


class Matrix(ABC):
    """B real N × N matrices that never change. `matrix @ x` maps `(B, N, C)` to `(B, N, C)`."""

    blocks: int
    n: int

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self.device = values.device
        self.cache: dict[Any, Any] = {}
        """Whatever follows from the values alone. Nothing in it carries a gradient."""

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "cache": {}}

    def __matmul__(self, x: Tensor) -> Tensor:
        if not x.is_complex():
            return self._apply(x)
        pairs = torch.view_as_real(x.resolve_conj().contiguous()).flatten(2)
        return torch.view_as_complex(self._apply(pairs).contiguous().unflatten(2, (-1, 2)))

    @abstractmethod
    def _apply(self, x: Tensor) -> Tensor: ...

    @property
    @abstractmethod
    def symmetric(self) -> bool:
        """Whether every block equals its transpose exactly."""

    @property
    @abstractmethod
    def nnz(self) -> int:
        """The number of entries, over all blocks."""

    def entry_counts(self) -> Tensor:
        """Give the number of values that each block stores, `(B, 1, 1)`."""
        return torch.full((1, 1, 1), len(self.values), dtype=torch.float64, device=self.device)

    @abstractmethod
    def transposed_product(self, x: Tensor) -> Tensor:
        """Give Aᵀx for real x."""

    @abstractmethod
    def with_values(self, values: Tensor) -> "Matrix":
        """Give the matrix with the same structure and other values, on their device."""

    @abstractmethod
    def block(self, index: int) -> "Matrix":
        """Give one of the B matrices."""

    @abstractmethod
    def sparse(self) -> "SparseMatrix":
        """Give the same matrices with every entry stored."""

    @property
    def signed(self) -> bool:
        """Whether any entry is negative."""
        if "signed" not in self.cache:
            self.cache["signed"] = bool(self.values.min() < 0)
        return self.cache["signed"]

    def symmetric_blocks(self) -> Tensor:
        """Tell which of the B matrices equal their transposes, `(B, 1, 1)`."""
        return self._for_each_block("symmetric")

    def signed_blocks(self) -> Tensor:
        """Tell which of the B matrices have a negative entry, `(B, 1, 1)`."""
        return self._for_each_block("signed")

    def _for_each_block(self, quality: str) -> Tensor:
        if ("blocks", quality) not in self.cache:
            found = [getattr(self.block(index), quality) for index in range(self.blocks)]
            self.cache["blocks", quality] = torch.tensor(found, device=self.device)[:, None, None]
        return self.cache["blocks", quality]

    def magnitudes(self) -> "Matrix":
        """Give |A|."""
        return self.with_values(self.values.abs()) if self.signed else self

    def row_sums(self) -> Tensor:
        """Give A·1 in float64, `(B, N, 1)`."""
        return self @ self._ones()

    def column_sums(self) -> Tensor:
        """Give Aᵀ·1 in float64, `(B, N, 1)`."""
        return self.transposed_product(self._ones())

    def _ones(self) -> Tensor:
        return torch.ones(self.blocks, self.n, 1, dtype=torch.float64, device=self.device)


class SparseMatrix(Matrix):
    """Matrices with listed entries, multiplied as one block-diagonal CSR matrix, or densely."""

    def __init__(self, pattern: Pattern, values: Tensor, symmetric: bool | None = None) -> None:
        super().__init__(values)
        self.pattern, self.blocks, self.n = pattern, pattern.blocks, pattern.n
        self._symmetric = symmetric

    @property
    def symmetric(self) -> bool:
        if self._symmetric is None:
            flipped, order = self.pattern.transpose
            same_places = flipped.columns is self.pattern.columns
            values = self.values.detach()
            uniform = bool(values.min() == values.max())
            self._symmetric = same_places and (
                uniform or torch.equal(values.index_select(0, order), values)
            )
        return self._symmetric

    @property
    def nnz(self) -> int:
        return len(self.values)

    def entry_counts(self) -> Tensor:
        return self.pattern.pointers[:: self.n].diff().double()[:, None, None]

    def _apply(self, x: Tensor) -> Tensor:
        return _Product.apply(self.values, x, self, False)

    def transposed_product(self, x: Tensor) -> Tensor:
        return _Product.apply(self.values, x, self, True)

    def multiply(self, x: Tensor, transposed: bool) -> Tensor:
        """Give A·x or Aᵀ·x by the faster product, without gradient."""
        is_dense = self.n >= _DENSE_NODES and self.nnz >= _DENSE_SHARE * self.blocks * self.n**2
        if not is_dense or not _keeps_all_digits(x.dtype):
            return _multiply(self.csr(x.dtype, transposed), x)
        dense = self.dense(x.dtype)
        product = x.new_empty(x.shape)  # autocast leaves a product with `out` in its own dtype
        return torch.bmm(dense.mT if transposed else dense, x.detach(), out=product)

    def dense(self, dtype: torch.dtype) -> Tensor:
        """Give the cached dense form `(B, N, N)`, without gradient."""
        if ("dense", dtype) not in self.cache:
            pattern, values = self.pattern, self.values.detach().to(dtype)
            places = pattern.rows.long() * self.n + pattern.columns % self.n
            flat = values.new_zeros(self.blocks * self.n**2).index_put_((places,), values)
            self.cache["dense", dtype] = flat.view(self.blocks, self.n, self.n)
        return self.cache["dense", dtype]

    def csr(self, dtype: torch.dtype, transposed: bool = False) -> Tensor:
        """Give the cached CSR form, without gradient."""
        transposed = transposed and not self.symmetric
        if (dtype, transposed) not in self.cache:
            pattern, values = self.pattern, self.values.detach().to(dtype)
            if transposed:
                pattern, order = pattern.transpose
                values = values[order]
            self.cache[dtype, transposed] = pattern.csr(values)
        return self.cache[dtype, transposed]

    def with_values(self, values: Tensor) -> "SparseMatrix":
        pattern = self.pattern
        if values.device != self.device:
            moved = (part.to(values.device) for part in (pattern.pointers, pattern.columns))
            pattern = Pattern(next(moved), next(moved), self.blocks)
        return SparseMatrix(pattern, values)

    def block(self, index: int) -> "SparseMatrix":
        if self.blocks == 1:
            return self
        start, stop = self.pattern.offsets[index : index + 2]
        pointers = self.pattern.pointers[index * self.n : (index + 1) * self.n + 1] - start
        pattern = Pattern(pointers, self.pattern.columns[start:stop] - index * self.n, 1)
        return SparseMatrix(pattern, self.values[start:stop], self._symmetric or None)

    def sparse(self) -> "SparseMatrix":
        return self

    def transpose(self) -> "SparseMatrix":
        """Give Aᵀ."""
        pattern, order = self.pattern.transpose
        return SparseMatrix(pattern, self.values[order], self._symmetric)

    def to_scipy(self) -> csr_array:
        """Give a float64 copy on the CPU, without stored zeros."""
        parts = (self.values.detach().double(), self.pattern.columns, self.pattern.pointers)
        shape = (self.pattern.size,) * 2
        copy = csr_array(tuple(part.cpu().numpy() for part in parts), shape=shape, copy=True)
        copy.eliminate_zeros()
        return copy

    @staticmethod
    def join(parts: list["SparseMatrix"]) -> "SparseMatrix":
        """Put the blocks of several matrices with the same N into one."""
        pointers, columns, rows, entries = [parts[0].pattern.pointers[:1].long()], [], 0, 0
        for part in parts:
            pointers.append(part.pattern.pointers[1:].long() + entries)
            columns.append(part.pattern.columns.long() + rows)
            rows, entries = rows + part.pattern.size, entries + part.nnz
        pattern = Pattern(torch.cat(pointers), torch.cat(columns), rows // parts[0].n)
        known = all(part._symmetric for part in parts) or None
        return SparseMatrix(pattern, torch.cat([part.values for part in parts]), known)


def _keeps_all_digits(dtype: torch.dtype) -> bool:
    """Tell whether dense products are exact: a program may trade float32's digits for speed."""
    try:
        return dtype == torch.float64 or torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it was set for one backend alone
        return False


def _multiply(csr: Tensor, x: Tensor) -> Tensor:
    columns, on_cpu = x.shape[-1], x.device.type == "cpu"
    if columns == 1:
        return torch.mv(csr, x.reshape(-1).contiguous()).view(x.shape)
    width = _TILE_BYTES // x.element_size()
    if on_cpu and columns > width:
        return torch.cat([_multiply(csr, tile) for tile in x.split(width, -1)], -1)
    flat = x.reshape(-1, columns).contiguous()
    if on_cpu and x.dtype == torch.float32 and columns > 32:  # the same sum, a third faster
        return torch.nn.functional.embedding_bag(
            csr.col_indices(),
            flat,
            csr.crow_indices(),
            mode="sum",
            per_sample_weights=csr.values(),
            include_last_offset=True,
        ).view(x.shape)
    return (csr @ flat).view(x.shape)


class _Product(torch.autograd.Function):
    """A·x or Aᵀ·x, with a gradient for the values that is formed on the pattern only."""

    @classmethod
    def apply(cls, values: Tensor, x: Tensor, matrix: SparseMatrix, transposed: bool) -> Tensor:
        if needs_gradient(values, x):
            return super().apply(values, x, matrix, transposed)
        return matrix.multiply(x, transposed)

    @staticmethod
    def forward(
        ctx: Any, values: Tensor, x: Tensor, matrix: SparseMatrix, transposed: bool
    ) -> Tensor:
        ctx.matrix, ctx.transposed = matrix, transposed
        ctx.save_for_backward(x if ctx.needs_input_grad[0] else None)
        return matrix.multiply(x, transposed).detach()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        matrix, for_values, for_x = ctx.matrix, None, None
        if ctx.needs_input_grad[0]:
            sides = [side.flatten(0, 1).contiguous() for side in (grad, *ctx.saved_tensors)]
            left, right = reversed(sides) if ctx.transposed else sides
            outer = torch.sparse.sampled_addmm(matrix.csr(grad.dtype), left, right.T, beta=0)
            for_values = outer.values().to(matrix.values.dtype)
        if ctx.needs_input_grad[1]:
            for_x = matrix.multiply(grad, not ctx.transposed)
        return for_values, for_x, None, None
