"""Sparse products, and their derivatives of any order."""

from typing import Any, Protocol

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.arguments import needs_gradient
from torchkura.base.transforms import is_mapped, transforming
from torchkura.linalg.listed import Listed

_TILE_BYTES = 256  # torch's CPU product runs at half the rate on wider rows


class Stored(Protocol):
    """A matrix with stored entries. `multiply` and `sample` carry no gradient."""

    values: Tensor

    def multiply(self, x: Tensor, transposed: bool) -> Tensor: ...
    def sample(self, left: Tensor, right: Tensor) -> Tensor: ...
    def with_values(self, values: Tensor) -> "Stored": ...
    def listed(self, values: Tensor) -> Listed: ...


def product(matrix: Stored, values: Tensor, x: Tensor, transposed: bool) -> Tensor:
    """Give A·x or Aᵀ·x. `values` are the matrix's own, as autograd knows them."""
    if transforming() or is_mapped(x) or is_mapped(values):
        return matrix.listed(values).product(x, transposed)
    if needs_gradient(values, x):
        return _Product.apply(values, x, matrix, transposed)
    return matrix.multiply(x, transposed)


def csr_product(csr: Tensor, x: Tensor) -> Tensor:
    """Multiply a block-diagonal CSR matrix with x `(B, N, C)`."""
    columns, on_cpu = x.shape[-1], devices.is_host(x.device)
    if columns == 1:
        return torch.mv(csr, x.reshape(-1).contiguous()).view(x.shape)
    width = _TILE_BYTES // x.element_size()
    if on_cpu and columns > width:
        return torch.cat([csr_product(csr, tile) for tile in x.split(width, -1)], -1)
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


def _outer(matrix: Stored, left: Tensor, right: Tensor) -> Tensor:
    if transforming() or is_mapped(left) or is_mapped(right):
        return matrix.listed(matrix.values).outer(left, right)
    return _Outer.apply(left, right, matrix)


class _Product(torch.autograd.Function):
    """A·x or Aᵀ·x, with a gradient for the values that is formed on the pattern only."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, x: Tensor, matrix: Stored, transposed: bool) -> Tensor:
        ctx.matrix, ctx.transposed = matrix, transposed
        ctx.save_for_backward(values, x if ctx.needs_input_grad[0] else None)
        return matrix.multiply(x, transposed).detach()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        (values, x), for_values, for_x = ctx.saved_tensors, None, None
        if ctx.needs_input_grad[0]:
            left, right = (x, grad) if ctx.transposed else (grad, x)
            for_values = _outer(ctx.matrix, left, right).to(values.dtype)
        if ctx.needs_input_grad[1]:
            for_x = product(ctx.matrix, values, grad, not ctx.transposed)
        return for_values, for_x, None, None


class _Outer(torch.autograd.Function):
    """left·rightᵀ on the pattern. Its own gradients are products again."""

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, matrix: Stored) -> Tensor:
        ctx.matrix = matrix
        ctx.save_for_backward(left, right)
        return matrix.sample(left, right)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor | None, None]:
        (left, right), matrix = ctx.saved_tensors, ctx.matrix.with_values(grad)
        for_left = product(matrix, grad, right, False) if ctx.needs_input_grad[0] else None
        for_right = product(matrix, grad, left, True) if ctx.needs_input_grad[1] else None
        return for_left, for_right, None
