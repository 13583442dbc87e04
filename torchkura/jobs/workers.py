"""Compute chunks here, in a pool of processes or threads, or on a Dask cluster."""

import os
import pickle
import warnings
from collections.abc import Callable, Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from functools import partial
from typing import Any, TypeAlias

import torch

from torchkura.base.faults import MachineFault
from torchkura.base.progress import LOG

Work: TypeAlias = Callable[[Any, int, int], Any]
"""What is done with a job, for the pieces from a first one up to a stop."""

Submit: TypeAlias = Callable[[int, int], Future[Any]]

_IN_FLIGHT = 1024
_IMPORTED_BY = os.getpid()
_PATIENCE = 30.0  # seconds without a result, after which a cluster is asked for its workers


def computed(
    job: Any, spans: list[tuple[int, int]], executor: Any, work: Work
) -> Generator[Any, None, None]:
    """Yield the outcome for each span as it finishes."""
    if executor is None:
        yield from (work(job, *span) for span in spans)
        return
    submit, idle = _submitter(job, executor, work), 0
    pending: set[Future[Any]] = set()
    try:
        while spans or pending:
            while spans and len(pending) < _IN_FLIGHT:
                pending.add(submit(*spans.pop(0)))
            finished, pending = wait(pending, _PATIENCE, FIRST_COMPLETED)
            idle = 0 if finished or _has_workers(executor) else idle + 1
            if idle.bit_count() == 1:  # at intervals that double
                LOG.warning(
                    "the cluster has had no worker for %.0f s, and the run is waiting for one. If "
                    "its jobs have reached their time limit, let cluster.adapt() replace them",
                    idle * _PATIENCE,
                )
            for future in sorted(finished, key=lambda future: future.exception() is not None):
                yield future.result()
    except BrokenExecutor as error:
        raise MachineFault(
            "a worker died, as happens when memory runs out, or when a script that starts "
            f"processes lacks `if __name__ == '__main__':` ({error}); the same call resumes"
        ) from error
    finally:
        for future in pending:
            future.cancel()


def _has_workers(executor: Any) -> bool:
    return not hasattr(executor, "get_executor") or bool(executor.nthreads())


def _submitter(job: Any, executor: Any, work: Work) -> Submit:
    if hasattr(executor, "get_executor"):
        return _on_dask(job, executor, work)
    if isinstance(executor, ProcessPoolExecutor):
        task = partial(_unpack_and_compute, work, _packed(job), _threads_in(executor))
        return lambda start, stop: executor.submit(task, start, stop)
    return partial(executor.submit, _compute_on_worker, work, job)


def _on_dask(job: Any, client: Any, work: Work) -> Submit:
    """Send the job once, as a task. Scattered data would be lost with the worker that held it."""
    import cloudpickle

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(pickle.loads, cloudpickle.dumps(job), pure=False)
    return partial(client.get_executor(pure=False).submit, _compute_on_worker, work, shared)


def _packed(job: Any) -> bytes:
    """Pickle a job, so that a worker can set its threads before it touches a tensor."""
    try:
        return pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            "a process pool needs your functions, such as model, measure and terms, at the top "
            f"level of a module, and not as lambdas or inner functions ({error})"
        ) from None


def _threads_in(pool: Any) -> int:
    """Share out this process's threads. A fork gets one, since OpenMP's threads die in it."""
    if pool._mp_context.get_start_method() != "spawn":
        return 1
    return max(torch.get_num_threads() // pool._max_workers, 1)


def _unpack_and_compute(work: Work, packed: bytes, threads: int, start: int, stop: int) -> Any:
    torch.set_num_threads(threads)
    return work(pickle.loads(packed), start, stop)


def _compute_on_worker(work: Work, job: Any, start: int, stop: int) -> Any:
    if os.getpid() != _IMPORTED_BY:  # a fork of some other executor's
        torch.set_num_threads(1)
    return work(job, start, stop)
