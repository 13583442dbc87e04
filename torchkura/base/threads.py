"""Keep torch to one thread while its operations are small.

torch's threads meet at the end of every operation. On a machine that others use too, one of them
has often been put aside by then, and the rest wait for it far longer than the operation takes. Our
own kernels hand out large pieces of work, and so keep all the threads. So does `in_parallel`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from threading import Event
from typing import TypeVar

import torch

from torchkura.base.errors import Note, collecting, pass_on

Value = TypeVar("Value")

POLL = 0.1
"""The seconds between a waiting caller's looks for Ctrl-C."""

_SMALL = 2**24  # entries times runs in one product, which then takes a few milliseconds at most

_callers: ContextVar[int | None] = ContextVar("threads", default=None)
_cancellations: ContextVar[tuple[Event, ...]] = ContextVar("cancellations", default=())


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


def in_parallel(jobs: Sequence[Callable[[], Value]], divide: bool = False) -> list[Value]:
    """Run independent jobs on the threads that `one_if_small` has set free, or else in turn.

    Results and warnings come in the order of the jobs. With `divide`, each job may use only its own
    part of the threads, which suits jobs of about equal length.
    """
    count = min(allowed(), len(jobs))
    if count <= 1 or torch.get_num_threads() > 1:
        return [job() for job in jobs]
    cancelled, threads_each = Event(), allowed() // count if divide else allowed()
    records_gradients, is_inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def run(job: Callable[[], Value]) -> tuple[Value, list[Note]]:
        _callers.set(threads_each)
        _cancellations.set((*_cancellations.get(), cancelled))
        stop_if_cancelled()
        with (
            torch.inference_mode(is_inference),
            torch.set_grad_enabled(records_gradients),
            collecting() as notes,
        ):
            return job(), notes

    results = []
    with ThreadPoolExecutor(count) as pool:
        try:
            for future in [pool.submit(copy_context().run, run, job) for job in jobs]:
                while wait([future], timeout=POLL).not_done:
                    stop_if_cancelled()
                result, notes = future.result()
                results.append(result)
                pass_on(notes)
        finally:
            cancelled.set()
    return results


def for_each(job: Callable[[Value], object], items: Iterable[Value]) -> None:
    """Do a job for each item on all the allowed threads. It should spend its time in a kernel."""
    with ThreadPoolExecutor(allowed()) as pool:
        list(pool.map(job, items))


def stop_if_cancelled() -> None:
    """End a job of `in_parallel` whose caller has met an error or Ctrl-C. Long loops call this."""
    if any(cancelled.is_set() for cancelled in _cancellations.get()):
        raise CancelledError
