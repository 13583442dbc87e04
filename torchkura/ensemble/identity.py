"""Make sure that a folder's realizations came from the model that is now to extend them.

The settings describe a function by its source and its plain values. That misses a parameter in a
dictionary, a namespace or a file. So a few stored realizations are drawn again, and what the
function makes now is compared with what it made then.
"""

from pathlib import Path
from typing import Any

import numpy as np

from torchkura import theory
from torchkura.base.errors import collecting, warn
from torchkura.ensemble.job import Job, fingerprints, measured, stop_if_the_machine_failed
from torchkura.jobs.store import Chunk
from torchkura.jobs.workers import computed
from torchkura.spectral import leading_eigenpair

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


def require_same_model(job: Job, chunks: list[Chunk], folder: Path, executor: Any) -> None:
    """Refuse a job whose model or measure no longer gives the stored realizations."""
    stored = {i: c for c in chunks for i in range(c.start, c.stop) if i not in c.failures}
    if not stored or job.is_told_by_its_settings:
        return
    numbers = sorted(stored)
    chosen = {numbers[round(place)] for place in np.linspace(0, len(numbers) - 1, _CHECKED)}
    then = {i: _stored_numbers(stored[i], i) for i in chosen}
    spans = [(i, i + 1) for i in sorted(chosen)]
    for index, now in list(computed(job, spans, executor, _draw_again)):
        if not _differing(then[index], now):
            continue
        if isinstance(now, str):
            raise ValueError(f"{folder} holds a run of another model: realization {index} {now}")
        again = computed(job, [(index, index + 1)] * (_DRAWS - 1), executor, _draw_again)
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
            f"the model or the measure does not repeat realization {index} of {folder}, so it "
            "cannot be checked that they are unchanged; draw all random numbers from the seed",
            UserWarning,
        )
        return


def _stored_numbers(chunk: Chunk, index: int) -> Numbers:
    """Give a realization's columns and its fingerprint, which a folder of version 0.1 lacks."""
    numbers = {name: rows[index - chunk.start] for name, rows in chunk.data.items()}
    return numbers | {name: np.array(x) for name, x in chunk.fingerprints.get(index, {}).items()}


def _draw_again(job: Job, index: int, _: int) -> tuple[int, Numbers | str]:
    """Give what can be found of a realization without simulating it, or why it now fails."""
    try:
        with collecting():
            net, omega = job.draw(index, 1)
            numbers: dict[str, Any] = {"nodes": net.n_nodes, "edges": np.ravel(net.n_edges)[0]}
            numbers["eigenvalue"] = eigenvalue = float(leading_eigenpair(net).value)
            numbers |= fingerprints(job, net, omega)[0]
            # The first folders have no fingerprints, and only TAT shows their frequencies.
            is_plain = not job.study.parts.names and job.g.symmetric and job.g.unimodal
            if is_plain and eigenvalue > 0:
                unit = 1 if job.study.absolute else float(job.g.k0) / eigenvalue
                k = unit * job.study.sweep[-1]
                numbers["r_tat"] = float(theory.time_averaged(net, omega, k, strict=False).r)
            numbers |= {name: rows[0] for name, rows in measured(job, net, omega).items()}
    except Exception as error:
        stop_if_the_machine_failed(error)
        return index, f"was computed then, and now fails with {type(error).__name__}: {error}"
    return index, {name: np.array(x, float) for name, x in numbers.items()}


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
