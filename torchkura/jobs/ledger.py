"""Which pieces of a job have results, and which are still to be computed."""

import json
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from torchkura.base.errors import pass_on, warn
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.store import Folder

PIECE_BYTES = 250
"""What it takes to keep track of one piece."""


class Ledger:
    """The chunks of a run. No two overlap: a second try replaces rows in its first chunk."""

    def __init__(self, folder: Folder | None, settings: dict[str, Any], count: int) -> None:
        """Take what a folder holds of `count` pieces, or refuse it if it has other settings."""
        settings = settings if folder is None else folder.require(settings)
        self.folder, self.settings, self.count = folder, json.loads(json.dumps(settings)), count
        self.stored = [] if folder is None else folder.chunks(self.settings, repair=True)
        self._chunks = {chunk.start: chunk for chunk in self.stored}
        self._owner = {i: x.start for x in self.stored for i in range(x.start, x.stop)}
        self._unsaved: set[int] = set()

    @property
    def chunks(self) -> list[Chunk]:
        """Those that hold any of the pieces that are wanted, in order."""
        return [self._chunks[start] for start in sorted(self._chunks) if start < self.count]

    def results(self, device: torch.device) -> dict[str, Tensor]:
        """Give a row for each piece, and pass on their notes."""
        whole = Chunk.join(self.chunks)
        pass_on(whole.notes)
        return {
            name: torch.from_numpy(x[: self.count]).to(device) for name, x in whole.data.items()
        }

    def warn_if_any_lacks(self, name: str, flaw: str) -> None:
        """Warn of chunks from before a fault was mended, which are known by a missing result."""
        if self.folder is not None and not all(name in chunk.data for chunk in self.chunks):
            warn(
                "old_folder",
                f"{self.folder.path} holds results from an earlier version, {flaw}; choose a new "
                "folder to correct them",
            )

    def lacking(self) -> list[int]:
        """Give the pieces that were never computed, or that failed."""
        failed = {i for chunk in self.chunks for i in chunk.failures}
        return [i for i in range(self.count) if i in failed or i not in self._owner]

    def spans(self, size: int) -> list[tuple[int, int]]:
        """Cut at multiples of `size`, so that a resumed run forms the chunks of an unbroken one."""
        lacking = set(self.lacking())
        groups = groupby(range(self.count), lambda i: (i in lacking, self._owner.get(i), i // size))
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
