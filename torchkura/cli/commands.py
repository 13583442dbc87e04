"""The three commands."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torchkura as tk
from torchkura.base.arguments import as_device
from torchkura.base.errors import collecting, warn
from torchkura.base.files import atomic
from torchkura.cli import answer, inputs
from torchkura.cli.arguments import as_flags
from torchkura.cli.output import print_facts, print_json, print_sweep
from torchkura.workflows.onset import CURVES, check_fit, thresholds

_SYMBOLS = {
    "eigenvalue": "λ",
    "critical_coupling": "k_c",
    "mean_field_critical_coupling": "k_mf",
    "corrected_critical_coupling": "corrected k_c",
    "observed_threshold": "observed onset",
}


def onset(args: Namespace) -> None:
    """Compare a simulation with the theories."""
    device, options, origin = as_device(args.device), inputs.simulation(args), inputs.source(args)
    g, omega = inputs.frequencies(args, origin)
    net = (origin if isinstance(origin, tk.Network) else origin.draw(args.seed)).to(device)
    args.out.mkdir(parents=True, exist_ok=True)
    files, node_files = _outputs(args, "onset"), _outputs(args, "onset_nodes")
    result = tk.onset(net, g, omega=omega, **options)
    numbers = {name: x for name in _SYMBOLS if (x := getattr(result, name, None)) is not None}
    columns, title = result.columns(), inputs.title(args, origin)
    _save(files, result.plot(title), result.to_csv)
    _save(node_files, result.plot_nodes(title), result.nodes_to_csv)
    found = answer.findings(result)
    if args.json:
        sweep = {name: x for name, x in columns.items() if name.removeprefix("r_") not in CURVES}
        extras = {"r": result.r, "seed": args.seed, "warnings": result.notes}
        print_json(_size(net, g) | numbers | found | sweep | extras)
    else:
        print(*answer.in_words(result, found), "", sep="\n")
        print_facts(_facts(args, title, net, g, numbers))
        run = result.simulation
        others = {name.upper(): result.r[name] for name in CURVES[1:]} | {
            "growth rate": result.growth_rate
        }
        print_sweep(_axis(args), columns[_axis(args)], run.r, run.r_error, others)
        _print_saved(*files, *node_files)


def inspect(args: Namespace) -> None:
    """Say how a file is read, and whether the theory applies."""
    device, net = as_device(args.device), inputs.source(args)
    assert isinstance(net, tk.Network)
    (g, omega), net = inputs.frequencies(args, net), net.to(device)
    diagnosis = tk.diagnose(net, g)
    with collecting():  # the diagnosis says the same in more words
        k_c, k_mf = thresholds(net, g, inputs.terms(args))
    if omega is not None:
        check_fit(omega, g)
    numbers = {
        "eigenvalue": diagnosis.eigenvalue,
        "critical_coupling": k_c,
        "mean_field_critical_coupling": k_mf,
    }
    notes = [as_flags(note) for note in net.notes]
    if not args.json:
        print_facts(_facts(args, args.file.name, net, g, numbers))
        print("\nRead as:", *(f"- {note}" for note in notes), f"\n{diagnosis}", sep="\n")
        return
    for problem in diagnosis.problems.values():
        warn(problem)
    print_json(
        _size(net, g) | vars(diagnosis) | numbers | {"applies": diagnosis.applies, "notes": notes}
    )


def ensemble(args: Namespace) -> None:
    """Run, resume or extend an ensemble."""
    options, origin = inputs.simulation(args), inputs.source(args)
    g, omega = inputs.frequencies(args, origin)
    files = _outputs(args, "ensemble")
    with _cluster(args.scheduler) as client:
        options |= {
            "device": args.device,
            "chunk_size": args.chunk_size,
            "memory": 1e9 * args.memory,
        }
        result = tk.ensemble.run(
            origin, g, args.realizations, out=args.out, omega=omega, executor=client, **options
        )
    curves = {name: f"r_{name}" for name in CURVES}
    names = [*_SYMBOLS, *curves.values(), "susceptibility", "growth_rate"]
    summary = {name: result.statistics(name) for name in names if name in result.data}
    title = inputs.title(args, origin)
    _save(files, result.plot(title), result.to_csv)
    if args.json:
        report: dict[str, Any] = {
            name: x for name, x in result.data.items() if name not in curves.values()
        }
        report["nodes"] = int(result.data["nodes"][result.succeeded[0]])
        report["r"] = {name: result.data.get(key) for name, key in curves.items()}
        report["statistics"] = {name: vars(statistics) for name, statistics in summary.items()}
        extras = {
            "realizations": result.realizations,
            "failures": result.failures,
            "warnings": result.notes,
        }
        print_json(report | extras | {"settings": result.settings})
    else:
        facts = {
            "network": title,
            "frequencies": repr(g),
            "realizations": f"{len(result.succeeded)} of {result.realizations}",
        }
        for name in (name for name in _SYMBOLS if name in summary):
            s = summary[name]
            facts[_SYMBOLS[name]] = (
                f"{s.mean:.6g} ± {s.standard_error:.2g} (s.d. {s.std:.2g}, from {s.count})"
            )
        print_facts(facts)
        labels = {curves[name]: name.upper() for name in CURVES[1:]} | {
            "growth_rate": "growth rate"
        }
        r = summary["r_simulation"]
        others = {label: summary[name].mean for name, label in labels.items() if name in summary}
        couplings = result[_axis(args)][result.succeeded[0]]
        print_sweep(_axis(args), couplings, r.mean, r.standard_error, dict(others))
        _print_saved(*files)


@contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise ImportError("--scheduler needs Dask: install torchkura's extra [dask]") from None
    with Client(address, timeout=15, set_as_default=False) as client:
        try:
            yield client
        except (KilledWorker, CancelledError) as error:
            raise OSError(
                f"the cluster failed ({error!r:.200}); the same command resumes"
            ) from None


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
    numbers: dict[str, Any],
) -> dict[str, str]:
    kind = "directed" if net.directed else "undirected"
    facts = {
        "network": f"{title}: {net.n_nodes:,} nodes, {net.n_edges:,} edges, {kind}",
        "frequencies": f"{g}, fitted to {args.frequencies.name}" if args.frequencies else repr(g),
    }
    facts |= {name: f"{getattr(args, name):g}" for name in inputs.terms(args).present()}
    return facts | {_SYMBOLS[name]: f"{x:.6g}" for name, x in numbers.items()}


def _outputs(args: Namespace, stem: str) -> tuple[Path, Path]:
    figure, table = args.out / f"{stem}.png", args.out / f"{stem}.csv"
    if any(path and path.resolve() == table.resolve() for path in (args.file, args.frequencies)):
        raise ValueError(f"{table} is an input and would be overwritten; choose another --out")
    return figure, table


def _axis(args: Namespace) -> str:
    return "k" if args.k_absolute else "k_over_kc"


def _save(files: tuple[Path, Path], figure: Any, write_table: Callable[[Path], None]) -> None:
    """Write a figure and its table. This comes before printing, which a closed pipe cuts short."""
    write_table(files[1])
    with atomic(files[0]) as file:
        figure.savefig(file, format="png")


def _print_saved(*files: Path) -> None:
    print(f"Saved {', '.join(map(str, files[:-1]))} and {files[-1]}")
