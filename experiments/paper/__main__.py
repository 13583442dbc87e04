"""Reproduce the paper: for each experiment, write a PNG and its numbers as JSON."""

import argparse
import importlib
import json
import sys
import time
import warnings
from pathlib import Path

import torchkura as tk
from experiments.paper.common import Setup, plain

NAMES = ("fig2", "fig3", "fig4", "fig5", "ring", "tables", "bands", "appendix_b")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("name", nargs="?", choices=NAMES, help="default: all of them")
    parser.add_argument("--quick", action="store_true", help="small networks and short runs")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    args = parser.parse_args()
    try:
        tk.generators.complete(2).to(args.device)
        args.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        parser.error(str(error))
    warnings.simplefilter("ignore", tk.ValidityWarning)  # where theories fail is the subject here
    for name in [args.name] if args.name else NAMES:
        start = time.perf_counter()
        figure, numbers = importlib.import_module(f"experiments.paper.{name}").run(
            Setup(args.quick, args.device)
        )
        figure.savefig(args.out / f"{name}.png", dpi=110)
        (args.out / f"{name}.json").write_text(
            json.dumps(plain(numbers), indent=1, allow_nan=False)
        )
        print(f"{name}: {time.perf_counter() - start:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
