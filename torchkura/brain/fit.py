"""Fit the model to a measured connectivity, and find out what that fit shows."""

from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base import threads
from torchkura.base.arguments import Array, as_choice, as_float, as_integer
from torchkura.base.choices import FIT_ROUNDS, LEARNABLE
from torchkura.base.errors import collecting, pass_on, warn
from torchkura.base.files import PathLike
from torchkura.base.memory import require_memory
from torchkura.base.progress import log_stage
from torchkura.base.transforms import solver
from torchkura.brain.fit_job import SHUFFLES, FitJob
from torchkura.brain.fit_result import Fit, Fits, judge
from torchkura.brain.noisy_network import starting_model
from torchkura.brain.target import Target
from torchkura.jobs.runner import run_job
from torchkura.model.dynamics import (
    Dynamics,
    keywords_of,
    require_only,
    takes_keywords,
)
from torchkura.network import Network, as_network
from torchkura.network.edge_values import as_edge_values
from torchkura.network.workload import work_of

_STILL_FALLING = 0.15  # the share of the loss, lost in the last third, that says so
_FEWEST_ROUNDS = 30  # in which a fit could have converged
_PAIR_BYTES, _ROUND_BYTES = 4096, 1024
_RUNS = 16  # that share each product


@takes_keywords("noise")
@solver
def fit(
    net: Network,
    target: Array,
    learn: Collection[str] = ("k", "noise"),
    *,
    dynamics: Dynamics | None = None,
    seed: int | None = None,
    k: float | None = None,
    omega: Array = 0.0,
    speed: float | None = None,
    lengths: Array = None,
    mask: Array = None,
    test: Array = None,
    rounds: int | None = None,
    learning_rate: float = 0.1,
    out: PathLike | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **keywords: Any,
) -> Any:
    """Fit a network of noisy oscillators to a functional connectivity.

    The model is:

        dθ_n = [ω_n + k Σ_m A[n, m] sin(θ_m(t − length/speed) − θ_n)] dt + √(2·noise_n) dW_n

    Its connectivity is ⟨cos(θ_n − θ_m)⟩, which is the correlation of the signals sin θ. The
    fit lowers the mean squared error over the pairs, plus a tenth of one less the correlation:
    first in the linearized model, and then by Adam through noisy simulations.

    A high correlation with the target is no evidence for a connectome, so read the `verdict` and
    the `scores`. For those, the fit is repeated on the first half of a recording, with the true
    connectome and with shuffled ones, and must predict the second half.

    Without delays, multiplying k, the noise and ω by one factor only changes the unit of time. A
    connectivity therefore fixes only their ratios.

    Args:
        net: A network, or a batch with one for each subject. Its weights may have any scale.
        target: A measured matrix `(N, N)`, whose NaN do not count, or a recording with its regions
            along either axis, whose `signals.connectivity` is taken. For several subjects, give a
            list of them. `test` and `lengths` may then be such lists too.
        learn: Any of "k", "speed", "noise" and "omega", the last two for each node, and "weight",
            for each edge. "frequency" also stands for "omega", and "weights" for "weight".
        seed: From which all the random numbers follow.
        k: The coupling at the start. By default it is 1.75 times the threshold.
        omega: The natural frequencies at the start, a number or `(N,)`.
        speed: The conduction speed at the start. If it is learned, it may be left out.
        lengths: The length of each edge, in any form that `delay` takes. Without them there are
            no delays.
        mask: `(N, N)`, and true for the pairs that count.
        test: A second matrix or recording, on which the scores are taken. Without it, a target that
            is a matrix holds nothing back.
        rounds: The steps of the optimizer. By default they are 30, or 60 with delays, or 150 if
            frequencies or weights are learned.
        learning_rate: The size of its first steps, in the logarithm of a parameter. It falls to 0.
        out: A folder in which each of the repeated fits is stored as it finishes. The same call
            then resumes.
        executor: A Dask client or a `concurrent.futures.Executor` that is to run those fits.
        progress: Whether to show a bar. By default it is shown on a terminal.
        dynamics: The model at the start, as a `Dynamics` with no more than a noise, which is a
            number or `(N,)`. By default that is the standard deviation of `omega`, or 1.
        **keywords: Shorthand for its fields: `noise`.

    Returns:
        A `Fit` to the whole target, or `Fits` for several subjects. What is not learned keeps its
        value from the start.

    Example:
        >>> import torchkura as tk
        >>> net = tk.Network([[0, 2, 0], [2, 0, 1], [0, 1, 0]])
        >>> target = [[1, 0.7, 0.31], [0.7, 1, 0.45], [0.31, 0.45, 1]]
        >>> round(tk.fit(net, target, learn=["k"], noise=1, rounds=60, seed=0).k, 1)
        1.0
    """
    model = keywords_of(dynamics, keywords)
    noise, names = model.pop("noise", None), _names(learn)
    require_only(Dynamics(**model), (), "fit", "; for delays, pass lengths and a speed")
    if rounds is None:
        rounds = FIT_ROUNDS[2 if {"omega", "weight"} & {*names} else int(lengths is not None)]
    rounds = as_integer("rounds", rounds, 1)
    require_memory(f"a fit of {rounds:,} rounds", _ROUND_BYTES * rounds)
    learning_rate = as_float("learning_rate", learning_rate, sign="positive")
    n = as_network(net).n_nodes
    require_memory(f"fitting all the pairs of {n:,} nodes", _PAIR_BYTES * n**2, net.device)

    is_group = net.realizations is not None or _has_subjects(target)
    count = (net.realizations or len(target)) if is_group else 1
    subjects = []  # all are checked before any is fitted
    nets = [net] * count if net.realizations is None else [*net]
    fibres = [lengths] * count
    if lengths is not None and (net.realizations is not None and not _has_subjects(lengths)):
        entries = as_edge_values("lengths", lengths, net, complete=True)
        sizes = [len(own.adjacency.values()) for own in nets]
        fibres = [*entries.split(sizes)] if entries.ndim else fibres
    elif _has_subjects(lengths):
        fibres = _for_each("lengths", lengths, count)
    data = _for_each("target", target, count), _for_each("test", test, count)
    for own, own_lengths, wanted, second in zip(nets, fibres, *data, strict=True):
        start = starting_model(own, names, k, noise, omega, speed, own_lengths)
        subjects.append((start, *_targets(own, wanted, second, mask)))

    fits = []
    for index, (start, targets, held_out) in enumerate(subjects):
        if count > 1:
            log_stage(f"fitting subject {index}")
        folder = Path(out) / f"subject-{index}" if is_group and out is not None else out
        job_for = partial(FitJob, start, targets, names, rounds, learning_rate)
        with threads.one_if_small(net.device, _RUNS * work_of(start.net)), collecting() as notes:
            job, ledger = run_job(
                job_for, len(targets) + SHUFFLES, seed, folder, executor, progress
            )
            fits.append(judge(job, ledger.results(net.device), held_out))
            _warn_of_doubts(fits[-1], int(targets[0].pairs.sum()))
        pass_on(x.reworded(f"subject {index}: {x}") if count > 1 else x for x in notes)
    return Fits(fits) if is_group else fits[0]


