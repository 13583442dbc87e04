"""The public call: it checks a recording, has it searched, and says what the data cannot tell."""

import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_integer, as_real
from torchkura.base.errors import collecting, pass_on, warn
from torchkura.base.memory import require_memory
from torchkura.base.progress import log_stage, progress_bar
from torchkura.base.result import listed
from torchkura.base.transforms import solver
from torchkura.inference import phases as phase_finding
from torchkura.inference.function import SharedFunction
from torchkura.inference.limits import warn_of_limits
from torchkura.inference.regression import Regression, noise_in
from torchkura.inference.result import Inference
from torchkura.inference.search import MOST_HARMONICS, Search, natural_frequencies, search
from torchkura.model.forcing import Forcing
from torchkura.network import Network
from torchkura.network.labels import is_kind

MOST_CANDIDATES = 300
"""For one channel. The time grows with their square, times the channels."""

_VALUE_BYTES, _PAIR_BYTES = 100, 600
_FEWEST_INTERVALS = 4


@solver
@torch.no_grad()
def infer(
    x: Array,
    dt: float,
    phases: bool = False,
    band: tuple[float, float] | None = None,
    harmonics: int | None = None,
    false_share: float = 0.05,
    mask: Array = None,
    *,
    labels: list[Hashable] | None = None,
    progress: bool | None = None,
) -> Inference:
    """Find who drives whom in a recording of oscillators, and by what function.

        dθ_n = [ω_n + Σ_m A[n, m]·H(θ_m − θ_n − lag)] dt + √(2·noise_n) dW_n

    Every pair gets a weight with its error, and a p-value. Where the data cannot tell, because they
    are too short, too coarse or locked, the errors grow and a warning names the cause. A driver
    that was not recorded, or sensors that mix their sources, can still give false edges.

    Args:
        x: One recording `(T, N)`, trials `(S, T, N)`, or a list of trials of any lengths. NaN marks
            a gap. The work is done on its device.
        dt: The time between two samples.
        phases: Whether `x` holds phases in radians, wrapped or not, in the place of raw signals.
        band: The lowest and the highest frequency at which a channel's rhythm is looked for, in
            cycles per unit of time. By default each takes the highest peak of its spectrum.
        harmonics: How many H has, from 1 to 4. By default that is chosen from the data.
        false_share: The share of false edges to allow, on average, among those that are found.
        mask: `(N, N)`, and true where m may drive n. No channel may have over 300 such candidates.
        labels: The names of the channels. By default they are a DataFrame's, or numbers from 0.
        progress: Whether to show a bar. By default it is shown on a terminal.

    Returns:
        An `Inference`. `simulate(found.net, found.omega, 1, dynamics=found.dynamics)` runs it.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> net, t = tk.Network([[0, 0], [0.3, 0]]), torch.arange(0, 500, 0.2)
        >>> theta = tk.trajectory(net, [6, 7], 1, [0, 0], t, noise=0.02, dt=0.1, seed=0)
        >>> tk.infer(theta.cos(), 0.2).edges.tolist()
        [[False, False], [True, False]]
    """
    trials, dt = _as_trials(x), as_float("dt", dt, sign="positive")
    n, device = trials[0].shape[1], trials[0].device
    if labels is None and is_kind(x, "pandas", "DataFrame"):
        labels = [*x.columns]
    if labels is not None and not len(labels) == len({*labels}) == n:
        raise ValueError(f"labels must be {n} different names, one for each channel")
    if harmonics is not None and as_integer("harmonics", harmonics, 1) > MOST_HARMONICS:
        raise ValueError(f"harmonics must be at most {MOST_HARMONICS}, got {harmonics}")
    if not as_float("false_share", false_share, sign="positive") < 1:
        raise ValueError(f"false_share must lie between 0 and 1, got {false_share}")
    if phases and band is not None:
        raise ValueError("band says where to find the phases of raw signals, and x holds phases")
    size = _VALUE_BYTES * n * sum(map(len, trials)) + _PAIR_BYTES * n**2
    require_memory(f"inferring a network of {n:,} channels", size, device)
    candidates = _as_candidates(mask, n, device)

    with collecting() as notes, progress_bar(progress, "inferring", 4, "passes") as bar:
        if phases:
            recorded = phase_finding.of_phases(trials, dt)
        else:
            log_stage("finding the phases")
            recorded = phase_finding.of_signals(trials, dt, _as_band(band, dt))
        is_kept = _oscillating(recorded.theta, [*(labels or range(n))], phases)
        recorded = replace(
            recorded, theta=recorded.theta[:, is_kept], variance=recorded.variance[is_kept]
        )
        if not bool((candidates := candidates[is_kept][:, is_kept]).any()):
            raise ValueError("the mask leaves no pair of channels that oscillate")
        if (
            recorded.theta.diff(dim=0).isfinite().sum(0).max()
            < 2 * recorded.reach + _FEWEST_INTERVALS
        ):
            raise ValueError(
                "x is too short: it holds no stretch that is long enough to give a rate"
            )
        bar.update()
        log_stage("testing the pairs")
        state, found, has_settled = search(recorded, candidates, harmonics, false_share, bar)
        result = _result(state, found, is_kept, labels, false_share)
        warn_of_limits(state, result, recorded, has_settled)
    pass_on(notes)
    return replace(result, band=recorded.band, notes=tuple(notes))


