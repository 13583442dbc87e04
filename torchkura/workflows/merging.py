"""Make one result from the runs of two."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics.simulation import Simulation
from torchkura.theory import PhaseResolved

Sweep = TypeVar("Sweep", Simulation, PhaseResolved)


def joined(run: Simulation, more: Simulation) -> Simulation:
    """Put two sweeps end to end."""
    method = np.concatenate([run.method, more.method], run.r.ndim - 1)
    return replace(end_to_end(run, more), method=method, past=None)


def end_to_end(first: Sweep, second: Sweep) -> Sweep:
    """Join the couplings of two sweeps, and the tensors that hold something for each run."""
    merged = _merged(first, second, lambda *both: torch.cat(both, first.r.ndim - 1))
    return replace(merged, k=torch.cat([first.k, second.k], -1))


def in_order(sweep: Sweep, order: Tensor) -> Sweep:
    """Put the couplings of one network's sweep in another order."""
    others: dict[str, Any] = {"k": sweep.k[order]}
    if isinstance(sweep, Simulation):
        others["method"] = sweep.method[order.cpu().numpy()]
    return replace(_merged(sweep, sweep, lambda x, _: x[order]), **others)


def chosen(where: Tensor, run: Simulation, other: Simulation) -> Simulation:
    """Take the runs of one sweep where a mask is true, and those of the `other` elsewhere."""

    def choose(first: Tensor, second: Tensor) -> Tensor:
        return first.where(where.reshape(*where.shape, *[1] * (first.ndim - where.ndim)), second)

    method = np.where(where.cpu().numpy(), run.method, other.method)
    return replace(_merged(run, other, choose), method=method, past=None)


def _merged(run: Sweep, other: Sweep, merge: Callable[[Tensor, Tensor], Tensor]) -> Sweep:
    """Merge the tensors that hold something for each run. Pasts are sampled too unequally."""
    fields = {
        name: merge(value, getattr(other, name))
        for name, value in vars(run).items()
        if isinstance(value, Tensor) and name not in ("k", "past")
    }
    return replace(run, **fields)  # type: ignore[arg-type]
