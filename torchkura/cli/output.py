"""Tables, JSON and files."""

import hashlib
import io
import json
import math
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.base.files import SavedElsewhereError, atomic
from torchkura.base.result import as_table, listed
from torchkura.brain.scores import Scores, table_of, verdict_of
from torchkura.cli.console import as_printed

SYMBOLS = {
    "eigenvalue": "λ",
    "critical_coupling": "k_c",
    "sparse_critical_coupling": "k_sparse",
    "mean_field_critical_coupling": "k_mf",
    "corrected_critical_coupling": "corrected k_c",
    "observed_threshold": "observed onset",
}
WIDTH = 120
"""Of a line of an answer."""

_ROWS = 12
_COMPRESSION = 3  # of 9. The usual 6 takes a third of the time of a figure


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


def print_scores(scores: Scores) -> None:
    """Print the verdict on a model, and its scores beside those of its rivals."""
    print(textwrap.fill(verdict_of(scores), WIDTH), end="\n\n")
    print_table(table_of(scores))
    print()


def harmonic_labels(names: Iterable[str]) -> dict[str, str]:
    """Give a heading for each column that holds the r of a harmonic."""
    prefix = "r_harmonic_"
    return {x: f"r of harmonic {x.removeprefix(prefix)}" for x in names if x.startswith(prefix)}


def print_table(columns: dict[str, list[str]]) -> None:
    """Print cells under their names, to the right."""
    print(as_table({as_printed(name): [*map(as_printed, x)] for name, x in columns.items()}))


def outputs(args: Namespace, stem: str) -> tuple[Path, Path]:
    """Give the paths of a figure and its table."""
    figure, table = args.out / f"{stem}.png", args.out / f"{stem}.csv"
    if any(path.resolve() == table.resolve() for path in _files_in(vars(args) | {"out": None})):
        raise ValueError(f"{table} is an input and would be overwritten; choose another --out")
    return figure, table


def progress_folder(args: Namespace, *free: str) -> Path:
    """Name the folder from which the same command resumes. The `free` options may differ."""
    others = {"out", "json", "workers", "scheduler", "has_own_process", "hypergraph", *free}
    others |= set() if args.taps else {"taps"}  # so that folders from before it keep their names
    options = {name: x for name, x in vars(args).items() if name not in others}
    files = [x.stat() for x in _files_in(options) if x.is_file()]
    identity = repr([sorted(options.items()), [(x.st_size, x.st_mtime_ns) for x in files]])
    return args.out / f"{args.command}_runs_{hashlib.sha256(identity.encode()).hexdigest()[:8]}"


def _files_in(options: dict[str, Any]) -> list[Path]:
    values = (x for own in options.values() for x in (own if isinstance(own, list) else [own]))
    return [x for x in values if isinstance(x, Path)]


def axis(args: Namespace) -> str:
    """Name the column of the couplings, in the unit that they were given in."""
    return "k" if args.k_absolute else "k_over_kc"


class Files:
    """Saves a command's files. One that fails costs neither the others nor the answer."""

    def __init__(self) -> None:
        self.paths: list[Path] = []
        self.failure: OSError | None = None

    def save(self, path: Path, write: Callable[[Path], None]) -> None:
        """Have a function write a file, and note where that went."""
        try:
            write(path)
            self.paths.append(path)
        except SavedElsewhereError as moved:
            warn("saved_elsewhere", str(moved.strerror), UserWarning)
            self.paths.append(moved.path)
        except OSError as error:
            self.failure = self.failure or error

    def save_image(self, path: Path, image: bytes) -> None:
        """Write a figure that has been drawn already."""

        def write(path: Path) -> None:
            with atomic(path, spare_name=True) as file:
                file.write(image)

        self.save(path, write)

    def save_figure(self, path: Path, figure: Any) -> None:
        """Draw a figure, and write it."""
        self.save_image(path, png(figure))

    def finish(self, args: Namespace) -> None:
        """After the answer, say where the results are, and report any that could not be saved."""
        if self.paths and not args.json:
            print(f"Saved {listed([*map(str, sorted(self.paths, key=_by_subject))])}")
        if self.failure is not None:
            raise self.failure


def _by_subject(path: Path) -> tuple[Path, bool]:
    """Put each figure before its table."""
    return path.with_suffix(""), path.suffix != ".png"


def png(figure: Any) -> bytes:
    """Draw a Matplotlib figure."""
    image = io.BytesIO()
    figure.savefig(image, format="png", pil_kwargs={"compress_level": _COMPRESSION})
    return image.getvalue()
