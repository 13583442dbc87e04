"""The sine's pull through a dense matrix, with a backward pass that suits the BLAS.

Autograd would form an N × N gradient in every stage, and add them all up. Here each stage only
hands over its two factors, and a few wide products form the gradient of all the stages at once.
"""

from typing import Any

import torch
from torch import Tensor

from torchkura.base.arguments import needs_gradient
from torchkura.base.transforms import backward_pass_number, is_mapped, own_precision
from torchkura.linalg.dense_matrix import DenseMatrix

_WIDTH = 640  # columns in one product for the gradient: enough for the BLAS to reach its full speed


def dense_pull(matrix: DenseMatrix, theta: Tensor, k_cos: Tensor, k_sin: Tensor | None) -> Tensor:
    """Give k·Σ_m A[n, m]·sin(θ_m − θ_n − lag), from k·cos(lag) and k·sin(lag)."""
    gradient = None
    if needs_gradient(matrix.values):
        gradient = vars(matrix).get("_gradient")
        if gradient is None or gradient.values is not matrix.values:  # as after `tracking`
            gradient = vars(matrix)["_gradient"] = _Gradient(matrix.values)
    operand, token = matrix.operand(theta.dtype), None if gradient is None else gradient.token
    return _Pull.apply(
        theta, k_cos, k_sin, matrix.values, token, operand, gradient and gradient.sum
    )


class _SumOfProducts:
    """Σ left·rightᵀ over the stages of one backward pass."""

    def __init__(self) -> None:
        self.stages, self.number = 0, -1
        self._clear()

    def _clear(self) -> None:
        self.total: Any = None
        self.factors: Any = None
        self.filled = 0

    def add(self, left: Tensor, right: Tensor) -> None:
        """Take one stage's factors, `(B, N, C)`."""
        if self.number != backward_pass_number():  # an earlier pass may have left its own behind
            self.number = backward_pass_number()
            self._clear()
        columns = left.shape[-1]
        if self.factors is None:
            width = columns * min(max(_WIDTH // columns, 1), self.stages)
            self.factors = left.new_empty(2, *left.shape[:2], width)
        if self.filled == self.factors.shape[-1]:
            self._multiply()
        for target, factor in zip(self.factors, (left, right), strict=True):
            target[..., self.filled : self.filled + columns] = factor
        self.filled += columns

    def _multiply(self) -> None:
        (left, right), self.filled = self.factors[..., : self.filled], 0
        with own_precision():
            if self.total is None:
                self.total = torch.bmm(left, right.mT).to(
                    torch.promote_types(left.dtype, torch.float32)
                )
            elif self.total.dtype == left.dtype:
                self.total.baddbmm_(left, right.mT)
            else:
                self.total += torch.bmm(left, right.mT)

    def take(self) -> Tensor | None:
        """Give the sum, with zeros on its diagonal, and start again."""
        if self.number != backward_pass_number() or self.factors is None:
            return None
        self._multiply()
        total = self.total
        self._clear()
        total.diagonal(dim1=1, dim2=2).zero_()
        return total


class _Gradient:
    """Every stage depends on the `token`, so autograd comes to that after all of them."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.sum = values, _SumOfProducts()
        self.token = _Token.apply(values, self.sum)


class _Token(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, products: _SumOfProducts) -> Tensor:
        ctx.products = products
        ctx.set_materialize_grads(False)
        return values.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor | None) -> tuple[Tensor | None, None]:
        return ctx.products.take(), None


class _Pull(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        theta: Tensor,
        k_cos: Tensor,
        k_sin: Tensor | None,
        values: Tensor,
        token: Tensor | None,
        operand: Tensor,
        products: _SumOfProducts | None,
    ) -> Tensor:
        table = theta.new_empty(*theta.shape[:2], 2 * theta.shape[2])
        sin, cos = table.chunk(2, -1)
        torch.sin(theta, out=sin)
        torch.cos(theta, out=cos)
        along, across = _field(operand, table, has_lag=k_sin is not None)
        ctx.save_for_backward(theta, k_cos, k_sin, values, table, along, across)
        ctx.operand, ctx.products = operand, products
        if products is not None:
            products.stages += 1
        return _pull(along, across, k_cos, k_sin)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        theta, k_cos, k_sin, values, table, along, across = ctx.saved_tensors
        if torch.is_grad_enabled() or is_mapped(grad):
            return *_by_autograd(grad, theta, k_cos, k_sin, values), None, None, None
        grad_sums, grad_across = torch.empty_like(table), grad * k_cos
        (sin, cos), (of_sin, of_cos) = table.chunk(2, -1), grad_sums.chunk(2, -1)
        torch.mul(grad_across, cos, out=of_sin)
        torch.mul(grad_across, sin, out=of_cos).neg_()
        if k_sin is not None:
            grad_sums -= table * (grad * k_sin).repeat(1, 1, 2)
        if ctx.products is not None:
            ctx.products.add(grad_sums.to(ctx.operand.dtype), table)

        found: list[Tensor | None] = [None] * 7
        if ctx.needs_input_grad[0]:
            grad_sin, grad_cos = _product(ctx.operand.mT, grad_sums, k_sin is not None).chunk(2, -1)
            total = (grad_sin * cos).addcmul_(grad_cos, sin, value=-1)
            total.addcmul_(grad_across, along, value=-1)
            found[0] = total if k_sin is None else total.addcmul_(grad * k_sin, across, value=-1)
        if ctx.needs_input_grad[1]:
            found[1] = (grad * across).sum(1, keepdim=True)
        if ctx.needs_input_grad[2]:
            found[2] = -(grad * along).sum(1, keepdim=True)
        return tuple(found)


def _product(operand: Tensor, x: Tensor, has_lag: bool) -> Tensor:
    """Give A·x. The diagonal adds sin(−lag) to the pull, so only a lag needs it taken out."""
    with own_precision():
        sums = torch.bmm(operand, x.to(operand.dtype)).to(x.dtype)
    if not has_lag:
        return sums
    return sums.addcmul(operand.diagonal(dim1=1, dim2=2)[..., None].to(x.dtype), x, value=-1)


def _field(operand: Tensor, table: Tensor, has_lag: bool) -> tuple[Tensor, Tensor]:
    """Give Σ_m A[n, m]·cos(θ_m − θ_n) and the same with the sine, from [sin θ, cos θ]."""
    (sin, cos), (sum_sin, sum_cos) = (
        table.chunk(2, -1),
        _product(operand, table, has_lag).chunk(2, -1),
    )
    along, across = sum_cos * cos, sum_sin * cos
    return along.addcmul_(sum_sin, sin), across.addcmul_(sum_cos, sin, value=-1)


def _pull(along: Tensor, across: Tensor, k_cos: Tensor, k_sin: Tensor | None) -> Tensor:
    return k_cos * across if k_sin is None else k_cos * across - k_sin * along


def _by_autograd(grad: Tensor, *inputs: Any) -> list[Tensor | None]:
    """Give gradients that are differentiable in turn."""
    with torch.enable_grad():
        views: list[Any] = [x if x is None else x.view_as(x) for x in inputs]
        theta, k_cos, k_sin, values = views
        table = torch.cat([theta.sin(), theta.cos()], -1)
        pull = _pull(*_field(values.to(theta.dtype), table, has_lag=True), k_cos, k_sin)
    is_wanted = [x is not None and x.requires_grad for x in views]
    wanted = [x for x, is_one in zip(views, is_wanted, strict=True) if is_one]
    found = iter(torch.autograd.grad(pull, wanted, grad, create_graph=torch.is_grad_enabled()))
    return [next(found) if is_one else None for is_one in is_wanted]
