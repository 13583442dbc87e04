"""Where the entries of B sparse N × N matrices lie, as one block-diagonal CSR pattern."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, wraps
from threading import RLock
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura.base.transforms import Arguments, Value, outside, stand_in

_WARNING_FILTERS = RLock()  # all threads share them, and two that overlap would restore wrong ones


def _lasting(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Make tensors that stay usable after the caller's inference mode or transform has ended."""

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        with outside(), torch.inference_mode(False):
            return function(*args, **kwargs)

    return call


class Pattern:
    """Row pointers and column indices; block b holds rows and columns b·N to (b + 1)·N − 1."""

    @_lasting
    def __init__(
        self, pointers: Tensor, columns: Tensor, blocks: int, unit: "Pattern | None" = None
    ) -> None:
        self.size = len(pointers) - 1
        self.blocks, self.n = blocks, self.size // blocks
        index = torch.int32 if max(self.size, len(columns)) < 2**31 else torch.int64
        self.pointers, self.columns = stand_in(pointers).to(index), stand_in(columns).to(index)
        self.unit = unit
        """The pattern that every block repeats, if that is known."""
        self.cache: dict[Any, Any] = {}
        """Whatever follows from the places of the entries alone."""

    @classmethod
    def from_sorted(cls, rows: Tensor, columns: Tensor, blocks: int, n: int) -> "Pattern":
        """Build from distinct entries that are sorted by row, then by column."""
        edges = torch.arange(blocks * n + 1, dtype=rows.dtype, device=rows.device)
        return cls(torch.searchsorted(rows.contiguous(), edges), columns, blocks)

    def __reduce__(self) -> tuple[type, tuple[Tensor, Tensor, int]]:
        return Pattern, (self.pointers, self.columns, self.blocks)

    @cached_property
    @_lasting
    def rows(self) -> Tensor:
        """The row of each entry."""
        return torch.repeat_interleave(self.pointers.diff(), output_size=len(self.columns))

    @cached_property
    @_lasting
    def places(self) -> Tensor:
        """The place of each entry in a flat `(B, N, N)` array."""
        return self.rows.long() * self.n + self.columns % self.n

    @cached_property
    @_lasting
    def offsets(self) -> list[int]:
        """The first entry of each block, and the total."""
        return self.pointers[:: self.n].tolist()

    @cached_property
    @_lasting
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

    def block(self, index: int) -> "Pattern":
        """Give the pattern of one of the B matrices."""
        if self.blocks == 1 or self.unit is not None:
            return self.unit or self
        start, stop = self.offsets[index : index + 2]
        pointers = self.pointers[index * self.n : (index + 1) * self.n + 1] - start
        return Pattern(pointers, self.columns[start:stop] - index * self.n, 1)

    @_lasting
    def repeated(self, count: int) -> "Pattern":
        """Give the pattern of `count` matrices that are each like this one."""
        if count == 1:
            return self
        copies = torch.arange(count, device=self.columns.device)[:, None]
        ends = (self.pointers[1:] + len(self.columns) * copies).flatten()
        pointers = torch.cat([ends.new_zeros(1), ends])
        return Pattern(pointers, (self.columns + self.n * copies).flatten(), count, unit=self)

    def csr(self, values: Tensor) -> Tensor:
        """Give the block-diagonal torch CSR matrix with these values."""
        with _without_sparse_warnings():
            return torch.sparse_csr_tensor(
                self.pointers,
                self.columns,
                values,
                (self.size, self.size),
                device=values.device,
                check_invariants=False,
            )


def entries_in_rows(pointers: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """List the entries of some CSR rows: each one's row as a place in `rows`, and its own place."""
    ends = pointers[rows + 1].long()
    counts = ends - pointers[rows]
    which = torch.repeat_interleave(counts)
    return which, torch.arange(len(which), device=which.device) + (ends - counts.cumsum(0))[which]


def coo(indices: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Give a coalesced COO tensor from indices that are sorted and distinct."""
    with _without_sparse_warnings():
        return torch.sparse_coo_tensor(
            indices, values, shape, device=values.device, check_invariants=False, is_coalesced=True
        )


@contextmanager
def _without_sparse_warnings() -> Iterator[None]:
    with _WARNING_FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        yield
