"""From the command's options to the library's objects."""

import math
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_float, as_integer
from torchkura.cli import delays
from torchkura.cli.arguments import DISTRIBUTIONS, MODEL_OPTIONS, READ_OPTIONS, UsageError
from torchkura.dynamics.settings import Settings
from torchkura.ensemble import Model
from torchkura.frequencies import FrequencyDistribution, Identical
from torchkura.io import read_frequencies, read_network
from torchkura.network import Network
from torchkura.workflows.onset import SWEEP


def source(args: Namespace) -> Network | Model:
    """Read FILE, or name a model."""
    reading, model = _given(args, *READ_OPTIONS), _given(args, "model", *MODEL_OPTIONS)
    if args.file is None:
        if reading:
            raise UsageError(f"--{next(iter(reading))} says how to read a FILE, and none was given")
        return Model(model.pop("model", "uniform"), **model)
    if model:
        raise UsageError(f"--{next(iter(model)).replace('_', '-')} cannot go with a FILE")
    return read_network(args.file, **reading)


def title(args: Namespace, origin: Network | Model) -> str:
    """Name the network."""
    return (
        args.file.name
        if isinstance(origin, Network)
        else f"{origin.name} model, N = {origin.nodes}"
    )


def frequencies(
    args: Namespace, origin: Network | Model
) -> tuple[FrequencyDistribution, Tensor | None]:
    """Give g, and the measured ω if there is one."""
    family = DISTRIBUTIONS[args.distribution or ("gaussian" if args.frequencies else "parabolic")]
    shape, unit = _given(args, "width", "mean"), math.tau if args.hertz else 1
    if args.frequencies is None:
        mean = unit * shape.get("mean", 0.0)
        if family is not Identical:
            return family(unit * shape.get("width", 1.0), mean), None
        if "width" in shape:
            raise UsageError("identical frequencies have no --width")
        return Identical(mean), None
    if shape or family is Identical:
        raise UsageError(
            "--frequencies are fitted, so they go with neither --width, --mean nor identical"
        )
    omega = unit * _for_each_node(args.frequencies, origin)
    return family.fit(omega), omega


def described(args: Namespace, g: FrequencyDistribution) -> dict[str, str]:
    """Name the frequencies, and the terms but for the delays."""
    text = repr(g) + " in radians per second" * args.hertz
    facts = {
        "frequencies": text + (f", fitted to {args.frequencies.name}" if args.frequencies else "")
    }
    given = {name: getattr(args, name) for name in ("noise", "lag", "inertia")}
    return facts | {
        name: x.name if isinstance(x, Path) else f"{x:g}" for name, x in given.items() if x
    }


def node_terms(args: Namespace, origin: Network | Model) -> dict[str, Any]:
    """Give the extra terms of the model, but for the delays."""
    inertia = args.inertia
    if isinstance(inertia, Path):
        inertia = _for_each_node(inertia, origin)
    return {"noise": args.noise, "lag": args.lag, "inertia": inertia}


def _for_each_node(path: Path, origin: Network | Model) -> Tensor:
    return read_frequencies(path, origin if isinstance(origin, Network) else origin.draw(0))


def terms(args: Namespace, origin: Network | Model, g: FrequencyDistribution) -> dict[str, Any]:
    """Give all the extra terms, by their keywords."""
    delay = delays.given(args, origin)
    delays.check(args, g, delay)
    return node_terms(args, origin) | {"delay": delay}


def settings(args: Namespace) -> dict[str, Any]:
    """Give the fields of `Settings`."""
    given = {field.name: getattr(args, field.name) for field in fields(Settings)}
    return given | {"continuation": args.continuation is not None}


def simulation(args: Namespace) -> dict[str, Any]:
    """Give the keywords that `onset` and `ensemble.run` share, but for the terms."""
    return settings(args) | {
        "k" if args.k_absolute else "sweep": _couplings(args),
        "past": args.past,
        "fluctuations": args.fluctuations,
        "seed": args.seed,
        "dtype": getattr(torch, args.dtype),
    }


def _couplings(args: Namespace) -> np.ndarray | str:
    given = _given(args, "k_min", "k_max", "points", "continuation")
    if args.k_absolute and "k_max" not in given:
        raise UsageError("--k-absolute needs --k-max")
    if not given and args.command == "onset":
        return "auto"
    first = as_float("--k-min", given.get("k_min", 0 if args.k_absolute else SWEEP[0]))
    last = as_float("--k-max", given.get("k_max", SWEEP[1]))
    if first > last:
        raise UsageError(f"--k-min ({first:g}) must not exceed --k-max ({last:g})")
    up = np.linspace(first, last, as_integer("--points", given.get("points", SWEEP[2]), 1))
    return {"down": up[::-1], "both": np.append(up, up[::-1])}.get(args.continuation, up)


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}
