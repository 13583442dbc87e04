"""The workers that `--workers` and `--scheduler` ask for."""

import multiprocessing
import os
import signal
import threading
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import CancelledError, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchkura.base.arguments import as_integer


@contextmanager
def executor_of(args: Namespace) -> Iterator[Any]:
    """Give a Dask client, a pool of processes, or None to work in this process."""
    if args.scheduler is not None:
        yield from _cluster(args.scheduler)
    elif args.workers is not None:
        yield from _processes(as_integer("--workers", args.workers, 1))
    else:
        yield None


def _processes(count: int) -> Iterator[ProcessPoolExecutor]:
    """Give a pool that leaves Ctrl-C to this process, and ends with it."""
    others, spawn = set(multiprocessing.active_children()), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, spawn, _follow_parent) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            raise


def _follow_parent() -> None:
    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # its own is a semaphore, which a stopped worker would leak
    threading.Thread(target=end_with, args=[multiprocessing.parent_process()], daemon=True).start()


def _cluster(address: str) -> Iterator[Any]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ImportError("--scheduler needs Dask: install torchkura's extra [dask]") from None
    with Client(address, timeout=15, set_as_default=False) as client:
        try:
            yield client
        except (KilledWorker, CancelledError) as error:
            raise OSError(
                f"the cluster failed ({error!r:.200}); the same command resumes"
            ) from None