def _as_trials(x: Array) -> list[Tensor]:
    is_list = isinstance(x, list | tuple) and len(x) > 0 and np.ndim(x[0]) == 2
    arrays = [as_real("x", own, finite=False).double() for own in (x if is_list else [x])]
    trials = [*arrays[0]] if arrays[0].ndim == 3 else arrays
    shapes = {tuple(trial.shape[1:]) for trial in trials}
    if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape[0] < 2:
        raise ValueError(
            "x must be a recording (T, N) or trials (S, T, N) of the same two or more channels; "
            f"got the shape {tuple(arrays[0].shape)}" + " for the first trial" * is_list
        )
    if len(trials) == 1 and len(trials[0]) < shape[0]:
        raise ValueError(
            f"x has {len(trials[0])} samples of {shape[0]} channels; time must be its first axis"
        )
    return trials


def _as_candidates(mask: Array, n: int, device: torch.device) -> Tensor:
    candidates = torch.ones(n, n, dtype=torch.bool, device=device)
    if mask is not None:
        given = as_real("mask", mask.adjacency if isinstance(mask, Network) else mask, device)
        if given.shape != (n, n):
            raise ValueError(f"mask must have shape {(n, n)}, got {tuple(given.shape)}")
        candidates = given.to_dense() != 0
    if (most := int(candidates.fill_diagonal_(False).sum(1).max())) > MOST_CANDIDATES:
        raise ValueError(
            f"a channel has {most:,} possible drivers, and the limit is {MOST_CANDIDATES}; give a "
            "mask that leaves each channel fewer, such as its nearest neighbours"
        )
    return candidates


def _as_band(band: Array, dt: float) -> tuple[float, float] | None:
    if band is None:
        return None
    ends = as_real("band", band)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1] or ends[0] >= 0.5 / dt:
        raise ValueError(
            f"band must be two rising frequencies in cycles per unit of time, and samples that are "
            f"{dt:g} apart show only those below {0.5 / dt:g}; got {band}"
        )
    return float(ends[0]), float(ends[1])


def _oscillating(theta: Tensor, labels: list[Hashable], are_given: bool) -> Tensor:
    """Tell which channels have a phase that moves, and name the others."""
    is_kept = (theta.diff(dim=0).nan_to_num() != 0).any(0)
    names = [repr(label) for label, kept in zip(labels, is_kept.tolist(), strict=True) if not kept]
    if len(labels) - len(names) < 2:
        advice = "; if x holds phases, pass phases=True, and otherwise check band and the length"
        raise ValueError("fewer than two channels oscillate" + advice * (not are_given))
    if names:
        shown = listed(names) if len(names) <= 10 else f"{', '.join(names[:10])} and others"
        warn("no_rhythm", f"{len(names)} channel(s) do not oscillate, and are left out: {shown}")
    return is_kept


def _result(
    state: Search, found: Regression, is_kept: Tensor, labels: list[Hashable] | None, share: float
) -> Inference:
    """Make the model, with a place for each of the caller's channels."""
    own, data, n = state.of_channels(found), state.data, len(is_kept)
    function = SharedFunction.of(own, state.edges, state.leading)
    weight, error = function.weights(own)
    omega = natural_frequencies(data, weight * state.edges, function)
    on_edges = state.on_edges()
    noise = noise_in(data, on_edges.residual)[: len(omega)]

    def of_nodes(values: Tensor) -> Tensor:
        return values.new_zeros(n).masked_scatter(is_kept, values)

    def of_pairs(values: Tensor, elsewhere: float) -> Tensor:
        return values.new_full((n, n), elsewhere).masked_scatter(is_kept & is_kept[:, None], values)

    terms = []
    if state.drive is not None:
        pull = torch.view_as_complex(on_edges.coefficients[0, :-1, -1].contiguous())
        difference = torch.exp(1j * (data.inside[-1] - data.inside[:-1])).flatten(1)
        omega = omega - (pull[:, None] * difference).imag.nanmean(1).nan_to_num()
        terms.append(Forcing(of_nodes(pull.abs()), state.drive, of_nodes(pull.angle())))
    weight, edges = of_pairs(weight, 0), of_pairs(state.edges, 0)
    if bool(edges.any()):
        net = Network(weight * edges, labels=labels)
    else:  # a network needs an edge, if only of weight 0
        net = Network(_one_edge(weight), labels=labels)
        net = net.reweighted(weight.new_zeros(1))
    return Inference(
        weight=weight,
        weight_error=of_pairs(error, math.inf).fill_diagonal_(0),
        p_value=of_pairs(state.p_value, 1),
        edges=edges,
        net=net,
        omega=of_nodes(omega),
        dynamics=function.dynamics().replace(noise=of_nodes(noise), terms=terms),
        oscillates=is_kept,
        false_share=share,
        _function=function,
        _phases=data.start[: len(omega)].T,
        _interval=data.length,
    )


def _one_edge(like: Tensor) -> Tensor:
    matrix = torch.zeros_like(like)
    matrix[0, 1] = 1
    return matrix
