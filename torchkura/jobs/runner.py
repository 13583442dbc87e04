"""The one runner: it computes the pieces of a job that a folder lacks, here or on workers."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any, ClassVar, TypeVar

from torchkura.base import seeds, threads
from torchkura.base.arguments import as_integer
from torchkura.base.errors import collecting
from torchkura.base.files import PathLike
from torchkura.base.progress import log_stage, progress_bar
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.describe import describe
from torchkura.jobs.ledger import Ledger
from torchkura.jobs.store import Folder
from torchkura.jobs.workers import computed


class Job:
    """All that decides the result of a piece, besides its number. Workers get it by pickling."""

    title: ClassVar[str]
    pieces: ClassVar[str]
    """What a progress bar calls the job and its pieces."""

    def identity(self) -> dict[str, Any]:
        """Give the values that another job must share to use the same folder, with the "seed".

        A list among them must be fit for JSON already.
        """
        raise NotImplementedError

    def compute(self, start: int, stop: int) -> Chunk:
        """Compute the pieces with some numbers."""
        raise NotImplementedError

    def chunk_size(self) -> int:
        """Give the number of pieces that are computed, and stored, together."""
        return 1

    def require_same(self, chunks: list[Chunk], folder: Path, executor: Any) -> None:
        """Refuse stored chunks that are another job's, where the identity cannot tell."""


AnyJob = TypeVar("AnyJob", bound=Job)


def run_job(
    job_for: Callable[..., AnyJob],
    count: int,
    seed: int | None,
    out: PathLike | None,
    executor: Any,
    progress: bool | None,
) -> tuple[AnyJob, Ledger]:
    """Compute the first `count` pieces of `job_for(seed=...)`, and give that job and its chunks.

    The seed is the caller's, or else the folder's, or else a new one.
    """
    folder = None if out is None else Folder(Path(out))
    with nullcontext() if folder is None else folder.locked():
        if seed is None and folder is not None:
            seed = (folder.settings() or {}).get("seed")
        job = job_for(seed=as_integer("seed", seeds.resolve(seed)))
        settings = {n: x if isinstance(x, list) else describe(x) for n, x in job.identity().items()}
        ledger = Ledger(folder, settings, count)
        if folder is not None:
            job.require_same(ledger.stored, folder.path, executor)
        if lacking := ledger.lacking():
            with progress_bar(progress, job.title, len(lacking), job.pieces) as bar:
                _fill(ledger, job, executor, bar)
    return job, ledger


def _fill(ledger: Ledger, job: Job, executor: Any, bar: Any) -> None:
    """Store each chunk as it finishes."""
    spans, one_at_a_time = ledger.spans(job.chunk_size()), Lock()

    def keep(chunk: Chunk) -> None:
        with one_at_a_time:
            ledger.add(chunk)
            bar.update(chunk.stop - chunk.start)
            if chunk.data and chunk.stop - chunk.start > 1:
                log_stage(f"finished {job.pieces} {chunk.start} to {chunk.stop - 1}")
            elif chunk.data:
                log_stage(f"finished {bar.done} of {bar.total} {job.pieces}")

    def compute_here(start: int, stop: int) -> None:
        keep(_with_notes(job, start, stop))

    if executor is None:
        threads.in_parallel([partial(compute_here, *span) for span in spans], divide=True)
        return
    with closing(computed(job, spans, executor, _with_notes)) as chunks:
        for chunk in chunks:
            keep(chunk)


def _with_notes(job: Job, start: int, stop: int) -> Chunk:
    with collecting() as notes:
        chunk = job.compute(start, stop)
    return replace(chunk, notes=[*dict.fromkeys(chunk.notes + notes)])
