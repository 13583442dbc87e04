"""Convert what callers pass, or say what is wrong with it."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.faults import MissingDeviceError, machine_fault_in
from torchkura.base.memory import ALWAYS_FITS, CPU, require_memory
from torchkura.base.transforms import stand_in, uncompiled

Array: TypeAlias = Any
"""A tensor, a NumPy array, a list or a Python number."""

Scalar: TypeAlias = float | Tensor
Device: TypeAlias = torch.device | str


def as_real(
    name: str, value: Array, device: torch.device | None = None, finite: bool = True
) -> Tensor:
    """Give a finite float32 or float64 tensor. All that has no floating dtype becomes float64."""
    tensor = as_tensor(name, value)
    refuse_mps(tensor.device if device is None else device)
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if not tensor.is_floating_point():
        tensor = tensor.double()
    elif tensor.dtype not in (torch.float32, torch.float64):
        tensor = tensor.float()
    if finite and not torch.compiler.is_compiling():  # a graph cannot branch on values
        require_finite(name, tensor)
    return tensor if device is None else tensor.to(device)


def require_finite(name: str, tensor: Tensor) -> None:
    """Refuse NaN and infinity."""
    values = stand_in(tensor)
    if not math.isfinite(values.sum()) and (count := int((~values.isfinite()).sum())):
        raise ValueError(f"{name} must be finite, got {count} NaN or infinite value(s)")


def require_non_negative(name: str, tensor: Tensor) -> None:
    """Refuse any value below 0."""
    if (least := plain(tensor.min().clamp(max=0))) < 0:
        raise ValueError(f"{name} must be non-negative, got {least:g}")


def as_tensor(name: str, value: Array) -> Tensor:
    """Give a tensor that keeps the value's dtype, device and gradient."""
    if isinstance(value, Tensor | np.ndarray | range) and not torch.compiler.is_compiling():
        _require_room(name, value)
    if isinstance(value, Tensor):
        return value
    if isinstance(value, float):
        return torch.full((), value, dtype=torch.float64, device=CPU)
    if torch.compiler.is_compiling():
        return torch.as_tensor(value, dtype=torch.float64, device=CPU)
    try:
        if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            device = next(item.device for item in value if isinstance(item, Tensor))
            return torch.stack([as_tensor(name, item).to(device) for item in value])
        array = np.array(value, order="C")
        if array.dtype.kind == "u":
            array = array.astype(np.int64)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError, RuntimeError) as error:
        if machine_fault_in(error):
            raise
        raise TypeError(
            f"{name} must be a number or a rectangular array of numbers, got {value!r:.60}"
        ) from None


def _require_room(name: str, value: Tensor | np.ndarray | range) -> None:
    """Refuse a range or a broadcast array that takes no memory yet, and could never be held."""
    count = len(value) if isinstance(value, range) else math.prod(value.shape)
    if count < ALWAYS_FITS:
        return
    if not isinstance(value, Tensor):
        require_memory(f"{name}, with {count:,} values,", count * getattr(value, "itemsize", 8))
    elif value.layout == torch.strided and 0 in value.stride():
        require_memory(f"{name}, with {count:,} values,", count * value.itemsize, value.device)


def as_integer(name: str, value: Any, minimum: int = 0) -> int:
    """Give a Python int of at least `minimum`."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, got {value!r:.60}")
    whole = value if isinstance(value, numbers.Integral) else float(value)
    if not math.isfinite(whole) or int(whole) != whole or int(whole) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value}")
    return int(whole)


@uncompiled
def as_scalar(name: str, value: Array, *, sign: str | None = None) -> Scalar:
    """Give one finite number; a tensor stays a tensor. `sign` is "positive" or "non-negative"."""
    tensor = as_real(name, value)
    if tensor.numel() != 1:
        raise ValueError(f"{name} must be one number, got shape {tuple(tensor.shape)}")
    number = plain(tensor)
    if (sign == "positive" and number <= 0) or (sign == "non-negative" and number < 0):
        raise ValueError(f"{name} must be {sign}, got {number:g}")
    return value if isinstance(value, Tensor) else number


def as_float(name: str, value: Array, *, sign: str | None = None) -> float:
    """Give one finite Python float."""
    return plain(as_scalar(name, value, sign=sign))


def as_confidence(confidence: float) -> float:
    """Check the level of an interval."""
    if not 0 < (level := as_float("confidence", confidence)) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}")
    return level


def plain(value: Scalar) -> float:
    """Give a scalar's value without its gradient."""
    return float(stand_in(value) if isinstance(value, Tensor) else value)


def double(value: Scalar, device: torch.device) -> Tensor:
    """Give a scalar as a float64 tensor without axes, keeping its gradient."""
    if isinstance(value, Tensor):
        return value.to(device, torch.float64).reshape(())
    return torch.full((), value, dtype=torch.float64, device=device)


def as_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of `choices`."""
    if value not in tuple(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def as_device(device: Device) -> torch.device:
    """Give a device that is present and can do what the library needs."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device must be like 'cpu' or 'cuda:0', got {device!r}") from None
    refuse_mps(chosen)
    try:
        return torch.empty(0, dtype=torch.float64, device=chosen).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        is_forked = "forked subprocess" in str(error)
        advice = "; a forked worker cannot use it, so start workers by 'spawn'" * is_forked
        raise MissingDeviceError(
            f"device '{chosen}' is not available on this machine{advice}"
        ) from None


def refuse_mps(device: torch.device) -> None:
    """Refuse Apple's GPUs, which cannot do what the library needs."""
    if device.type == "mps":
        raise ValueError("device 'mps' lacks float64 and sparse CSR products; use 'cpu' or 'cuda'")


def needs_gradient(*values: object) -> bool:
    """Tell whether autograd is recording for any of the values."""
    return torch.is_grad_enabled() and any(
        isinstance(value, Tensor) and value.requires_grad for value in values
    )
