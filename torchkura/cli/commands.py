"""The commands for one network."""

import sys
import textwrap
from argparse import Namespace
from functools import partial
from typing import Any

import torch

import torchkura as tk
from torchkura.base.arguments import as_device
from torchkura.base.errors import collecting, warn
from torchkura.cli import answer, delays, inputs, painter, subjects
from torchkura.cli.file_options import as_flags
from torchkura.cli.output import (
    SYMBOLS,
    Files,
    axis,
    harmonic_labels,
    outputs,
    print_facts,
    print_json,
    print_sweep,
)
from torchkura.model.parts import Parts
from torchkura.stability.harmonics import say_which_is_first
from torchkura.workflows.onset import check_fit, sparse_threshold, thresholds
from torchkura.workload import work_of

_WIDTH = 120  # of a line of the answer
_MOST_SENT = 2**21  # the work of a network whose results are still worth a copy for the painter


def onset(args: Namespace) -> None:
    """Compare a simulation with the theories. The warnings come after the answer."""
    may_fork = args.has_own_process and args.device == "cpu"
    try:
        with collecting() as warned, painter.started(may_fork) as figures:
            result, found, saved = _onset(args, figures)
        if not args.json:
            warned = answer.bearing_on_it(warned, result, found)
        saved.finish(args)
    finally:
        sys.stdout.flush()
        for message in warned:
            warn(message)


def _onset(args: Namespace, figures: painter.Painter) -> tuple[tk.Onset, dict[str, Any], Files]:
    device, options, origin = as_device(args.device), inputs.simulation(args), inputs.source(args)
    g, omega = inputs.frequencies(args, origin)
    terms = inputs.terms(args, origin, g)
    net = (origin if isinstance(origin, tk.Network) else origin.draw(args.seed)).to(device)
    args.out.mkdir(parents=True, exist_ok=True)
    files, node_files = outputs(args, "onset"), outputs(args, "onset_nodes")
    result = tk.onset(
        net, g, omega=omega, both_starts=args.continuation is None, **terms, **options
    )
    numbers = {name: x for name in SYMBOLS if (x := getattr(result, name, None)) is not None}
    columns, title = result.columns(), inputs.title(args, origin)
    if work_of(net) > _MOST_SENT:
        figures = painter.Painter()
    drawings = {
        files[0]: partial(result.plot, title),
        node_files[0]: partial(result.plot_nodes, title + ", subject 0" * bool(net.realizations)),
    }
    with figures.saving(drawings) as saved:
        saved.save(files[1], result.to_csv)
        saved.save(node_files[1], result.nodes_to_csv)
        found = answer.findings(result) if net.realizations is None else subjects.findings(result)
    if args.json:
        sweep = {name: x for name, x in columns.items() if name.removeprefix("r_") not in result.r}
        extras = {"r": result.r, "seed": args.seed, "warnings": result.notes}
        print_json(
            _size(net, g) | {"sparse_critical_coupling": None} | numbers | found | sweep | extras
        )
    elif net.realizations is not None:
        print_facts(_facts(args, title, net, g, terms, numbers))
        subjects.print_onset(args, result, numbers, found)
    else:
        print(*(textwrap.fill(x, _WIDTH) for x in answer.in_words(result, found)), "", sep="\n")
        print_facts(_facts(args, title, net, g, terms, numbers))
        run = result.simulation
        others = {"from equal phases": columns.get("r_from_equal_phases")}
        others |= {name.upper(): r for name, r in result.r.items() if name != "simulation"}
        others |= {label: columns[name] for name, label in harmonic_labels(columns).items()}
        others |= {
            "metastability": run.metastability,
            "growth rate": result.growth_rate,
        }
        print_sweep(axis(args), columns[axis(args)], run.r, run.r_error, others)
    return result, found, saved


def inspect(args: Namespace) -> None:
    """Say how a file is read, and whether the theory applies."""
    device, net = as_device(args.device), inputs.source(args)
    assert isinstance(net, tk.Network)
    (g, omega), net = inputs.frequencies(args, net), net.to(device)
    diagnosis, terms = tk.diagnose(net, g), inputs.terms(args, net, g)
    with collecting():  # the diagnosis says the same in more words
        parts = Parts.of(net, terms)
        k_c, k_mf, first_harmonic = thresholds(net, g, parts)
    with collecting() as doubts:
        k_sparse = sparse_threshold(net, g, parts)
    doubts = [doubt for doubt in doubts if "finite degrees" in doubt or "1/degree" in doubt]
    say_which_is_first(first_harmonic.flatten().tolist(), "sets in first")
    if omega is not None:
        check_fit(omega, g)
    numbers = {
        "eigenvalue": diagnosis.eigenvalue,
        "critical_coupling": k_c,
        "sparse_critical_coupling": torch.full_like(k_c, torch.nan)
        if k_sparse is None
        else k_sparse,
        "mean_field_critical_coupling": k_mf,
    }
    notes = [as_flags(note) for note in net.notes]
    if not args.json:
        print_facts(_facts(args, args.file.name, net, g, terms, numbers))
        if net.realizations is not None:
            subjects.print_numbers(net, {SYMBOLS[name]: x for name, x in numbers.items()})
        print("\nRead as:", *(f"- {note}" for note in notes), f"\n{diagnosis}", sep="\n")
        if k_sparse is not None:
            print("\nk_c is the threshold for large degrees. k_sparse corrects it for small ones.")
            for doubt in doubts:
                print(textwrap.fill(f"{doubt[0].upper()}{doubt[1:]}.", 100))
        return
    for problem in (*diagnosis.problems.values(), *doubts):
        warn(problem)
    print_json(
        _size(net, g) | vars(diagnosis) | numbers | {"applies": diagnosis.applies, "notes": notes}
    )


def _size(net: tk.Network, g: tk.FrequencyDistribution) -> dict[str, Any]:
    return {
        "nodes": net.n_nodes,
        "edges": net.n_edges,
        "directed": net.directed,
        "distribution": repr(g),
    }


def _facts(
    args: Namespace,
    title: str,
    net: tk.Network,
    g: tk.FrequencyDistribution,
    terms: dict[str, Any],
    numbers: dict[str, Any],
) -> dict[str, str]:
    kind = "directed" if net.directed else "undirected"
    if net.realizations is None:
        size = f"{net.n_nodes:,} nodes, {net.n_edges:,} edges"
    else:  # whose numbers get a table
        size, numbers = f"{len(net)} subjects of {net.n_nodes:,} nodes", {}
    facts = {"network": f"{title}: {size}, {kind}"} | inputs.described(args, g)
    if args.lengths or args.delay:
        facts["delay"] = delays.in_words(args, terms["delay"])
    return facts | {SYMBOLS[name]: f"{x:.6g}" for name, x in numbers.items() if x == x}
