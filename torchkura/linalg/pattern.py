"""Where the entries of B sparse N × N matrices lie, as one block-diagonal CSR pattern."""

import warnings
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor


class Pattern:
    """Row pointers and column indices; block b holds rows and columns b·N to (b + 1)·N − 1."""

    def __init__(self, pointers: Tensor, columns: Tensor, blocks: int) -> None:
        self.size = len(pointers) - 1
        self.blocks, self.n = blocks, self.size // blocks
        index = torch.int32 if max(self.size, len(columns)) < 2**31 else torch.int64
        self.pointers, self.columns = pointers.to(index), columns.to(index)

    @classmethod
    def from_sorted(cls, rows: Tensor, columns: Tensor, blocks: int, n: int) -> "Pattern":
        """Build from distinct entries that are sorted by row, then by column."""
        edges = torch.arange(blocks * n + 1, dtype=rows.dtype, device=rows.device)
        return cls(torch.searchsorted(rows.contiguous(), edges), columns, blocks)

    def __reduce__(self) -> tuple[type, tuple[Tensor, Tensor, int]]:
        return Pattern, (self.pointers, self.columns, self.blocks)

    @cached_property
    @torch.inference_mode(False)  # what is cached must stay usable by autograd
    def rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.pointers.diff(), output_size=len(self.columns))

    @cached_property
    def offsets(self) -> list[int]:
        """The first entry of each block, and the total."""
        return self.pointers[:: self.n].tolist()

    @cached_property
    @torch.inference_mode(False)
    def transpose(self) -> tuple["Pattern", Tensor]:
        """The transposed pattern, and the entry of this one that each of its entries came from."""
        if self.columns.device.type == "cpu":  # SciPy's counting sort is several times faster
            pointers, columns = self.pointers.numpy(), self.columns.numpy()
            places = np.arange(len(columns), dtype=columns.dtype)
            flipped = sparse.csr_array((places, columns, pointers), (self.size, self.size)).tocsc()
            order = torch.from_numpy(flipped.data)
            pattern = Pattern(
                torch.from_numpy(flipped.indptr), torch.from_numpy(flipped.indices), self.blocks
            )
        else:
            rows, order = torch.sort(self.columns, stable=True)
            pattern = Pattern.from_sorted(rows, self.rows[order], self.blocks, self.n)
        if torch.equal(pattern.pointers, self.pointers) and torch.equal(
            pattern.columns, self.columns
        ):
            pattern = Pattern(self.pointers, self.columns, self.blocks)
        return pattern, order.to(self.columns.dtype)

    def csr(self, values: Tensor) -> Tensor:
        """Give the block-diagonal torch CSR matrix with these values."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
            return torch.sparse_csr_tensor(
                self.pointers,
                self.columns,
                values,
                (self.size, self.size),
                device=values.device,
                check_invariants=False,
            )


def coo(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Give a coalesced COO tensor from indices that are sorted and distinct."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse invariant checks")
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=False, is_coalesced=True
        )
