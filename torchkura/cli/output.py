"""Tables, JSON and files."""

import hashlib
import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchkura.base.files import atomic
from torchkura.cli.console import as_printed

SYMBOLS = {
    "eigenvalue": "λ",
    "critical_coupling": "k_c",
    "sparse_critical_coupling": "k_sparse",
    "mean_field_critical_coupling": "k_mf",
    "corrected_critical_coupling": "corrected k_c",
    "observed_threshold": "observed onset",
}
_ROWS = 12


def print_json(report: dict[str, Any]) -> None:
    """Print one object. NaN and infinity, which JSON lacks, become null."""
    print(json.dumps(_plain(report), allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_facts(facts: dict[str, str]) -> None:
    """Print names and values in two columns."""
    facts = {as_printed(name): value for name, value in facts.items()}
    width = max(map(len, facts))
    for name, value in facts.items():
        print(f"{name:<{width}}  {value}")


def print_sweep(
    axis: str, couplings: Any, simulated: Tensor, error: Tensor, others: dict[str, Tensor | None]
) -> None:
    """Print r at about a dozen of the couplings."""
    columns = {
        "k" if axis == "k" else "k/k_c": [f"{x:#.4g}" for x in couplings.tolist()],
        "r, simulated": [
            f"{r:.3f} ± {e:.3f}" for r, e in zip(simulated.tolist(), error.tolist(), strict=True)
        ],
    }
    columns |= {
        name: [f"{v:.3f}" for v in x.tolist()] for name, x in others.items() if x is not None
    }
    chosen = np.unique(np.linspace(0, len(simulated) - 1, _ROWS).round().astype(int))
    print()
    print_table({name: [cells[i] for i in chosen] for name, cells in columns.items()})
    print()


def harmonic_labels(names: Iterable[str]) -> dict[str, str]:
    """Give a heading for each column that holds the r of a harmonic."""
    prefix = "r_harmonic_"
    return {x: f"r of harmonic {x.removeprefix(prefix)}" for x in names if x.startswith(prefix)}


def print_table(columns: dict[str, list[str]]) -> None:
    """Print cells under their names, to the right."""
    printed = [[*map(as_printed, (name, *cells))] for name, cells in columns.items()]
    widths = [max(map(len, cells)) for cells in printed]
    for row in zip(*printed, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


def outputs(args: Namespace, stem: str) -> tuple[Path, Path]:
    """Give the paths of a figure and its table."""
    figure, table = args.out / f"{stem}.png", args.out / f"{stem}.csv"
    read = [path for name, path in vars(args).items() if isinstance(path, Path) and name != "out"]
    if any(path.resolve() == table.resolve() for path in read):
        raise ValueError(f"{table} is an input and would be overwritten; choose another --out")
    return figure, table


def progress_folder(args: Namespace, *free: str) -> Path:
    """Name the folder from which the same command resumes. The `free` options may differ."""
    others = {"out", "json", "workers", "scheduler", "has_own_process", "hypergraph", *free}
    options = {name: x for name, x in vars(args).items() if name not in others}
    files = [x.stat() for x in options.values() if isinstance(x, Path) and x.is_file()]
    identity = repr([sorted(options.items()), [(x.st_size, x.st_mtime_ns) for x in files]])
    return args.out / f"{args.command}_runs_{hashlib.sha256(identity.encode()).hexdigest()[:8]}"


def axis(args: Namespace) -> str:
    """Name the column of the couplings, in the unit that they were given in."""
    return "k" if args.k_absolute else "k_over_kc"


def save(files: tuple[Path, Path], figure: Any, write_table: Callable[[Path], None]) -> None:
    """Write a figure and its table. This comes before printing, which a closed pipe cuts short."""
    write_table(files[1])
    with atomic(files[0]) as file:
        figure.savefig(file, format="png")


def print_saved(*files: Path) -> None:
    """Say where the results are."""
    print(f"Saved {listed([*map(str, files)])}")


def listed(items: list[str]) -> str:
    """Join the items as a sentence does: "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
