"""The command for the basin stability of a power grid."""

from argparse import Namespace
from typing import Any

import torchkura as tk
from torchkura.base.result import listed
from torchkura.cli import inputs, output
from torchkura.cli.conflicts import given
from torchkura.cli.executors import executor_of
from torchkura.stability import Basin

_NAMED, _ROWS = 3, 10  # nodes in the first sentence, and in the table


def basin(args: Namespace) -> None:
    """Name the weakest nodes, and save a table and two figures."""
    net, powers, model = inputs.power_grid(args)
    args.out.mkdir(parents=True, exist_ok=True)
    files, plane = output.outputs(args, "basin"), output.outputs(args, "basin_kicks")[0]
    folder = output.progress_folder(args, "kicks")
    options = model | given(args, "kicks", "phase", "velocity", "duration", "dt", "seed")
    with executor_of(args) as executor:
        found = tk.stability.basin(
            net, powers, args.coupling, nodes=args.at, out=folder, executor=executor, **options
        )
    saved = output.Files()
    saved.save(files[1], found.to_csv)
    saved.save_figure(files[0], found.plot(args.file.name))
    saved.save_figure(plane, found.plot_kicks())

    order = found.weakest_first().tolist()
    if args.json:
        names = ("stability", "error", "survival", "survival_error", "undecided")
        report: dict[str, Any] = {name: getattr(found, name)[order] for name in names}
        names_of_run = ("kicks", "phase", "velocity", "duration", "dt", "frequency", "seed")
        report |= {name: getattr(found, name) for name in names_of_run}
        output.print_json({"labels": [str(found.labels[i]) for i in order]} | report)
    else:
        print(*_in_words(found, order), "", sep="\n")
        output.print_facts(_facts(args, net, found))
        _print_weakest(found, order[:_ROWS])
        print(f"The runs are kept in {folder}, so that a larger --kicks adds to them.")
    saved.finish(args)


def _in_words(found: Basin, order: list[int]) -> list[str]:
    lost = [i for i in order if found.stability[i] < 1]
    if bool(found.stability.isnan().all()):
        return ["No run was decided within the duration."]
    if not lost:
        least = float(found.interval()[0].min())
        return [
            "The grid locked again after every kick whose fate was decided.",
            f"With 95 % confidence, the basin stability of each node is at least {least:.3f}.",
        ]
    named = [f"{found.labels[i]} ({found.stability[i]:.2f})" for i in lost[:_NAMED]]
    subject = "The weakest node is" if len(named) == 1 else "The weakest nodes are"
    return [
        f"{subject} {listed(named)}. In brackets is the share of the kicks at that node",
        "after which the grid locks again, which is its basin stability.",
        f"The mean over the {len(order):,} node(s) is {found.stability.nanmean():.3f}.",
    ]


def _facts(args: Namespace, net: tk.Network, found: Basin) -> dict[str, str]:
    kicks = f"{found.kicks:,} at each node, within ±{found.phase:.3g} in θ"
    if bool(found.velocity.isfinite()):
        kicks += f" and ±{found.velocity:.3g} in θ'"
    return inputs.grid_described(args, net) | {
        "locked at": f"θ' = {round(float(found.frequency), 9) + 0:.3g}",
        "kicks": kicks,
        "runs": f"for at most {found.duration:.4g}, in steps of {found.dt:.3g}",
    }


def _print_weakest(found: Basin, rows: list[int]) -> None:
    table = {
        "node": [str(found.labels[i]) for i in rows],
        "basin stability": [f"{found.stability[i]:.3f} ± {found.error[i]:.3f}" for i in rows],
        "survivability": [f"{found.survival[i]:.3f} ± {found.survival_error[i]:.3f}" for i in rows],
        "undecided": [str(int(found.undecided[i])) for i in rows],
    }
    if bool(found.survival.isnan().all()):
        del table["survivability"]
    print()
    output.print_table(table)
    print()
