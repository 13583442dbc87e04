"""What the commands say of a file with several subjects, each at its own k_c."""

from argparse import Namespace
from typing import Any

import torch
from torch import Tensor

import torchkura as tk
from torchkura.cli import answer
from torchkura.cli.output import SYMBOLS, axis, print_sweep, print_table


def findings(result: tk.Onset) -> dict[str, Any]:
    """Give what `answer.findings` does, with a value for each subject. Errors are over them all."""
    locking = [
        answer.locking(result, net, result.omega.expand(len(result.net), -1)[i])
        for i, net in enumerate(result.net)
    ]
    return answer.of_the_sweep(result) | {
        "locking_coupling": torch.tensor([k for k, _ in locking], dtype=torch.float64),
        "locking_note": [note for _, note in locking],
    }


def print_onset(
    args: Namespace, result: tk.Onset, numbers: dict[str, Tensor], found: dict[str, Any]
) -> None:
    """Print each subject's answer, and then the mean curves."""
    columns = {SYMBOLS[name]: x for name, x in numbers.items()}
    where = "r falls to" if result._only_falls else "k at r ="
    columns |= {f"{where} {level}": k for level, k in found["coupling_at"].items()}
    from_equal = found["coupling_at_from_equal_phases"] or {}
    columns |= {f"from equal phases, {level}": k for level, k in from_equal.items()}
    print_numbers(result.net, columns | {"all lock from": found["locking_coupling"]})
    print("", *answer.advice(result, found["theory_errors"]), sep="\n")
    if result.ending:
        print(f"The sweep ended because {result.ending}.")

    print("\nThe mean over the subjects, ± their standard deviation:")
    curves = {name.upper(): r for name, r in result.r.items() if name != "simulation"}
    means = {name: r.mean(0) for name, r in curves.items() if r is not None}
    r, couplings = result.simulation.r, result.columns()[axis(args)]
    assert couplings is not None
    print_sweep(axis(args), couplings[0], r.mean(0), r.std(0, correction=len(r) > 1), dict(means))


def print_numbers(net: tk.Network, numbers: dict[str, Tensor]) -> None:
    """Print a row for each subject. A dash is a coupling that the sweep does not show."""
    columns = {
        "subject": [*map(str, range(len(net)))],
        "edges": [f"{own.n_edges:,}" for own in net],
    }
    for name, values in numbers.items():
        columns[name] = ["–" if x != x else f"{x:.4g}" for x in values.tolist()]
    print()
    print_table(columns)
