"""The command that fits noisy oscillators to measured brain activity."""

import math
import shutil
import textwrap
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import torchkura as tk
from torchkura.base.arguments import as_device
from torchkura.base.files import write_columns
from torchkura.base.result import listed
from torchkura.brain.scores import MEASURES, RIVALS, cell
from torchkura.brain.target import Target
from torchkura.cli import delays, inputs, output
from torchkura.cli.conflicts import given
from torchkura.cli.executors import executor_of

_REPORTED = (
    "verdict",
    "beats",
    "scores",
    "correlation",
    "correlation_error",
    "baseline",
    "n_parameters",
    "learned",
    "k",
    "speed",
    "noise",
    "omega",
    "history",
    "seed",
)
_PARAMETERS = {
    "k": "k",
    "speed": "the speed",
    "noise": "each node's noise",
    "omega": "each node's frequency",
    "weight": "each edge's weight",
}


def fit(args: Namespace) -> None:
    """Say what the connectome explains, and save the fitted parameters and a figure."""
    origin = inputs.source(args).to(as_device(args.device))  # type: ignore[union-attr]
    nets = [origin] * len(args.target) if origin.realizations is None else [*origin]
    data: dict[str, Any] = {}
    for flag, names in given(args, "target", "test").items():
        if len(names) != len(nets):
            raise ValueError(
                f"there are {len(nets)} subjects, and --{flag} names {len(names)} file(s)"
            )
        data[flag] = [inputs.target(args, *x) for x in zip(nets, names, strict=True)]
    if args.lengths is not None:
        data["lengths"] = delays.at_unit_speed(args, origin)
    omega = (
        args.mean or 0.0
        if args.frequencies is None
        else inputs.for_each_node(args, "frequencies", origin)
    )
    args.out.mkdir(parents=True, exist_ok=True)
    stems = ["fit"] if len(nets) == 1 else [f"fit_{index}" for index in range(len(nets))]
    paths = [(*output.outputs(args, x), output.outputs(args, f"{x}_edges")[1]) for x in stems]
    scores, folder = output.outputs(args, "fit_scores")[1], output.progress_folder(args)
    with executor_of(args) as executor:
        fits = tk.fit(
            origin,
            learn=args.learn,
            omega=omega * (math.tau if args.hertz else 1),
            dynamics=inputs.dynamics(args, origin),
            out=folder,
            executor=executor,
            **data | given(args, "k", "speed", "rounds", "seed"),
        )
    saved = output.Files()
    saved.save(scores, fits.to_csv)
    for found, net, name, (figure, table, edges) in zip(
        fits, nets, args.target, paths, strict=True
    ):
        saved.save(table, found.to_csv)
        if "weight" in found.learned:
            saved.save(edges, partial(_write_edges, given=net, fitted=found.net))
        saved.save_figure(figure, found.plot(f"{args.file.name} and {name.name}"))
    if saved.failure is None:
        shutil.rmtree(folder, ignore_errors=True)

    if args.json:
        reports = [{name: getattr(found, name) for name in _REPORTED} for found in fits]
        report = (
            reports[0] if len(fits) == 1 else {x: [own[x] for own in reports] for x in _REPORTED}
        )
        output.print_json(report | {"nodes": origin.n_nodes, "labels": [*map(str, origin.labels)]})
    elif len(fits) == 1:
        _print_answer(args, nets[0], data["target"][0], fits[0])
    else:
        _print_subjects(args, fits)
    saved.finish(args)


def _print_subjects(args: Namespace, fits: tk.Fits) -> None:
    print(textwrap.fill(fits.verdict, output.WIDTH))
    for measure in MEASURES:
        if not all(math.isnan(found.scores["model"][measure]) for found in fits):
            table = {measure.replace("_", " "): [name.name for name in args.target]}
            print()
            output.print_table(
                table | {x: [cell(own.scores[x], measure) for own in fits] for x in RIVALS}
            )
    print()


def _print_answer(args: Namespace, net: tk.Network, target: Target, found: tk.Fit) -> None:
    output.print_scores(found.scores)
    what = listed([_PARAMETERS[name] for name in found.learned])
    said = (
        f"The parameters that are saved were fitted to the whole target, with which they correlate "
        f"at {found.correlation:.3f} ± {found.correlation_error:.3f}. They are "
        f"{found.n_parameters:,} for {int(target.pairs.sum()):,} pairs: {what}."
    )
    print(textwrap.fill(said, output.WIDTH), end="\n\n")
    facts = {"network": f"{args.file.name}: {net.n_nodes:,} nodes, {net.n_edges:,} edges"}
    if target.recording is not None:
        facts["target"] = f"{args.target[0].name}: a recording of {len(target.recording):,} frames"
    facts["k"] = f"{found.k:.4g}"
    if args.lengths is not None:
        facts["speed"] = f"{found.speed:.4g}" + " m/s" * args.hertz
    for name, values in (("noise", found.noise), ("ω", found.omega)):
        facts[name] = " to ".join(dict.fromkeys(f"{x:.3g}" for x in values.aminmax()))
    facts["ω"] += " radians per second" * args.hertz
    output.print_facts(facts)


def _write_edges(path: Path, given: tk.Network, fitted: tk.Network) -> None:
    """List an undirected edge once."""
    (heads, tails), labels = given.adjacency.indices(), given.labels
    listed = (heads > tails) | given.directed
    columns = {
        "source": [labels[node] for node in tails[listed].tolist()],
        "target": [labels[node] for node in heads[listed].tolist()],
        "weight": fitted.adjacency.values()[listed].tolist(),
    }
    write_columns(path, columns)
