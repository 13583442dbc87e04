"""Cubic interpolation between equally spaced samples, which are numbered from 0."""

import torch
from torch import Tensor

STENCIL_SIZE = 4
"""The samples that one value is taken from."""


def lagrange(x: Tensor) -> Tensor:
    """Give the shares of the samples 0…3 in the value at x, along a new last axis."""
    a, b, c, d = x, x - 1, x - 2, x - 3
    return torch.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], -1)


def stencil(x: Tensor, count: Tensor | int | None = None) -> tuple[Tensor, Tensor]:
    """Give the first of the samples around x, and their shares. There are `count` in all."""
    first = x.detach().floor() - 1
    if count is not None:
        first = first.clamp(max=count - STENCIL_SIZE)
    first = first.clamp(min=0)
    return first.long(), lagrange(x - first)


def resampled(samples: Tensor, x: Tensor, count: Tensor) -> Tensor:
    """Read `(S, B, N, C)` at the places `(T, B, 1, C)`, where each run has `count` samples.

    Beyond the last, values go on in a straight line.
    """

    def at(index: Tensor) -> Tensor:
        return samples.gather(0, index.expand(len(index), *samples.shape[1:]))

    last = (count - 1)[None]
    within = torch.minimum(x, last)
    first, shares = stencil(within, count)
    value = (x - within) * (at(last) - at(last - 1))
    for tap, share in enumerate(shares.unbind(-1)):
        value = value.addcmul(share, at(first + tap))
    return value
