"""Make one result from the runs of two."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.simulation import Simulation
from torchkura.theory import Prediction

Predicted = TypeVar("Predicted", bound=Prediction)


def joined(run: Simulation, more: Simulation) -> Simulation:
    """Put two sweeps end to end."""
    axis = run.r.ndim - 1
    merged = _merged(run, more, lambda first, second: torch.cat([first, second], axis))
    method = np.concatenate([run.method, more.method], axis)
    return replace(merged, k=torch.cat([run.k, more.k], -1), method=method)


def joined_predictions(first: Predicted, second: Predicted) -> Predicted:
    """Put a theory's solutions for two sweeps end to end."""
    axis = first.r.ndim - 1
    fields = {
        name: torch.cat([value, getattr(second, name)], -1 if name == "k" else axis)
        for name, value in vars(first).items()
        if isinstance(value, Tensor)
    }
    return replace(first, **fields)  # type: ignore[arg-type]


def chosen(where: Tensor, run: Simulation, other: Simulation) -> Simulation:
    """Take the runs of one sweep where a mask is true, and those of the `other` elsewhere."""

    def choose(first: Tensor, second: Tensor) -> Tensor:
        return first.where(where.reshape(*where.shape, *[1] * (first.ndim - where.ndim)), second)

    method = np.where(where.cpu().numpy(), run.method, other.method)
    return replace(_merged(run, other, choose), method=method)


def _merged(
    run: Simulation, other: Simulation, merge: Callable[[Tensor, Tensor], Tensor]
) -> Simulation:
    """Merge the tensors that hold something for each run. Their pasts are sampled unequally."""
    fields = {
        name: merge(value, getattr(other, name))
        for name, value in vars(run).items()
        if isinstance(value, Tensor) and name not in ("k", "past")
    }
    return replace(run, past=None, **fields)  # type: ignore[arg-type]