def _has_subjects(given: Array) -> bool:
    """Tell a matrix for each subject from a single one."""
    if isinstance(given, list | tuple) and given:
        return isinstance(given[0], Target) or np.ndim(given[0]) == 2
    return getattr(given, "ndim", 0) == 3


def _for_each(name: str, given: Array, count: int) -> list[Any]:
    if not _has_subjects(given):
        return [given] * count
    if len(given) != count:
        raise ValueError(f"{name} has {len(given)} subjects, and the fit has {count}")
    return [*given]


def _targets(
    net: Network, target: Array, test: Array, mask: Array
) -> tuple[list[Target], Target | None]:
    """Give what is fitted, of which the last is scored, and the data that this one never sees."""
    whole, second = (
        x if x is None or isinstance(x, Target) else Target.of(net, x, mask) for x in (target, test)
    )
    if whole is None:
        raise TypeError("target must be a matrix or a recording, got None")
    if (size := float(whole.values.abs().max())) > 1 + 1e-6:
        raise ValueError(
            f"the target reaches {size:.3g}, and a correlation lies between −1 and 1; if it holds "
            "Fisher's z, take its tanh"
        )
    if second is not None and torch.allclose(second.matrix[whole.pairs], whole.values):
        raise ValueError("test is the target itself, so it holds nothing back")
    if second is not None or (halves := whole.split()) is None:
        return [whole], second
    return [whole, halves[0]], halves[1]


def _names(learn: Collection[str]) -> tuple[str, ...]:
    others = {"frequency": "omega", "frequencies": "omega", "weights": "weight"}
    names = [others.get(name, name) for name in ([learn] if isinstance(learn, str) else learn)]
    for name in names or [""]:
        as_choice("each of learn", name, LEARNABLE)
    return tuple(dict.fromkeys(names))


def _is_still_falling(history: Tensor) -> bool:
    """Tell whether the last third of the losses is clearly below the middle one."""
    if len(history) < _FEWEST_ROUNDS:
        return True
    _, middle, last = (float(part.mean()) for part in history.tensor_split(3))
    scatter = float(history.diff().std()) * (3 / len(history)) ** 0.5
    return middle - last > _STILL_FALLING * abs(last) + 4 * scatter


def _warn_of_doubts(result: Fit, pairs: int) -> None:
    if _is_still_falling(result.history):
        warn(
            "not_converged",
            "the fit has not converged, as its loss was still falling at the end; raise rounds",
        )
    if result.correlation < result.baseline - 2 * result.correlation_error:
        warn(
            "worse_than_weights",
            f"the fitted model correlates with the target at {result.correlation:.3f}, and the "
            f"bare weights do better, at {result.baseline:.3f}",
        )
    if 2 * result.n_parameters > pairs:
        warn(
            "many_parameters",
            f"the fit has {result.n_parameters:,} parameters for {pairs:,} pairs, and could match "
            "almost any target; judge it only by its scores on held-back data",
        )
