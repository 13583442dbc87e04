"""Keep torch to one thread while its operations are small.

torch's threads meet at the end of every operation. On a machine that others use too, one of them
has often been put aside by then, and the rest wait for it far longer than the operation takes. Our
own kernels hand out large pieces of work, and so keep all the threads.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch

_SMALL = 2**24  # entries times runs in one product, which then takes a few milliseconds at most

_callers: ContextVar[int | None] = ContextVar("threads", default=None)


def allowed() -> int:
    """Give the number of threads that the caller has allowed torch."""
    return _callers.get() or torch.get_num_threads()


@contextmanager
def one_if_small(device: torch.device, work: float) -> Iterator[None]:
    """Hold torch to one thread, and give the caller's number back afterwards."""
    before = torch.get_num_threads()
    if device.type != "cpu" or work > _SMALL or before == 1:
        yield
        return
    token = _callers.set(before)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
        _callers.reset(token)
