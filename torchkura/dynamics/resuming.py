"""Notice a run that goes on from where an earlier one ended, but whose clock starts again.

Such a run would get the same kicks of noise again, and a forcing would jump back to its first
phase. Its start is recognised among the final phases of the latest runs of this process.
"""

from collections import OrderedDict

import torch
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.model.system import System, wrapped

_REMEMBERED = 2**14  # runs
_NODES = 8  # whose phases stand for them all

_ends: OrderedDict[tuple[int, bytes], None] = OrderedDict()


def remember_ends(system: System, counters: Tensor, theta: Tensor) -> None:
    """Take the first counters of the noise, `(B, 1, C)`, and the final phases `(B, N, C)`."""
    for key in _keys(system, counters, theta)[:_REMEMBERED]:
        _ends[key] = None
    while len(_ends) > _REMEMBERED:
        _ends.popitem(last=False)


def warn_if_clock_restarts(system: System, counters: Tensor, theta: Tensor) -> None:
    """Take the same of runs that are about to start, and were given no starting time."""
    if not any(key in _ends for key in _keys(system, counters, theta)):
        return
    if _changes_with_time(system):
        cause = "ended, but the model changes with time, and its clock starts again at 0"
    else:
        cause = "with the same seed ended, so this run gets the same kicks of noise again"
    warn(
        "clock_restarts",
        f"theta0 is where an earlier run {cause}; pass that run's time as start= to go on from "
        "there, or start=0 to confirm",
    )


def _changes_with_time(system: System) -> bool:
    return any(term.timing.may_pulse or term.clock != 0 for term in system.terms)


def _keys(system: System, counters: Tensor, theta: Tensor) -> list[tuple[int, bytes]]:
    if _changes_with_time(system):
        counters = torch.zeros_like(counters)  # since another seed does not mend the clock
    elif not system.is_random:
        return []
    phases = wrapped(theta[:, :_NODES].double()).to(torch.float32).mT.flatten(0, 1).cpu().numpy()
    runs = zip(counters.flatten().tolist(), phases, strict=True)
    return [(counter, row.tobytes()) for counter, row in runs if row.any()]
