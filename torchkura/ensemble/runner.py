"""Run the realizations that a folder lacks, here or on workers."""

from collections.abc import Mapping
from typing import Any

import torch

from torchkura.base.arguments import (
    Array,
    Device,
    as_choice,
    as_device,
    as_float,
    as_integer,
    as_real,
)
from torchkura.base.choices import PASTS, TOLERANCE
from torchkura.base.docstrings import shared_arguments
from torchkura.base.errors import warn
from torchkura.base.files import PathLike
from torchkura.base.memory import require_memory
from torchkura.base.progress import progress_bar
from torchkura.base.transforms import solver
from torchkura.dynamics.settings import Settings
from torchkura.ensemble.identity import require_same_model
from torchkura.ensemble.job import Job, Measure, Source, compute
from torchkura.ensemble.models import Model
from torchkura.ensemble.results import Ensemble, gather
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.jobs import resuming
from torchkura.jobs.ledger import PIECE_BYTES
from torchkura.labels import in_node_order, is_labelled
from torchkura.model.coupling import CouplingFunction
from torchkura.model.parts import Parts
from torchkura.model.plasticity import Plasticity
from torchkura.model.terms import GivenTerms
from torchkura.model.time_series import Input
from torchkura.network import Network, labels_of, matrix_of
from torchkura.workflows.onset import Study

_COUPLING_BYTES = 256  # for two copies of the columns of one realization at one coupling
_CPU_CHUNK, _GPU_CHUNK = 4, 64  # the most realizations that a kill can cost each worker


@shared_arguments
@solver
def run(
    model: Source,
    g: FrequencyDistribution,
    realizations: int,
    *,
    seed: int | None = None,
    out: PathLike | None = None,
    omega: Array = None,
    measure: Measure | None = None,
    sweep: Array = None,
    k: Array = None,
    noise: Array = 0.0,
    lag: Array = 0.0,
    delay: Array = 0.0,
    past: str = "free",
    inertia: Array = 0.0,
    drive: Input = None,
    terms: GivenTerms = (),
    coupling: CouplingFunction = torch.sin,
    ramp: Input = None,
    plasticity: Plasticity | None = None,
    fluctuations: bool = False,
    continuation: bool = False,
    transient: float | None = None,
    duration: float | None = None,
    dt: float | None = None,
    tolerance: float = TOLERANCE,
    max_duration: float | None = None,
    method: str = "auto",
    backend: str = "auto",
    dtype: torch.dtype = torch.float32,
    device: Device | None = None,
    chunk_size: int | None = None,
    memory: float = 1e9,
    executor: Any = None,
    progress: bool | None = None,
) -> Ensemble:
    """Run `onset` on many realizations, each with its own network, frequencies and phases.

    A realization that fails is listed with its reason. A fault of the machine stops the run.

    Args:
        model: Where the networks come from. It is a `Model`, one fixed `Network`, a batch of
            subjects that are taken in turn, or a function from an integer seed to a network, or to
            a network and its frequencies. A `delay` or a `lag` for each edge needs a fixed network
            or subjects.
        {g}
        realizations: Their number, R.
        {seed}
        out: A folder in which the results are saved as they finish. The same call then resumes or
            extends the run, and tries its failed realizations again.
        omega: Fixed frequencies `(N,)`, in the place of samples of `g`.
        measure: A function `measure(net, omega)` that gives a dictionary of further numbers for
            each realization.
        sweep: The couplings in units of each realization's own k_c, `(K,)`. By default they are 32
            from 0.6 to 1.84.
        {k.absolute, noise, lag, delay, past, inertia, drive, terms, coupling, ramp, plasticity,
        fluctuations, continuation, transient, duration, dt, tolerance, max_duration, method,
        backend}
        dtype: That of the simulations.
        device: Where the work is done, such as "cuda".
        chunk_size: How many realizations run, and are saved, together. By default it is a few that
            fit in `memory`, or one if `model` is a function.
        memory: The budget for a chunk, in bytes.
        executor: A Dask client or a `concurrent.futures.Executor` that is to run the chunks.
        {progress}

    Returns:
        An `Ensemble`.

    Example:
        >>> import torchkura as tk
        >>> model = tk.ensemble.Model("complete", nodes=100)
        >>> result = tk.ensemble.run(model, tk.Gaussian(), 2, sweep=[0.5, 3], seed=0)
        >>> (result.statistics("r_simulation").mean > 0.5).tolist()
        [False, True]
    """
    arguments = dict(locals())
    if not isinstance(model, Model | Network) and not callable(model):
        raise TypeError(
            f"model must be a Model, a Network or a function, got {type(model).__name__}"
        )
    count = as_integer("realizations", realizations, 1)
    if isinstance(model, Network) and count % (model.realizations or 1):
        warn(
            f"the realizations take the {len(model)} subjects in turn, and {count} is no multiple "
            "of that, so they do not count equally in the statistics",
            UserWarning,
        )
    as_choice("dtype", dtype, (torch.float32, torch.float64))
    as_choice("past", past if isinstance(past, str) else type(past).__name__, PASTS)
    per_node = {name: arguments[name] for name in ("omega", "noise", "inertia", "drive")}
    labelled = {name: x for name, x in per_node.items() if is_labelled(x) and callable(model)}
    net = model if isinstance(model, Network) else None
    arguments |= {name: _in_own_order(x) for name, x in labelled.items()}
    omega = in_node_order("omega", arguments["omega"], None if net is None else labels_of(net))
    study = Study.of(sweep, k, Parts.of(net, arguments), Settings.of(arguments), fluctuations)
    if study.follow or study.sweep.ndim > 1:
        raise ValueError(
            "realizations share one list of couplings, so it must be (K,) and not 'auto'"
        )
    size = count * (PIECE_BYTES + _COUPLING_BYTES * len(study.sweep))
    require_memory(f"keeping the results of {count:,} realizations", size)
    device = device or (model.device if isinstance(model, Network) else "cpu")
    if executor is None:
        as_device(device)

    with resuming.opened(out, seed) as (folder, root):
        omega = None if omega is None else as_real("omega", omega)
        job = Job(
            model, as_distribution(g), root, omega, measure, dtype, study, str(device), labelled
        )
        ledger = resuming.ledger_of(folder, job.settings())
        if folder is not None:
            require_same_model(job, ledger.chunks, folder.path, executor)
        if ledger.lacking(count):
            size = _chunk_size(job, memory) if chunk_size is None else chunk_size
            spans = ledger.spans(count, as_integer("chunk_size", size, 1))
            with progress_bar(
                progress, "ensemble", len(ledger.lacking(count)), "realizations"
            ) as bar:
                resuming.fill(ledger, job, compute, spans, executor, bar)
    result = gather(ledger.chunks, ledger.settings, count)
    for note in result.notes:
        warn(note)
    return result


def _in_own_order(given: Any) -> Array:
    """Give labelled values without their labels, for the settings."""
    return [*given.values()] if isinstance(given, Mapping) else given


def _chunk_size(job: Job, memory: float) -> int:
    """Give a chunk size from the needs of the first realization."""
    memory = as_float("memory", memory, sign="positive")
    if callable(job.model):
        return 1  # nothing is known of its networks, and it is called only where the work runs
    net = job.model.draw(job.seed) if isinstance(job.model, Model) else job.model
    matrix, couplings = matrix_of(net).block(0), len(job.study.sweep)
    stored = len(matrix.values) * (100 + 40 * couplings * job.study.fluctuations)
    most = _CPU_CHUNK if job.device == "cpu" else _GPU_CHUNK
    return int(min(max(memory // (stored + 300 * net.n_nodes * couplings), 1), most))
