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
from torchkura.base.choices import READ_OPTIONS, SWEEP
from torchkura.cli import delays
from torchkura.cli.arguments import MODEL_OPTIONS
from torchkura.cli.conflicts import given, span
from torchkura.cli.file_options import reading
from torchkura.dynamics.settings import Settings
from torchkura.ensemble import Model
from torchkura.frequencies import FrequencyDistribution, families
from torchkura.io import read_frequencies, read_network
from torchkura.network import Network


def source(args: Namespace) -> Network | Model:
    """Read FILE, or name a model."""
    if args.file is None:
        return Model(args.model or "uniform", **given(args, *MODEL_OPTIONS))
    return read_network(args.file, **given(args, *READ_OPTIONS))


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
    name = args.distribution or ("gaussian" if args.frequencies else "parabolic")
    family, unit = getattr(families, name.title()), math.tau if args.hertz else 1
    if args.frequencies is not None:
        omega = unit * _for_each_node(args, "frequencies", origin)
        return family.fit(omega), omega
    width = [] if name == "identical" else [unit * (1.0 if args.width is None else args.width)]
    return family(*width, mean=unit * (args.mean or 0.0)), None


def described(args: Namespace, g: FrequencyDistribution) -> dict[str, str]:
    """Name the frequencies, and the terms but for the delays."""
    text = repr(g) + " in radians per second" * args.hertz
    facts = {
        "frequencies": text + (f", fitted to {args.frequencies.name}" if args.frequencies else "")
    }
    used = {name: getattr(args, name) for name in ("noise", "lag", "inertia")}
    return facts | {
        name: x.name if isinstance(x, Path) else f"{x:g}" for name, x in used.items() if x
    }


def node_terms(args: Namespace, origin: Network | Model) -> dict[str, Any]:
    """Give the extra terms of the model, but for the delays."""
    inertia = args.inertia
    if isinstance(inertia, Path):
        inertia = _for_each_node(args, "inertia", origin)
    return {"noise": args.noise, "lag": args.lag, "inertia": inertia}


def _for_each_node(args: Namespace, flag: str, origin: Network | Model) -> Tensor:
    net = origin if isinstance(origin, Network) else origin.draw(0)
    with reading(args, flag) as options:
        return read_frequencies(getattr(args, flag), net, **given(args, "as_written") | options)


def terms(args: Namespace, origin: Network | Model, g: FrequencyDistribution) -> dict[str, Any]:
    """Give all the extra terms, by their keywords."""
    delay = delays.given(args, origin)
    delays.check(args, g, delay)
    return node_terms(args, origin) | {"delay": delay}


def settings(args: Namespace) -> dict[str, Any]:
    """Give the fields of `Settings`."""
    used = {field.name: getattr(args, field.name) for field in fields(Settings)}
    return used | {"continuation": args.continuation is not None}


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
    if args.command == "onset" and not given(args, "k_min", "k_max", "points", "continuation"):
        return "auto"
    first, last = span(args, "k")
    count = as_integer("--points", SWEEP[2] if args.points is None else args.points, 1)
    up = np.linspace(as_float("--k-min", first), as_float("--k-max", last), count)
    return {"down": up[::-1], "both": np.append(up, up[::-1])}.get(args.continuation, up)
