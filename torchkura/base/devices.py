"""What differs between the host and an accelerator."""

import numpy as np
import torch
from torch import Tensor


def is_host(device: torch.device) -> bool:
    """Tell whether a value can be read without waiting, and work should be cut to fit a cache."""
    return device.type == "cpu"


def upload(array: np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Put an array on a device. A plain copy would first wait for all the work that is queued."""
    tensor = torch.from_numpy(array).to(dtype=dtype)
    if device.type == "cuda" and tensor.numel():
        return tensor.pin_memory().to(device, non_blocking=True)
    return tensor.to(device)
