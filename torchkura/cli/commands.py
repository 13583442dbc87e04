"""The commands for one network."""

import sys
import textwrap
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch

import torchkura as tk
from torchkura.base.arguments import as_device
from torchkura.base.errors import collecting, pass_on
from torchkura.cli import delays, forking, inputs, painter, subjects
from torchkura.cli.file_options import as_flags
from torchkura.cli.output import (
    SYMBOLS,
    WIDTH,
    Files,
    axis,
    harmonic_labels,
    outputs,
    print_facts,
    print_json,
    print_sweep,
)
from torchkura.frequencies.goodness import check_fit
from torchkura.model.parts import Parts
from torchkura.network.workload import work_of
from torchkura.workflows.answer import short_name
from torchkura.workflows.thresholds import all_thresholds, first_of_sweep

_MOST_SENT = 2**21  # the work of a network whose results are still worth a copy for the painter
_OF_THE_ANSWER = (
    "coupling_at",
    "coupling_at_from_equal_phases",
    "hysteresis",
    "theory_errors",
    "locking_coupling",
    "locking_note",
)


def onset(args: Namespace) -> None:
    """Compare a simulation with the theories. The warnings come after the answer."""
    may_fork = args.has_own_process and args.device == "cpu" and forking.is_worthwhile()
    may_compile = may_fork and args.backend != "torchdiffeq"
    try:
        with (
            collecting() as warned,
            painter.started(may_fork) as figures,
            forking.compiling_ahead(getattr(torch, args.dtype)) if may_compile else nullcontext(),
        ):
            result, saved = _onset(args, figures)
        if not args.json:
            warned = [x for x in warned if x not in result.notes or x in result.answer.notes]
        saved.finish(args)
    finally:
        sys.stdout.flush()
        pass_on(warned)


def _onset(args: Namespace, figures: painter.Painter) -> tuple[tk.Onset, Files]:
    device, options, origin = as_device(args.device), inputs.simulation(args), inputs.source(args)
    (g, omega), dynamics = inputs.frequencies(args, origin), inputs.dynamics(args, origin)
    delays.check(args, g, dynamics.delay)
    net = (origin if isinstance(origin, tk.Network) else origin.draw(args.seed)).to(device)
    args.out.mkdir(parents=True, exist_ok=True)
    files, node_files = outputs(args, "onset"), outputs(args, "onset_nodes")
    if args.continuation and not args.k_absolute and args.k_min is None:
        args.k_min = first_of_sweep(net, g, Parts.of(net, dynamics))
        options = inputs.simulation(args)
    options |= {"omega": omega, "both_starts": args.continuation is None}
    result = tk.onset(net, g, dynamics=dynamics, **options)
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
        answer = result.answer
    if args.json:
        report = _size(net, g) | {"sparse_critical_coupling": None} | numbers
        report["onset"] = {x: getattr(answer, x) for x in ("kind", "coupling", "sentence")}
        report |= {name: getattr(answer, name) for name in _OF_THE_ANSWER}
        report |= {name: getattr(result, name) for name in ("first_harmonic", "ending", "r")}
        report |= {
            name: x for name, x in columns.items() if name.removeprefix("r_") not in result.r
        }
        print_json(report | {"seed": args.seed, "warnings": result.notes})
        return result, saved
    print(*(textwrap.fill(x, WIDTH) for x in answer.sentences), "", sep="\n")
    print_facts(_facts(args, title, net, g, dynamics, numbers))
    if net.realizations is not None:
        subjects.print_onset(args, result, numbers)
        return result, saved
    run = result.simulation
    others = {"from equal phases": columns.get("r_from_equal_phases")}
    others |= {short_name(x): r for x, r in result.r.items() if x != "simulation"}
    others["after a jump"] = columns.get("r_after_jump")
    others |= {label: columns[name] for name, label in harmonic_labels(columns).items()}
    others |= {"metastability": run.metastability, "growth rate": result.growth_rate}
    print_sweep(axis(args), columns[axis(args)], run.r, run.r_error, others)
    return result, saved


def inspect(args: Namespace) -> None:
    """Say how a file is read, and whether the theory applies."""
    device, net = as_device(args.device), inputs.source(args)
    assert isinstance(net, tk.Network)
    (g, omega), net = inputs.frequencies(args, net), net.to(device)
    diagnosis, dynamics = tk.diagnose(net, g), inputs.dynamics(args, net)
    delays.check(args, g, dynamics.delay)
    thresholds, doubts = all_thresholds(net, g, dynamics)
    if omega is not None:
        check_fit(omega, g)
    numbers = {"eigenvalue": diagnosis.eigenvalue} | thresholds
    notes = [as_flags(note) for note in net.notes]
    if args.json:
        pass_on([*diagnosis.problems.values(), *doubts])
        report = _size(net, g) | {"sparse_critical_coupling": None} | vars(diagnosis) | numbers
        print_json(report | {"applies": diagnosis.applies, "notes": notes})
        return
    print_facts(_facts(args, args.file.name, net, g, dynamics, numbers))
    if net.realizations is not None:
        subjects.print_numbers(net, {SYMBOLS[name]: x for name, x in numbers.items()})
    print("\nRead as:", *(f"- {note}" for note in notes), f"\n{diagnosis}", sep="\n")
    if "sparse_critical_coupling" in numbers:
        print("\nk_c is the threshold for large degrees. k_sparse corrects it for small ones.")
        for doubt in doubts:
            print(textwrap.fill(f"{doubt[0].upper()}{doubt[1:]}.", 100))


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
    dynamics: tk.Dynamics,
    numbers: dict[str, Any],
) -> dict[str, str]:
    kind = "directed" if net.directed else "undirected"
    if net.realizations is None:
        size = f"{net.n_nodes:,} nodes, {net.n_edges:,} edges"
    else:  # whose numbers get a table
        size, numbers = f"{len(net)} subjects of {net.n_nodes:,} nodes", {}
    facts = {"network": f"{title}: {size}, {kind}"} | inputs.described(args, g)
    if args.lengths or args.delay:
        facts["delay"] = delays.in_words(args, dynamics.delay)
    return facts | {SYMBOLS[name]: f"{x:.6g}" for name, x in numbers.items() if x == x}
