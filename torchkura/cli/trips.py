"""The command for the line trips of a power grid."""

import math
import textwrap
from argparse import Namespace
from typing import Any

import torchkura as tk
from torchkura.base.result import listed
from torchkura.cli import inputs, output
from torchkura.cli.conflicts import given
from torchkura.cli.executors import executor_of
from torchkura.stability import LineTrips
from torchkura.stability.trips.result import table_of

_NAMED, _ROWS = 3, 10  # lines in the first sentence, and in the table


def trips(args: Namespace) -> None:
    """Name the lines that must not fail, and save a table and a figure."""
    net, powers, model = inputs.power_grid(args)
    args.out.mkdir(parents=True, exist_ok=True)
    files, folder = output.outputs(args, "trips"), output.progress_folder(args)
    options = model | given(args, "lines", "capacity", "duration", "dt")
    with executor_of(args) as executor:
        found = tk.stability.line_trips(
            net, powers, args.coupling, out=folder, executor=executor, **options
        )
    saved, table = output.Files(), table_of(found)
    saved.save(files[1], found.to_csv)
    saved.save_figure(files[0], found.plot(args.file.name))

    if args.json:
        names = ("intact_locking_coupling", "k", "duration", "dt")
        output.print_json(table | {name: getattr(found, name) for name in names})
    else:
        print(textwrap.fill(" ".join(_in_words(found, table)), output.WIDTH), end="\n\n")
        runs = {"runs": f"for {found.duration:.4g}, in steps of {found.dt:.3g}"}
        output.print_facts(inputs.grid_described(args, net) | runs)
        _print_worst({name: values[:_ROWS] for name, values in table.items()})
    saved.finish(args)


def _in_words(found: LineTrips, table: dict[str, list[Any]]) -> list[str]:
    count = len(found.names)
    if lost := int((~found.recovers).sum()):
        worst = "that is line" if lost == 1 else "the worst are lines"
        named = listed(table["line"][: min(lost, _NAMED)])
        said = [f"The grid does not recover from {lost:,} of the {count:,} trips; {worst} {named}."]
    else:
        said = [f"The grid recovers from each of the {count:,} trips."]
    if splits := int(found.islands.sum()):
        said.append(f"{splits:,} of them split it, and each island is then judged on its own.")
    if found.failed is not None and (cascades := int((found.failed > 0).sum())):
        most = int(found.failed.max())
        said.append(f"{cascades:,} set off a cascade, of up to {most:,} further line(s).")
    if splits < count:
        needed, line = found.locking_coupling.nan_to_num(posinf=math.inf).max(0)
        said.append(
            f"With all its lines the grid can lock from K = {found.intact_locking_coupling:.3g}. "
            f"Without line {found.names[line]} it needs {needed:.3g}, which is the most of any "
            "trip that does not split it."
        )
    return said


def _print_worst(table: dict[str, list[Any]]) -> None:
    def verdict(recovers: bool, is_undecided: bool) -> str:
        return ("yes" if recovers else "no") + "?" * is_undecided

    cells = {
        "line": table["line"],
        "flow": [f"{x:.3g}" for x in table["flow"]],
        "recovers": [*map(verdict, table["recovers"], table["undecided"])],
        "needs K": ["splits" if math.isnan(x) else f"{x:.3g}" for x in table["locking_coupling"]],
        "further lines": [*map(str, table.get("failed", ()))],
        "nodes cut off": [*map(str, table["cut_off"])],
        "most loaded": table["most_loaded"],
        "its load": [f"{x:.2f}" for x in table["load"]],
    }
    print()
    output.print_table({name: column for name, column in cells.items() if column})
    print()
