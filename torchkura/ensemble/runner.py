"""Run the realizations that a folder lacks, here or on workers."""

from collections.abc import Mapping
from functools import partial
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
from torchkura.base.errors import pass_on, warn
from torchkura.base.files import PathLike
from torchkura.base.memory import require_memory
from torchkura.base.transforms import solver
from torchkura.dynamics.settings import Settings
from torchkura.ensemble.job import EnsembleJob, Measure, Source
from torchkura.ensemble.models import Model
from torchkura.ensemble.results import Ensemble, gather
from torchkura.frequencies import FrequencyDistribution, Gaussian, as_distribution
from torchkura.jobs.ledger import PIECE_BYTES
from torchkura.jobs.runner import run_job
from torchkura.model.dynamics import (
    Dynamics,
    as_dynamics,
    given,
    takes_keywords,
)
from torchkura.model.parts import Parts
from torchkura.network import Network, labels_of
from torchkura.network.labels import in_node_order, is_labelled
from torchkura.workflows.onset import Study

_COUPLING_BYTES = 256  # for two copies of the columns of one realization at one coupling
_FOR_EACH_NODE = ("omega", "noise", "inertia", "drive")


@takes_keywords()
@solver
def run(
    model: Source,
    g: FrequencyDistribution | None = None,
    realizations: int | None = None,
    *,
    dynamics: Dynamics | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    omega: Array = None,
    measure: Measure | None = None,
    sweep: Array = None,
    k: Array = None,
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
    **keywords: Any,
) -> Ensemble:
    """Run `onset` on many realizations, each with its own network, frequencies and phases.

    A realization that fails is listed with its reason. A fault of the machine stops the run.

    Args:
        model: Where the networks come from. It is a `Model`, one fixed `Network`, a batch of
            subjects that are taken in turn, or a function from an integer seed to a network, or to
            a network and its frequencies. A `delay` or a `lag` for each edge needs a fixed network
            or subjects.
        g: The distribution of the natural frequencies. It may be left out if `omega` or the
            function gives them, and each k_c is then that of a Gaussian which is fitted to those.
        realizations: Their number, R, which must be given.
        seed: An integer from which all the random numbers follow. `(seed, i)` starts at realization
            i. By default one is drawn from torch's global generator.
        out: A folder in which the results are saved as they finish. The same call then resumes or
            extends the run, and tries its failed realizations again.
        omega: Fixed frequencies `(N,)`, in the place of samples of `g`.
        measure: A function `measure(net, omega)` that gives a dictionary of further numbers for
            each realization.
        sweep: The couplings in units of each realization's own k_c, `(K,)`. By default they are 32
            from 0.6 to 1.84.
        k: The couplings themselves, `(K,)`, in the place of `sweep`.
        fluctuations: Whether to add the growth rate, and the threshold that allows for diffusion.
        continuation: Whether each coupling starts from the final phases of the one before it.
        transient: The time that is discarded first. By default each run finds its own.
        duration: The time that is averaged over. By default each run goes on until its results have
            settled.
        dt: The time step. By default each run chooses its own, and checks the error that it makes.
        tolerance: The error of r to aim for, from the averaging and from the step.
        max_duration: The longest time that a run without a `duration` may average over.
        method: The scheme: "rk4", "chebyshev" or "frozen_field". "auto" gives each run the cheapest
            that is accurate, or RK4 if there is a `dt`.
        backend: What does the work: "torchdiffeq" (plain torch), "fused" (the CPU kernel) or
            "triton" (the GPU kernel). "auto" takes a kernel wherever one covers the call.
        dtype: That of the simulations.
        device: Where the work is done, such as "cuda".
        chunk_size: How many realizations run, and are saved, together. By default it is a few that
            fit in `memory`, or one if `model` is a function.
        memory: The budget for a chunk, in bytes.
        executor: A Dask client or a `concurrent.futures.Executor` that is to run the chunks.
        progress: Whether to show a progress bar. By default it is shown on a terminal.
        dynamics: The rest of the model, as a `Dynamics`. By default it is the plain sine.
        **keywords: Shorthand for its fields: `noise`, `lag`, `delay`, `past`, `inertia`,
            `velocity0`, `drive`, `terms`, `coupling`, `ramp`, `plasticity` and `switching`.

    Returns:
        An `Ensemble`.

    Example:
        >>> import torchkura as tk
        >>> model = tk.ensemble.Model("complete", nodes=100)
        >>> result = tk.ensemble.run(model, tk.Gaussian(), 2, sweep=[0.5, 3], seed=0)
        >>> (result.statistics("r_simulation").mean > 0.5).tolist()
        [False, True]
    """
    dynamics = as_dynamics(dynamics, keywords)
    if realizations is None:
        raise TypeError("run needs the number of realizations")
    if not isinstance(model, Model | Network) and not callable(model):
        raise TypeError(
            f"model must be a Model, a Network or a function, got {type(model).__name__}"
        )
    count = as_integer("realizations", realizations, 1)
    if isinstance(model, Network) and count % (model.realizations or 1):
        warn(
            "uneven_subjects",
            f"the realizations take the {len(model)} subjects in turn, and {count} is no multiple "
            "of that, so they do not count equally in the statistics",
            UserWarning,
        )
    as_choice("dtype", dtype, (torch.float32, torch.float64))
    past = dynamics.past
    as_choice("past", past if isinstance(past, str) else type(past).__name__, PASTS)
    net = model if isinstance(model, Network) else None
    values = given(dynamics) | {"omega": omega}
    labelled = {
        x: values[x] for x in _FOR_EACH_NODE if is_labelled(values.get(x)) and callable(model)
    }
    values |= {name: [*x.values()] for name, x in labelled.items() if isinstance(x, Mapping)}
    if (omega := values.pop("omega")) is not None:
        omega = as_real(
            "omega", in_node_order("omega", omega, None if net is None else labels_of(net))
        )
    if g is None and omega is not None:
        g = Gaussian.fit(omega)
    if g is not None or not callable(model):
        g = as_distribution(g)
    settings = Settings(
        transient, duration, dt, tolerance, max_duration, continuation, method, backend
    )
    study = Study.of(sweep, k, Parts.of(net, dynamics.replace(**values)), settings, fluctuations)
    if study.follow or study.sweep.ndim > 1:
        raise ValueError(
            "realizations share one list of couplings, so it must be (K,) and not 'auto'"
        )
    size = count * (PIECE_BYTES + _COUPLING_BYTES * len(study.sweep))
    require_memory(f"keeping the results of {count:,} realizations", size)
    device = device or (model.device if isinstance(model, Network) else "cpu")
    if executor is None:
        as_device(device)

    job_for = partial(
        EnsembleJob,
        model=model,
        g=g,
        omega=omega,
        measure=measure,
        dtype=dtype,
        study=study,
        device=str(device),
        labelled=labelled,
        count=count,
        together=None if chunk_size is None else as_integer("chunk_size", chunk_size, 1),
        memory=as_float("memory", memory, sign="positive"),
    )
    _, ledger = run_job(job_for, count, seed, out, executor, progress)
    result = gather(ledger.chunks, ledger.settings, count)
    pass_on(result.notes)
    return result
