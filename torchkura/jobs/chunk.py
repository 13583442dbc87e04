"""The results of some pieces of a job, and how several such results add up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchkura.base.errors import Note


@dataclass
class Chunk:
    """The pieces `start` to `stop` − 1. Each array has one row for each, NaN if it failed."""

    start: int
    stop: int
    data: dict[str, np.ndarray] = field(default_factory=dict)
    failures: dict[int, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    fingerprints: dict[int, dict[str, list[float]]] = field(default_factory=dict)
    """Of each realization's network and frequencies, by its number."""

    @classmethod
    def of(cls, start: int, stop: int, results: dict[str, Tensor]) -> Self:
        """Keep tensors, in float64."""
        if complex_ones := [name for name, x in results.items() if x.is_complex()]:
            raise TypeError(f"{complex_ones[0]} must be real, and is complex")
        data = {name: x.detach().cpu().double().contiguous().numpy() for name, x in results.items()}
        return cls(start, stop, data)

    @classmethod
    def join(cls, chunks: list[Self]) -> Self:
        """Put chunks together; rows that none of them has are NaN."""
        start, stop = min(c.start for c in chunks), max(c.stop for c in chunks)
        data: dict[str, np.ndarray] = {}
        for chunk in chunks:
            for name, rows in chunk.data.items():
                if name not in data:
                    data[name] = np.full((stop - start, *rows.shape[1:]), np.nan)
                data[name][chunk.start - start : chunk.stop - start] = rows
        failures = {i: reason for chunk in chunks for i, reason in chunk.failures.items()}
        fingerprints = {i: own for chunk in chunks for i, own in chunk.fingerprints.items()}
        return cls(start, stop, data, failures, _notes_of(chunks), fingerprints)

    def mended(self, retried: Self) -> Self:
        """Give this chunk with another try of some of its pieces."""
        tried = range(retried.start, retried.stop)
        others = {i: reason for i, reason in self.failures.items() if i not in tried}
        return replace(self.join([self, retried]), failures=others | retried.failures)

    @property
    def successes(self) -> int:
        """The number of pieces that have results."""
        return self.stop - self.start - len(self.failures)


def _notes_of(chunks: Sequence[Chunk]) -> list[Note]:
    """Say each thing once. A `count` adds up, and its `total` covers the chunks without it too."""
    found: dict[Any, Note] = {}
    pieces = sum(chunk.successes for chunk in chunks)
    for chunk in chunks:
        seen: Counter[Any] = Counter()
        for note in chunk.notes:
            kind = note.code, *(x for x in note.data.values() if isinstance(x, str))
            seen[kind] += 1
            key, data = (kind, seen[kind]), dict(note.data)
            if "total" in data:
                data["total"] = data["total"] * pieces // chunk.successes
            if key in found and "count" in data:
                data["count"] += found[key].data["count"]
            if key not in found or "count" in data:
                found[key] = Note.of(note.code, note.template, note.category, **data)
    return list(found.values())
