"""The command that infers a network from a recording."""

import textwrap
from argparse import Namespace
from functools import partial
from typing import Any

import torch

import torchkura as tk
from torchkura.base.arguments import as_device
from torchkura.base.files import write_columns
from torchkura.cli import output
from torchkura.cli.conflicts import given
from torchkura.io.channels import read_channels
from torchkura.io.names import label_of

_REPORTED = (
    "weight",
    "weight_error",
    "p_value",
    "edges",
    "omega",
    "oscillates",
    "band",
    "k_over_kc",
)
_SAME_STEP = 0.01


def infer(args: Namespace) -> None:
    """Say what was found, and save the edges, the channels and a figure."""
    options = given(args, "regions", "variable", "delimiter", "decimal", "encoding")
    files = [read_channels(path, **options) for path in args.recording]
    if any(file.names != files[0].names for file in files):
        raise ValueError("the files must name the same channels, in the same order")
    steps = [x for x in (args.dt, *(file.dt for file in files)) if x is not None]
    if not steps:
        raise ValueError("the recording has no column of times, so give --dt")
    if args.dt is None and max(steps) > (1 + _SAME_STEP) * min(steps):
        raise ValueError(
            f"the files have different steps of time: {min(steps):g} and {max(steps):g}"
        )
    trials = [torch.tensor(x, device=as_device(args.device)) for file in files for x in file.trials]
    labels, mask = [*map(label_of, files[0].names or [])], None
    if args.mask is not None:
        mask = _mask(args, labels or [*range(trials[0].shape[1])])
    args.out.mkdir(parents=True, exist_ok=True)
    (figure, edges), (_, channels) = (output.outputs(args, x) for x in ("infer", "infer_channels"))

    chosen = given(args, "phases", "band", "harmonics", "false_share")
    found = tk.infer(trials, steps[0], mask=mask, labels=labels or None, **chosen)
    dynamics: Any = found.dynamics
    columns = {"omega": found.omega, "noise": dynamics.noise, "oscillates": found.oscillates}
    table = {"label": found.net.labels} | {name: x.tolist() for name, x in columns.items()}
    saved = output.Files()
    saved.save(edges, found.to_csv)
    saved.save(channels, partial(write_columns, columns=table))
    saved.save_figure(figure, found.plot(args.recording[0].name))
    if args.json:
        report = {name: getattr(found, name) for name in _REPORTED}
        report |= {
            "noise": dynamics.noise,
            "lag": dynamics.lag,
            "labels": [*map(str, table["label"])],
        }
        report |= {"sin": dynamics.coupling.sin, "cos": dynamics.coupling.cos}
        output.print_json(report | {"sentences": found.sentences, "warnings": found.notes})
    else:
        print(*(textwrap.fill(x, output.WIDTH) for x in found.sentences), "", sep="\n")
        size = (
            f"{len(found.omega):,} channels, {sum(map(len, trials)):,} samples {steps[0]:g} apart"
        )
        facts = {"recording": f"{size}, in {len(trials):,} trial(s)"}
        if found.band is not None:
            facts["rhythms"] = "from {:.3g} to {:.3g} cycles per unit of time".format(*found.band)
        output.print_facts(facts | {"coupling": repr(dynamics.coupling)})
    saved.finish(args)


def _mask(args: Namespace, labels: list[Any]) -> torch.Tensor:
    """Read the possible edges as a network, whose nodes are among the channels."""
    net, places = tk.read_network(args.mask), {str(label): i for i, label in enumerate(labels)}
    names = [*map(str, net.labels)]
    if net.labels == [*range(len(labels))] and not places.keys() & names:
        return net.adjacency
    if unknown := [name for name in names if name not in places]:
        raise ValueError(f"{args.mask.name} has a node {unknown[0]!r}, which is no channel")
    ends = torch.tensor([places[name] for name in names])[net.adjacency.indices()]
    return torch.zeros(len(labels), len(labels)).index_put_((ends[0], ends[1]), torch.ones(()))
