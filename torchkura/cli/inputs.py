"""From the command's options to the library's objects."""

import math
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import as_device, as_float, as_integer
from torchkura.base.choices import READ_OPTIONS, SWEEP
from torchkura.base.errors import ReadWarning, warn
from torchkura.base.memory import require_memory
from torchkura.brain.target import Target
from torchkura.cli import delays
from torchkura.cli.arguments import MODEL_OPTIONS, UsageError
from torchkura.cli.conflicts import given, span
from torchkura.cli.file_options import reading
from torchkura.cli.part_options import NEEDS
from torchkura.dynamics.settings import Settings
from torchkura.ensemble import Model
from torchkura.frequencies import FrequencyDistribution, families
from torchkura.io import read_frequencies, read_hypergraph, read_network
from torchkura.io.frequencies import read_node_values
from torchkura.io.hyperedges import HypergraphError
from torchkura.io.target import read_pair_values, read_target
from torchkura.model.dynamics import Dynamics
from torchkura.model.forcing import Forcing
from torchkura.model.harmonics import Harmonics
from torchkura.model.plasticity import Plasticity
from torchkura.model.triads import Triads
from torchkura.network import Network

_POINT_BYTES = 1024  # the least that the results of one point take
_QUANTITIES = {"frequencies": "frequency", "powers": "power"}


def source(args: Namespace) -> Network | Model:
    """Read FILE, or name a model. A hypergraph is also kept, as `args.hypergraph`."""
    args.hypergraph, options = None, given(args, *READ_OPTIONS)
    if args.file is None:
        return Model(args.model or "uniform", **given(args, *MODEL_OPTIONS))
    if not args.faces:
        with suppress(HypergraphError):
            return read_network(args.file, **options)
    if options.get("format") == "hyperedges":
        del options["format"]
    if unused := sorted(options.keys() - {"directed", "weighted", "encoding"}):
        raise UsageError(f"--{unused[0].replace('_', '-')} does not apply to a hypergraph")
    args.hypergraph = read_hypergraph(args.file, bool(args.faces), **options)
    if getattr(args, "triads", 0) is None and (count := len(args.hypergraph.triangles)):
        warn(
            "idle_triangles",
            f"the {count:,} triangles of {args.file.name} act only with --triads",
            ReadWarning,
        )
    return args.hypergraph.network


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
        omega = unit * for_each_node(args, "frequencies", origin)
        return family.fit(omega), omega
    width = [] if name == "identical" else [unit * (1.0 if args.width is None else args.width)]
    return family(*width, mean=unit * (args.mean or 0.0)), None


def described(args: Namespace, g: FrequencyDistribution) -> dict[str, str]:
    """Name the frequencies, and the terms but for the delays."""
    text = repr(g) + " in radians per second" * args.hertz
    facts = {
        "frequencies": text + (f", fitted to {args.frequencies.name}" if args.frequencies else "")
    }
    used = given(args, "noise", "lag", "inertia", "harmonics", "cos_harmonics")
    used |= given(args, "forcing", "triads", "plasticity", *NEEDS)
    return facts | {name.replace("_", " "): _shown(x) for name, x in used.items() if x}


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes"
    return (
        value.name if isinstance(value, Path) else value if isinstance(value, str) else f"{value:g}"
    )


def dynamics(args: Namespace, origin: Network | Model) -> Dynamics:
    """Build the model from those of its flags that a command has. All commands do that here."""
    found: dict[str, Any] = {
        x: number_or_values(args, x, origin) for x in given(args, "noise", "inertia", "lag", "past")
    }
    found["terms"] = []
    if given(args, "delay"):  # in other commands the speed varies, so they pass on the lengths
        found["delay"] = delays.given(args, origin)
    if given(args, "harmonics", "cos_harmonics"):
        found["coupling"] = Harmonics(args.harmonics or [1], args.cos_harmonics or ())
    if given(args, "forcing"):
        strength = number_or_values(args, "forcing", origin)
        frequency = (args.forcing_frequency or 0.0) * (math.tau if args.hertz else 1)
        harmonic = 1 if args.forcing_harmonic is None else args.forcing_harmonic
        found["terms"].append(Forcing(strength, frequency, harmonic=harmonic))
    if given(args, "triads"):
        found["terms"].append(_triads(args))
    if given(args, "plasticity"):
        shift = -math.pi / 2 if args.plasticity_shift is None else args.plasticity_shift
        found["plasticity"] = Plasticity(args.plasticity, shift)
    return Dynamics(**found)


