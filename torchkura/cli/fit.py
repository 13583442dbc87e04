"""The command that fits noisy oscillators to measured brain activity."""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path

import torchkura as tk
from torchkura.base.files import write_columns
from torchkura.base.result import listed
from torchkura.cli import delays, inputs, output
from torchkura.workflows.target import Target

_PARAMETERS = {
    "k": "k",
    "speed": "the speed",
    "noise": "each node's noise",
    "omega": "each node's frequency",
    "weight": "each edge's weight",
}


def fit(args: Namespace) -> None:
    """Save the fitted parameters and a figure, and say how good the fit is."""
    net = inputs.one_network(args)
    target = inputs.target(args, net)
    omega = (
        args.mean or 0.0
        if args.frequencies is None
        else inputs.for_each_node(args, "frequencies", net)
    )
    args.out.mkdir(parents=True, exist_ok=True)
    files, edge_file = output.outputs(args, "fit"), output.outputs(args, "fit_edges")[1]
    found = tk.fit(
        net,
        target,
        args.learn,
        omega=omega * (math.tau if args.hertz else 1),
        lengths=None if args.lengths is None else delays.at_unit_speed(args, net),
        **{name: getattr(args, name) for name in ("k", "speed", "rounds", "seed")},
        dynamics=inputs.dynamics(args, net),
    )
    saved = output.Files()
    saved.save(files[1], found.to_csv)
    if "weight" in found.learned:
        saved.save(edge_file, partial(_write_edges, given=net, fitted=found.net))
    saved.save_figure(files[0], found.plot(args.file.name))

    if args.json:
        names = ("correlation", "correlation_error", "baseline", "n_parameters", "learned", "k")
        names += ("speed", "noise", "omega", "history", "seed")  # type: ignore[assignment]
        labels = {"nodes": net.n_nodes, "labels": [*map(str, net.labels)]}
        output.print_json({name: getattr(found, name) for name in names} | labels)
    else:
        _print_answer(args, net, target, found)
    saved.finish(args)


def _print_answer(args: Namespace, net: tk.Network, target: Target, found: tk.Fit) -> None:
    print(
        f"With fresh noise, the fitted model correlates with the target at "
        f"{found.correlation:.3f} ± {found.correlation_error:.3f}.",
        f"The bare weights correlate with it at {found.baseline:.3f}.",
        f"The fit has {found.n_parameters:,} parameter(s) for {int(target.pairs.sum()):,} pairs: "
        f"{listed([_PARAMETERS[name] for name in found.learned])}.\n",
        sep="\n",
    )
    facts = {"network": f"{args.file.name}: {net.n_nodes:,} nodes, {net.n_edges:,} edges"}
    if target.recording is not None:
        facts["target"] = f"{args.target.name}: a recording of {len(target.recording):,} frames"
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
