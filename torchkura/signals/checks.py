"""What a signal `(T, ..., N)` must be like."""

import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_real


def as_signal(name: str, given: Array) -> Tensor:
    """Convert a signal, and say where it is not finite."""
    x = as_real(name, given, finite=False)
    if not x.ndim or not x.numel():
        raise ValueError(f"{name} must have samples along its first axis, got {tuple(x.shape)}")
    if len(spoiled := (~x.detach().isfinite()).nonzero()):
        sample, *others = spoiled[0].tolist()
        raise ValueError(
            f"{name} has {len(spoiled):,} NaN or infinite value(s), the first at sample {sample}"
            + (f" of region {others[-1]}" if others else "")
        )
    return x


def require_variation(name: str, x: Tensor, consequence: str) -> None:
    """Refuse a region whose signal never changes."""
    low, high = x.detach().aminmax(dim=0)
    if len(constant := torch.atleast_1d(low == high).nonzero()):
        raise ValueError(
            f"{name} is constant in region {int(constant[0, -1])}, so {consequence}; leave that "
            "region out"
        )
