"""From the command's options to the library's objects."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_float, as_integer
from torchkura.cli.arguments import DISTRIBUTIONS, MODEL_OPTIONS, READ_OPTIONS, UsageError
from torchkura.dynamics.settings import Settings
from torchkura.ensemble import Model
from torchkura.frequencies import FrequencyDistribution, Identical
from torchkura.io import read_frequencies, read_network
from torchkura.network import Network
from torchkura.terms import Terms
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
    family, shape = (
        DISTRIBUTIONS[args.distribution or ("gaussian" if args.frequencies else "parabolic")],
        _given(args, "width", "mean"),
    )
    if args.frequencies is None:
        if family is Identical and "width" in shape:
            raise UsageError("identical frequencies have no --width")
        return family(*([shape.pop("width")] if "width" in shape else []), **shape), None
    if shape or family is Identical:
        raise UsageError(
            "--frequencies are fitted, so they go with neither --width, --mean nor identical"
        )
    omega = read_frequencies(
        args.frequencies, origin if isinstance(origin, Network) else origin.draw(0)
    )
    return family.fit(omega), omega


def terms(args: Namespace) -> Terms:
    """Give the extra terms of the model."""
    return Terms.of(**{field.name: getattr(args, field.name) for field in fields(Terms)})


def simulation(args: Namespace) -> dict[str, Any]:
    """Give the keywords that `onset` and `ensemble.run` share."""
    names = [field.name for field in (*fields(Terms), *fields(Settings))]
    return {name: getattr(args, name) for name in (*names, "fluctuations", "seed")} | {
        "k" if args.k_absolute else "sweep": _couplings(args),
        "continuation": args.continuation is not None,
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
