"""Run each case in a process of its own, so that its peak memory is its own, and print a table."""

import argparse
import subprocess
import sys
import warnings

import torch

from experiments.benchmark import (
    basin,
    bold,
    changes,
    command,
    delays,
    dense_layer,
    devices,
    fluctuations,
    layer,
    parts,
    rows,
    scale,
    schemes,
    simulation,
    solvers,
    terms,
    tools,
)
from experiments.benchmark.harness import CASES, Skipped, peak_memory

__all__ = [
    "basin",
    "bold",
    "changes",
    "command",
    "delays",
    "dense_layer",
    "devices",
    "fluctuations",
    "layer",
    "parts",
    "rows",
    "scale",
    "schemes",
    "simulation",
    "solvers",
    "terms",
    "tools",
]  # importing them fills CASES


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of: {', '.join(CASES)}")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--here", action="store_true", help="run in this process, for profiling")
    args = parser.parse_args()
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; the cases are {', '.join(CASES)}")
    if args.here:
        warnings.filterwarnings("ignore", ".*in the duration that was given")  # short on purpose
        for name in args.cases:
            try:
                for row in CASES[name](torch.device(args.device)):
                    print("| " + " | ".join([*row, f"{peak_memory():.2f}"]) + " |", flush=True)
            except Skipped as reason:
                print(f"{name}: skipped, as {reason}", file=sys.stderr)
        return 0
    print(f"torch {torch.__version__}, {args.device}, {torch.get_num_threads()} threads\n")
    print(
        "| Case | torchkura | Compared with | Result | Peak GB |\n" + "|---" * 5 + "|",
        flush=True,
    )
    command = [sys.executable, "-m", "experiments.benchmark", "--here", "--device", args.device]
    return max(
        subprocess.run([*command, name], check=False).returncode for name in args.cases or CASES
    )


if __name__ == "__main__":
    raise SystemExit(main())
