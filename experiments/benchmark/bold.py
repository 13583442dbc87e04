"""BOLD on a connectome with delays and noise: what it adds to a run, and beside two peers."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

import torchkura as tk
from experiments.benchmark.harness import (
    Row,
    agree,
    as_long_as,
    case,
    in_other_python,
    medians,
    versus,
)
from experiments.networks import connectome

_RUNS, _SPEED, _DURATION, _TR = 32, 10.0, 4.0, 1.0  # the last three in m/s and seconds
_TIMED = 4  # of the runs, in cuBNM
_SAMPLE = 1e-3  # seconds, of the activity whose response is compared


def _sweep(device: torch.device) -> tuple[dict[str, Any], dict[str, Any]]:
    """Give our arguments, and the same problem for a peer."""
    weights, lengths = connectome()
    net, g = tk.Network(weights).to(device), tk.Gaussian(math.tau, math.tau * 40)
    omega = g.sample(len(weights), seed=0)
    k = tk.critical_coupling(net, g).cpu() * torch.linspace(0.5, 4, _RUNS)
    ours = {"net": net, "omega": omega, "k": k, "delay": lengths / 1000 / _SPEED, "noise": 1.0}
    ours |= {"transient": 0.0, "duration": _DURATION, "seed": 0}
    theirs = {"weights": weights, "lengths": lengths, "omega": omega.double(), "k": k[:_TIMED]}
    return ours, theirs | {"speed": _SPEED, "duration": _DURATION, "tr": _TR}


@case
def bold(device: torch.device) -> Iterator[Row]:
    arguments: dict[str, Any] = _sweep(device)[0] | {"dt": 1e-3}
    with_bold = partial(tk.signals.bold, tr=_TR, **arguments)
    without = partial(tk.simulate, **arguments)
    with_bold(), without()
    ours, theirs = medians(with_bold, without)
    yield as_long_as("BOLD, 32 couplings", ours, "simulate, in the same steps", theirs)


@case
def neurolib(device: torch.device) -> Iterator[Row]:
    arguments, problem = _sweep(device)
    activity = 0.1 * np.sin(_SAMPLE * np.arange(10_000)[:, None] * np.array([0.5, 2]))
    problem |= {"activity": activity, "sample": _SAMPLE}
    answer = in_other_python("bold_peers.py", "neurolib", "BOLD_PYTHON", problem)
    agree("BOLD", tk.signals.balloon(activity, _SAMPLE), answer["bold"], 2e-5)
    (ours,) = medians(partial(tk.signals.bold, tr=_TR, **arguments))
    name = "neurolib (Hopf oscillators; extrapolated from one run)"
    yield versus("BOLD, 32 couplings", ours, name, _RUNS * float(answer["seconds"]))


@case
def cubnm(device: torch.device) -> Iterator[Row]:
    arguments, problem = _sweep(device)
    answer = in_other_python("bold_peers.py", "cubnm", "BOLD_PYTHON", problem)
    (ours,) = medians(partial(tk.signals.bold, tr=_TR, **arguments))
    name = f"cuBNM on the CPU (extrapolated from {_TIMED} runs)"
    yield versus("BOLD, 32 couplings", ours, name, _RUNS / _TIMED * float(answer["seconds"]))
