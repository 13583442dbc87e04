"""Compute the pieces that a folder lacks."""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

from torchkura.base import seeds, threads
from torchkura.base.arguments import as_integer
from torchkura.base.files import PathLike
from torchkura.base.progress import log_stage
from torchkura.jobs.ledger import Ledger
from torchkura.jobs.store import Chunk, Folder
from torchkura.jobs.workers import Job, Work, computed


@contextmanager
def opened(out: PathLike | None, seed: int | None) -> Iterator[tuple[Folder | None, int]]:
    """Hold any folder, and give the seed: the caller's, the folder's or a new one."""
    if out is None:
        yield None, as_integer("seed", seeds.resolve(seed))
        return
    folder = Folder(Path(out))
    with folder.locked():
        seed = (folder.settings() or {}).get("seed") if seed is None else seed
        yield folder, as_integer("seed", seeds.resolve(seed))


def ledger_of(folder: Folder | None, settings: dict[str, Any]) -> Ledger:
    """Give what a folder holds already, or refuse it if that has other settings."""
    if folder is not None:
        settings = folder.require(settings)
    return Ledger(folder, json.loads(json.dumps(settings)))


def fill(
    ledger: Ledger, job: Job, work: Work, spans: list[tuple[int, int]], executor: Any, bar: Any
) -> None:
    """Compute a chunk for each span, and store it as it finishes."""
    one_at_a_time = Lock()

    def keep(chunk: Chunk) -> None:
        with one_at_a_time:
            ledger.add(chunk)
            bar.update(chunk.stop - chunk.start)
            if chunk.data:
                span = f"{chunk.start} to {chunk.stop - 1}"
                log_stage(
                    f"finished {bar.units} {span}"
                    if chunk.stop - chunk.start > 1
                    else f"finished {bar.done} of {bar.total} {bar.units}"
                )

    def compute_here(start: int, stop: int) -> None:
        keep(work(job, start, stop))

    if executor is None:
        threads.in_parallel([partial(compute_here, *span) for span in spans], divide=True)
        return
    with closing(computed(job, spans, executor, work)) as chunks:
        for chunk in chunks:
            keep(chunk)
