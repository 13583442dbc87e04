"""Make sure that a folder's realizations came from the model that is now to extend them.

The settings describe a function by its source and its plain values. That misses a parameter in a
dictionary, a namespace or a file. So a few stored realizations are drawn again, and what the
function makes now is compared with what it made then.
"""

from pathlib import Path
from typing import Any

import numpy as np

from torchkura.base.errors import warn
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.workers import Work, computed

_CHECKED = 3  # realizations
_DRAWS = 3  # of one that differs, to see whether the function repeats itself at all
_ROUNDING = 1e-5  # by which two machines may differ
_MEASURE_SCATTER = 0.05  # by which they may differ in a measure, which could be a chaotic run

_OF_THE_MODEL = {
    "nodes": "number of nodes",
    "edges": "number of edges",
    "eigenvalue": "leading eigenvalue",
    "fingerprint of A": "edges or their weights",
    "fingerprint of ω": "frequencies",
    "fingerprint of the functions": "terms, coupling, ramp or drive",
    "r_tat": "frequencies",
}

Numbers = dict[str, np.ndarray]


def require_same_model(
    job: Any, draw_again: Work, chunks: list[Chunk], folder: Path, executor: Any
) -> None:
    """Refuse a job whose model or measure no longer gives the stored realizations.

    `draw_again` gives a realization's number, and its `Numbers` or why it fails.
    """
    stored = {i: c for c in chunks for i in range(c.start, c.stop) if i not in c.failures}
    if not stored:
        return
    numbers = sorted(stored)
    chosen = {numbers[round(place)] for place in np.linspace(0, len(numbers) - 1, _CHECKED)}
    then = {i: _stored_numbers(stored[i], i) for i in chosen}
    spans = [(i, i + 1) for i in sorted(chosen)]
    for index, now in list(computed(job, spans, executor, draw_again)):
        if not _differing(then[index], now):
            continue
        if isinstance(now, str):
            raise ValueError(f"{folder} holds a run of another model: realization {index} {now}")
        again = computed(job, [(index, index + 1)] * (_DRAWS - 1), executor, draw_again)
        unsteady = {name for _, other in again for name in _differing(now, other)}
        changed = [name for name in _differing(then[index], now) if name not in unsteady]
        gross = _differing(then[index], now, _MEASURE_SCATTER)
        if refused := [name for name in changed if name in _OF_THE_MODEL or name in gross]:
            raise ValueError(
                f"{folder} holds a run of another model: realization {index}, drawn again, differs "
                f"in its {_OF_THE_MODEL.get(refused[0], f'measure {refused[0]!r}')}. Restore the "
                "function's parameters, or choose another folder"
            )
        warn(
            "unrepeatable_model",
            f"the model or the measure does not repeat realization {index} of {folder}, so it "
            "cannot be checked that they are unchanged; draw all random numbers from the seed",
            UserWarning,
        )
        return


def _stored_numbers(chunk: Chunk, index: int) -> Numbers:
    """Give a realization's columns and its fingerprint, which a folder of version 0.1 lacks."""
    numbers = {name: rows[index - chunk.start] for name, rows in chunk.data.items()}
    return numbers | {name: np.array(x) for name, x in chunk.fingerprints.get(index, {}).items()}


def _differing(then: Numbers, now: Numbers | str, tolerance: float = _ROUNDING) -> list[str]:
    if isinstance(now, str):
        return [*then]
    found = []
    for name in (name for name in now if name in then):
        old = np.ravel(then[name])[-1] if name == "r_tat" else then[name]
        if np.isnan(old).all():
            continue
        size = 1 if name == "r_tat" else np.abs(old[np.isfinite(old)]).max(initial=0)
        if old.shape != now[name].shape or not np.allclose(
            now[name], old, 0, tolerance * size, True
        ):
            found.append(name)
    return found
