"""The operator that applies B matrices to a block of vectors. Every solver goes through it."""

import copy
from abc import ABC, abstractmethod
from typing import Any

import torch
from scipy.sparse import csr_array
from torch import Tensor

from torchkura.base.transforms import own_precision, stand_in, transforming
from torchkura.linalg.host_products import (
    UNCACHED_NODES,
    lacks_mkl,
    prefetching_product,
    product_without_mkl,
    waits_on_memory,
)
from torchkura.linalg.listed import Listed
from torchkura.linalg.pattern import Pattern
from torchkura.linalg.products import (
    csr_product,
    product,
)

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

    @property
    def weighted(self) -> bool:
        """Whether any stored value differs from 1."""
        if "weighted" not in self.cache:
            self.cache["weighted"] = not bool((self.values == 1).all())
        return self.cache["weighted"]

    def symmetric_blocks(self) -> Tensor:
        """Tell which of the B matrices equal their transposes, `(B, 1, 1)`."""
        return self._for_each_block("symmetric")

    def signed_blocks(self) -> Tensor:
        """Tell which of the B matrices have a negative entry, `(B, 1, 1)`."""
        return self._for_each_block("signed")

    def weighted_blocks(self) -> Tensor:
        """Tell which of the B matrices have an entry other than 1, `(B, 1, 1)`."""
        return self._for_each_block("weighted")

    def _for_each_block(self, quality: str) -> Tensor:
        if ("blocks", quality) not in self.cache:
            found = [getattr(self.block(index), quality) for index in range(self.blocks)]
            self.cache["blocks", quality] = torch.tensor(found, device=self.device)[:, None, None]
        return self.cache["blocks", quality]

    def magnitudes(self) -> "Matrix":
        """Give |A|."""
        if transforming():  # not `abs`, whose slope is 0 at a weight of 0
            return self.with_values(self.values.where(self.values >= 0, -self.values))
        return self.with_values(self.values.abs()) if self.signed else self

    def repeated(self, count: int) -> "Matrix":
        """Give a batch of copies of one matrix."""
        own = self.sparse()
        return SparseMatrix(own.pattern.repeated(count), own.values.repeat(count))

    def tracking(self, values: Tensor) -> "Matrix":
        """Give the same matrix, with its gradient sent to another tensor of the same values."""
        twin = copy.copy(self)
        twin.values, twin.cache = values, self.cache
        return twin

    def to(self, device: torch.device) -> "Matrix":
        """Give the same matrix on a device."""
        values = self.values.to(device)
        return self if values is self.values else self.with_values(values)

    def detach(self) -> "Matrix":
        """Give the same matrix without gradient."""
        return self.tracking(self.values.detach()) if self.values.requires_grad else self

    def plain(self) -> "Matrix":
        """Give the matrix of `stand_in` values, without gradient, for a check to read."""
        return self.with_values(stand_in(self.values))

    @property
    def common_weight(self) -> float | None:
        """That between all pairs, if A is known to have one, and needs no gradient for it."""
        return None

    def gathered_rows(self) -> int:
        """Give the rows of x that a product copies, and autograd may then hold."""
        return 0

    def strengths(self) -> Tensor:
        """Give the row sums of |A| without gradient, `(B, N, 1)`, more quickly than exactly."""
        return self.magnitudes().row_sums().detach()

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
            values = stand_in(self.values)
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

    def strengths(self) -> Tensor:
        if transforming():
            return super().strengths()
        sizes, pointers = self.values.detach().abs(), self.pattern.pointers
        return torch.segment_reduce(sizes, "sum", offsets=pointers).view(self.blocks, self.n, 1)

    def row_sums(self) -> Tensor:
        if not self._only_counts():
            return super().row_sums()
        return self.pattern.pointers.diff().double().view(self.blocks, self.n, 1)

    def column_sums(self) -> Tensor:
        return self.row_sums() if self._only_counts() and self.symmetric else super().column_sums()

    def _only_counts(self) -> bool:
        """Tell whether a sum of values is just their number, on a network large enough to care."""
        is_plain = not (transforming() or self.values.requires_grad)
        return self.n >= UNCACHED_NODES and is_plain and not self.weighted

    def _apply(self, x: Tensor) -> Tensor:
        return product(self, self.values, x, False)

    def transposed_product(self, x: Tensor) -> Tensor:
        return product(self, self.values, x, True)

    def multiply(self, x: Tensor, transposed: bool) -> Tensor:
        """Give A·x or Aᵀ·x by the faster product, without gradient."""
        with own_precision():
            if waits_on_memory(self.n, x) and (not transposed or self.symmetric):
                return prefetching_product(self, x)
            if self._multiplies_densely(x.dtype):
                dense = self.dense(x.dtype)
                return torch.bmm(dense.mT if transposed else dense, x.detach())
            if lacks_mkl(x):
                return product_without_mkl(self, x, transposed)
            return csr_product(self.csr(x.dtype, transposed), x)

    def sample(self, left: Tensor, right: Tensor) -> Tensor:
        """Give left·rightᵀ at the stored entries, without gradient. Both are `(B, N, C)`."""
        with own_precision():
            if self._multiplies_densely(left.dtype):
                return torch.bmm(left, right.mT).take(self.pattern.places)
            left, right = (side.flatten(0, 1).contiguous() for side in (left, right))
            stencil = self.pattern.csr(left.new_zeros(self.nnz))
            return torch.sparse.sampled_addmm(stencil, left, right.T, beta=0).values().detach()

    def _multiplies_densely(self, dtype: torch.dtype) -> bool:
        is_dense = self.n >= _DENSE_NODES and self.nnz >= _DENSE_SHARE * self.blocks * self.n**2
        return is_dense and keeps_all_digits(dtype)

    def listed(self, values: Tensor) -> Listed:
        """Give these entries, with some values, in the form that suits torch's transforms."""
        return Listed(self.pattern.rows, self.pattern.columns, values, self.blocks, self.n)

    def dense(self, dtype: torch.dtype) -> Tensor:
        """Give the cached dense form `(B, N, N)`, without gradient."""
        if ("dense", dtype) not in self.cache:
            places, values = self.pattern.places, self.values.detach().to(dtype)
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
        pattern = self.pattern.block(index)
        return SparseMatrix(pattern, self.values[start:stop], self._symmetric or None)

    def sparse(self) -> "SparseMatrix":
        return self

    def transpose(self) -> "SparseMatrix":
        """Give Aᵀ."""
        pattern, order = self.pattern.transpose
        return SparseMatrix(pattern, self.values[order], self._symmetric)

    def renumbered(self, numbers: Tensor) -> tuple["SparseMatrix", Tensor]:
        """Give each node a new number. Also give the old place of each entry."""
        pattern, numbers = self.pattern, numbers.to(self.device)
        rows, columns = (
            x // self.n * self.n + numbers[x % self.n] for x in (pattern.rows, pattern.columns)
        )
        order = (rows * pattern.size + columns).argsort()
        new = Pattern.from_sorted(rows[order], columns[order], self.blocks, self.n)
        return SparseMatrix(new, self.values[order]), order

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


def keeps_all_digits(dtype: torch.dtype) -> bool:
    """Tell whether dense products are exact: a program may trade float32's digits for speed."""
    try:
        return dtype == torch.float64 or torch.get_float32_matmul_precision() == "highest"
    except RuntimeError:  # it was set for one backend alone
        return False
