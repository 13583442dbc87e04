"""Notice a noisy run that goes on from where an earlier one ended, with the same seed.

`simulate` has no clock, so such a run would get the same kicks again. Its start is recognised
among the final phases of the latest noisy runs of this process.
"""

from collections import OrderedDict

import torch
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.model.system import wrapped

_REMEMBERED = 2**14  # runs
_NODES = 8  # whose phases stand for them all

_ends: OrderedDict[tuple[int, bytes], None] = OrderedDict()


def remember_ends(counters: Tensor, theta: Tensor) -> None:
    """Take the first counters of the noise, `(B, 1, C)`, and the final phases `(B, N, C)`."""
    for key in _keys(counters, theta)[:_REMEMBERED]:
        _ends[key] = None
    while len(_ends) > _REMEMBERED:
        _ends.popitem(last=False)


def warn_if_kicks_repeat(counters: Tensor, theta: Tensor) -> None:
    """Take the same of runs that are about to start."""
    if any(key in _ends for key in _keys(counters, theta)):
        warn(
            "theta0 is where an earlier run with the same seed ended, so this run gets the same "
            "kicks of noise again; give each piece a seed of its own"
        )


def _keys(counters: Tensor, theta: Tensor) -> list[tuple[int, bytes]]:
    phases = wrapped(theta[:, :_NODES].double()).to(torch.float32).mT.flatten(0, 1).cpu().numpy()
    runs = zip(counters.flatten().tolist(), phases, strict=True)
    return [(counter, row.tobytes()) for counter, row in runs if row.any()]