def _triads(args: Namespace) -> Triads:
    form, relative = args.triad_form or "symmetric", bool(args.relative_triads)
    if args.hypergraph is None:
        return Triads("network", args.triads, None, form, relative)
    if not len(args.hypergraph.triangles):
        raise ValueError(
            f"{args.file.name} has no hyperedges of three nodes for --triads to couple"
        )
    return Triads(args.hypergraph.triangles, args.triads, args.hypergraph.weight, form, relative)


def for_each_node(args: Namespace, flag: str, origin: Network | Model) -> Tensor:
    """Read the file that a flag names, which has a value for each node."""
    net = origin if isinstance(origin, Network) else origin.draw(0)
    with reading(args, flag) as options:
        options = given(args, "as_written", "taps") | options
        return read_node_values(getattr(args, flag), net, _QUANTITIES.get(flag, flag), **options)


def number_or_values(args: Namespace, flag: str, origin: Network | Model) -> Tensor | float:
    """Give the number that follows a flag, or read the file that does."""
    value = getattr(args, flag)
    return for_each_node(args, flag, origin) if isinstance(value, Path) else value


def settings(args: Namespace) -> dict[str, Any]:
    """Give the fields of `Settings`."""
    used = {field.name: getattr(args, field.name) for field in fields(Settings)}
    return used | {"continuation": args.continuation is not None}


def simulation(args: Namespace) -> dict[str, Any]:
    """Give the keywords that `onset` and `ensemble.run` share, but for the model."""
    return settings(args) | {
        "k" if args.k_absolute else "sweep": _couplings(args),
        "fluctuations": args.fluctuations,
        "seed": args.seed,
        "dtype": getattr(torch, args.dtype),
    }


def _couplings(args: Namespace) -> np.ndarray | str:
    if args.command == "onset" and not given(args, "k_min", "k_max", "points", "continuation"):
        return "auto"
    first, last = span(args, "k")
    count = as_integer("--points", SWEEP[2] if args.points is None else args.points, 1)
    require_room_for(count)
    up = np.linspace(as_float("--k-min", first), as_float("--k-max", last), count)
    return {"down": up[::-1], "both": np.append(up, up[::-1])}.get(args.continuation, up)


def require_room_for(points: int) -> None:
    """Refuse an axis whose very list of points could not be held."""
    require_memory(f"a list of {points:,} points", _POINT_BYTES * points)


def one_network(args: Namespace) -> Network:
    """Read FILE, which must not hold several."""
    net = source(args)
    if not isinstance(net, Network) or net.realizations is not None:
        raise ValueError(
            f"{args.command} takes one network, and {args.file.name} holds several subjects"
        )
    return net.to(as_device(args.device))


def power_grid(args: Namespace) -> tuple[Network, Tensor, dict[str, Any]]:
    """Give the network of FILE, the powers, and the keywords for the rest of the swing equation."""
    net = one_network(args)
    model = {"dynamics": dynamics(args, net), "damping": number_or_values(args, "damping", net)}
    if args.powers is not None:
        return net, for_each_node(args, "powers", net), model
    if not any(note.code == "matpower" for note in net.notes):
        raise UsageError(
            f"{args.file.name} is no MATPOWER case, so give the power of each node with --powers"
        )
    options = given(args, "as_written", "taps", "encoding")
    return net, read_frequencies(args.file, net, **options), model


def grid_described(args: Namespace, net: Network) -> dict[str, str]:
    """Name the network and the swing equation."""
    return {
        "network": f"{args.file.name}: {net.n_nodes:,} nodes, {net.n_edges:,} edges",
        "model": f"M = {_shown(args.inertia)}, D = {_shown(args.damping)}, K = {args.coupling:g}",
    }


def target(args: Namespace, net: Network, name: Path) -> Target:
    """Read a matrix or a recording by the options of `--target`, and any `--mask`."""
    mask = None
    if args.mask is not None:
        path, variable = delays.file_and_variable(args, args.mask, None)
        with reading(args, "mask") as options:
            mask = read_pair_values(path, net, **{"variable": variable} | options)
    path, variable = delays.file_and_variable(args, name, args.target_variable)
    with reading(args, "target") as options:
        values, is_recording = read_target(
            path, net, args.regions, **{"variable": variable} | options
        )
    take = Target.of_recording if is_recording else Target.of_matrix
    return take(net, torch.from_numpy(values).to(net.device), mask)
