"""What the commands say of a file with several subjects, each at its own k_c."""

from argparse import Namespace

from torch import Tensor

import torchkura as tk
from torchkura.cli.output import SYMBOLS, axis, print_sweep, print_table


def print_onset(args: Namespace, result: tk.Onset, numbers: dict[str, Tensor]) -> None:
    """Print each subject's answer, and then the mean curves."""
    answer, columns = result.answer, {SYMBOLS[name]: x for name, x in numbers.items()}
    where = "r falls to" if result._only_falls else "k at r ="
    columns |= {f"{where} {level}": k for level, k in answer.coupling_at.items()}
    from_equal = answer.coupling_at_from_equal_phases or {}
    columns |= {f"from equal phases, {level}": k for level, k in from_equal.items()}
    print_numbers(result.net, columns | {"all lock from": answer.locking_coupling})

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
