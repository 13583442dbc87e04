"""Keep torch to one thread while its operations are small.

torch's threads meet at the end of every operation. On a machine that others use too, one of them
has often been put aside by then, and the rest wait for it far longer than the operation takes. Our
own kernels hand out large pieces of work, and so keep all the threads. So does `in_parallel`.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import partial
from threading import Event
from typing import Any, TypeAlias, TypeVar

import torch

from torchkura.base.errors import Note, collecting, pass_on

Value = TypeVar("Value")
Starter: TypeAlias = Callable[[Callable[[], Any]], Callable[[], Any]]

POLL = 0.1
"""The seconds between a waiting caller's looks for Ctrl-C."""

_SMALL = 2**24  # entries times runs in one product, which then takes a few milliseconds at most

_callers: ContextVar[int | None] = ContextVar("threads", default=None)
_side_jobs: ContextVar[Sized] = ContextVar("side jobs", default=())
_cancellations: ContextVar[tuple[Event, ...]] = ContextVar("cancellations", default=())


def allowed() -> int:
    """Give the number of threads that the caller has allowed torch."""
    return _callers.get() or torch.get_num_threads()


def spare() -> int:
    """Give how many of the allowed threads are not busy with the caller's `side_jobs` just now."""
    return max(allowed() - len(_side_jobs.get()), 1)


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
    if count <= 1:
        return [job() for job in jobs]
    with side_jobs(count, allowed() // count if divide else allowed()) as start:
        return [finish() for finish in [start(job) for job in jobs]]


@contextmanager
def side_jobs(count: int, threads_each: int) -> Iterator[Starter]:
    """Give a function that starts a job on one of `count` other threads, while the caller goes on.

    It gives a second function, which waits for the job, passes on its warnings and gives its
    result. If `one_if_small` has set no threads free, the job is only done then.
    """
    if count < 1 or torch.get_num_threads() > 1:
        yield lambda job: job
        return
    cancelled, running = Event(), set[object]()
    records_gradients, is_inference = torch.is_grad_enabled(), torch.is_inference_mode_enabled()

    def run(job: Callable[[], Value]) -> tuple[Value, list[Note]]:
        _callers.set(threads_each)
        _side_jobs.set(())
        _cancellations.set((*_cancellations.get(), cancelled))
        stop_if_cancelled()
        running.add(job)
        try:
            with (
                torch.inference_mode(is_inference),
                torch.set_grad_enabled(records_gradients),
                collecting() as notes,
            ):
                return job(), notes
        finally:
            running.discard(job)

    def start(job: Callable[[], Value]) -> Callable[[], Value]:
        return partial(_finish, pool.submit(copy_context().run, run, job))

    with ThreadPoolExecutor(count) as pool:
        token = _side_jobs.set(running)
        try:
            yield start
        finally:
            cancelled.set()
            _side_jobs.reset(token)


def _finish(future: Future[tuple[Value, list[Note]]]) -> Value:
    while wait([future], timeout=POLL).not_done:
        stop_if_cancelled()
    result, notes = future.result()
    pass_on(notes)
    return result


def for_each(job: Callable[[Value], object], items: Iterable[Value]) -> None:
    """Do a job for each item on all the allowed threads. It should spend its time in a kernel."""
    with ThreadPoolExecutor(allowed()) as pool:
        list(pool.map(job, items))


def stop_if_cancelled() -> None:
    """End a side job whose caller has met an error or Ctrl-C. Long loops call this."""
    if any(cancelled.is_set() for cancelled in _cancellations.get()):
        raise CancelledError
