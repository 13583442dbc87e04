"""Which pieces of a job have results, and which are still to be computed."""

from itertools import groupby
from typing import Any

from torchkura.jobs.store import Chunk, Folder

PIECE_BYTES = 250
"""What it takes to keep track of one piece."""


class Ledger:
    """The chunks of a run. No two overlap: a second try replaces rows in its first chunk."""

    def __init__(self, folder: Folder | None, settings: dict[str, Any]) -> None:
        self.folder, self.settings = folder, settings
        stored = [] if folder is None else folder.chunks(settings, repair=True)
        self._chunks = {chunk.start: chunk for chunk in stored}
        self._owner = {i: chunk.start for chunk in stored for i in range(chunk.start, chunk.stop)}
        self._unsaved: set[int] = set()

    @property
    def chunks(self) -> list[Chunk]:
        """All of them."""
        return list(self._chunks.values())

    def lacking(self, count: int) -> list[int]:
        """Give the pieces below `count` that were never computed, or that failed."""
        failed = {i for chunk in self.chunks for i in chunk.failures}
        return [i for i in range(count) if i in failed or i not in self._owner]

    def spans(self, count: int, size: int) -> list[tuple[int, int]]:
        """Cut at multiples of `size`, so that a resumed run forms the chunks of an unbroken one."""
        lacking = set(self.lacking(count))
        groups = groupby(range(count), lambda i: (i in lacking, self._owner.get(i), i // size))
        runs = [list(members) for (is_lacking, *_), members in groups if is_lacking]
        return [(members[0], members[-1] + 1) for members in runs]

    def add(self, chunk: Chunk) -> None:
        """Take a finished chunk, and store it."""
        start = self._owner.get(chunk.start, chunk.start)
        earlier = self._chunks.get(start)
        self._chunks[start] = chunk if earlier is None else earlier.mended(chunk)
        self._unsaved.add(start)
        # Until something succeeds the settings may be at fault, so the folder stays free.
        if self.folder is not None and any(own.data for own in self._chunks.values()):
            while self._unsaved:
                self.folder.write(self._chunks[self._unsaved.pop()], self.settings)
