"""Order statistics along the last axis."""

import torch
from torch import Tensor

from torchkura.base import devices
from torchkura.base.transforms import transforming

_ROUNDING = 1e-12  # of a sum of weights


def median(x: Tensor) -> Tensor:
    """Give the median; of an even count, the mean of the middle two."""
    rising, n = x.sort(-1).values, x.shape[-1]  # `median` has no deterministic form on CUDA
    return (rising[..., (n - 1) // 2] + rising[..., n // 2]) / 2


def weighted_quantiles(x: Tensor, weight: Tensor, levels: list[float]) -> Tensor:
    """Give, along a new first axis, the least x at which each share of the weight is reached."""
    x, weight = torch.broadcast_tensors(x, weight)
    order = _rising_order(x)
    total = weight.gather(-1, order).cumsum(-1)
    shares = torch.cat([total[..., -1:] * (level - _ROUNDING) for level in levels], -1)
    places = order.gather(-1, torch.searchsorted(total.contiguous(), shares))
    return x.gather(-1, places).movedim(-1, 0)


def _rising_order(x: Tensor) -> Tensor:
    """On a CPU, NumPy sorts several times faster than torch does."""
    if devices.is_host(x.device) and not transforming():
        return torch.from_numpy(x.detach().contiguous().numpy().argsort(-1))
    return x.argsort(-1)


def weighted_median(x: Tensor, weight: Tensor) -> Tensor:
    """Give the middle of the values that divide the weight in half, along a last axis of 1."""
    lower, upper = weighted_quantiles(x, weight, [0.5, 0.5 + 2 * _ROUNDING])
    return ((lower + upper) / 2)[..., None]
