"""Sparse products on the CPU that do not go through torch. They carry no gradient."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchkura import kernels
from torchkura.base import devices, threads

if TYPE_CHECKING:
    from torchkura.linalg.matrix import SparseMatrix

UNCACHED_NODES = 750_000  # from which a few columns outgrow the cache
_CACHE_LINE = 64  # bytes
_ROWS_AT_A_TIME = 2**16  # for a thread
_SHARED_WORK = 2**22  # entries times columns, from which a product is worth starting threads for
_FEW_ENTRIES = 2000  # in each network. Below this, a call of the kernel costs more than it saves

HAS_MKL = torch.backends.mkl.is_available()
"""Without it, as on ARM processors, torch takes 6 to 40 times as long for several columns."""


def lacks_mkl(x: Tensor) -> bool:
    """Tell whether torch's own product with x would be slow."""
    return not HAS_MKL and devices.is_host(x.device) and x.shape[-1] > 1


def product_without_mkl(matrix: "SparseMatrix", x: Tensor, transposed: bool) -> Tensor:
    """Give A·x or Aᵀ·x from our kernel, or from SciPy on small networks."""
    if matrix.nnz >= _FEW_ENTRIES * matrix.blocks and kernels.are_usable():
        return sliced_product(matrix, x, transposed and not matrix.symmetric)
    if (key := ("SciPy's form", x.dtype, transposed)) not in matrix.cache:
        csr = matrix.csr(x.dtype, transposed)
        parts = csr.values(), csr.col_indices(), csr.crow_indices()
        matrix.cache[key] = sparse.csr_array(tuple(part.numpy() for part in parts), csr.shape)
    return torch.from_numpy(matrix.cache[key] @ _as_array(x).reshape(-1, x.shape[-1])).view(x.shape)


def sliced_product(matrix: "SparseMatrix", x: Tensor, transposed: bool) -> Tensor:
    """Give A·x or Aᵀ·x from the kernel that the simulation uses, for x `(B, N, C)`."""
    given, columns = _as_array(x), x.shape[-1]
    # The kernel takes pairs of columns, and as many of them at a time as fill a cache line.
    width = min(_CACHE_LINE // (2 * given.itemsize), 1 << ((columns - 1) // 2).bit_length())
    out, products = np.empty_like(given), _products(matrix, width, given.dtype, transposed)
    if matrix.nnz * columns < _SHARED_WORK:
        for block, multiply in enumerate(products):
            multiply(given[block], out[block], 0, columns)
    else:
        firsts = range(0, columns, 2 * width)
        jobs = [
            partial(multiply, given[block], out[block], first, min(first + 2 * width, columns))
            for block, multiply in enumerate(products)
            for first in firsts
        ]
        threads.for_each(lambda job: job(), jobs)
    return torch.from_numpy(out)


def _products(
    matrix: "SparseMatrix", width: int, dtype: np.dtype, transposed: bool
) -> list[Callable[..., None]]:
    """Give for each network a function that puts its product with one array into another."""
    if (key := ("kernel products", width, dtype, transposed)) not in matrix.cache:
        from torchkura.kernels import columns
        from torchkura.linalg.layout import layout

        matrix.cache[key] = [
            partial(columns.multiply, layout(matrix, block, width, dtype, transposed), width)
            for block in range(matrix.blocks)
        ]
    return matrix.cache[key]


def waits_on_memory(n: int, x: Tensor) -> bool:
    """Tell whether `prefetching_product` is the faster one for x, on networks of n nodes."""
    row_bytes = x.shape[-1] * x.element_size()
    is_narrow = x.shape[-1] > 1 and row_bytes <= _CACHE_LINE
    return devices.is_host(x.device) and n >= UNCACHED_NODES and is_narrow and kernels.are_usable()


def prefetching_product(matrix: "SparseMatrix", x: Tensor) -> Tensor:
    """Give A·x from a CPU kernel that asks for the rows of x before it needs them."""
    from torchkura.kernels import csr

    pointers, columns = matrix.pattern.pointers.numpy(), matrix.pattern.columns.numpy()
    entries, table = _as_array(matrix.values), _as_array(x).reshape(-1, x.shape[-1])
    out = np.zeros(table.shape, table.dtype)

    def take_rows(first: int) -> None:
        end = first + _ROWS_AT_A_TIME
        csr.multiply(pointers[first : end + 1], columns, entries, table, out[first:end])

    threads.for_each(take_rows, range(0, len(out), _ROWS_AT_A_TIME))
    return torch.from_numpy(out).view(x.shape)


def _as_array(x: Tensor) -> np.ndarray:
    return x.detach().resolve_neg().contiguous().numpy()
