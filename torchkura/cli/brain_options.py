"""The options of `scan` and `fit`, which compare a model with measured brain activity."""

import argparse
from pathlib import Path

from torchkura.base.choices import (
    FIT_ROUNDS,
    LEARNABLE,
    REGION_AXES,
    SCAN_COUPLINGS,
    SCAN_NOISES,
    SCAN_SPEEDS,
    SIGNALS,
)
from torchkura.cli.shared_options import add_hertz, add_k_absolute, comma_separated


def add_scan(command: argparse.ArgumentParser) -> None:
    """Add the axes of the map, and what it is compared with."""
    add = command.add_argument_group("the map, in equal ratios along each axis").add_argument
    for name, (first, last, count), unit in (
        ("k", SCAN_COUPLINGS, "in units of the k_c without delays"),
        ("speed", SCAN_SPEEDS, "in m/s with --hertz"),
    ):
        add(f"--{name}-min", type=float, help=f"the least {name}, {unit} (default: {first})")
        add(f"--{name}-max", type=float, help=f"the largest {name}, {unit} (default: {last})")
        flag = "--points" if name == "k" else "--speed-points"
        add(flag, type=int, help=f"how many (default: {count})")
    add_k_absolute(add)
    add(
        "--no-delays",
        action="store_true",
        help="add a row without delays, which is the only row if there are no --lengths",
    )
    add("--noise-min", type=float, metavar="D", help="makes the noise an axis, with --noise-max")
    add("--noise-max", type=float, metavar="D", help="the largest noise")
    add("--noise-points", type=int, help=f"how many (default: {SCAN_NOISES})")
    add("--seeds", type=int, default=1, metavar="S", help="average over this many (default: 1)")
    add(
        "--continuation",
        action="store_const",
        const="up",
        help="start each coupling from the final state of the one below it",
    )
    add = _add_target(command, is_fit=False).add_argument
    add(
        "--signal",
        "--compare",
        choices=SIGNALS,
        default="plv",
        help="compare the phase-locking value (default), the correlation of the signals sin θ, or "
        "that of their BOLD",
    )
    add("--tr", type=float, metavar="SECONDS", help="the time between two frames of BOLD")


def add_fit(command: argparse.ArgumentParser) -> None:
    """Add the target, what is learned, and where that starts."""
    _add_target(command, is_fit=True).add_argument(
        "--test",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="a second matrix or recording for the scores (default: the end of the recording)",
    )
    add = command.add_argument_group("the fit").add_argument
    add(
        "--learn",
        type=comma_separated,
        default=["k", "noise"],
        metavar="NAME[,NAME…]",
        help=f"any of {', '.join(LEARNABLE)} (default: k,noise)",
    )
    add(
        "--rounds",
        type=int,
        help="the steps of the optimizer (default: {}; {} with delays; {} for omega or "
        "weight)".format(*FIT_ROUNDS),
    )
    add = command.add_argument_group(
        "the model at the start; what is not learned stays"
    ).add_argument
    add("--k", type=float, help="the coupling (default: 1.75 times the threshold)")
    add(
        "--noise",
        type=float,
        metavar="D",
        help="the noise (default: the spread of the frequencies, or 1)",
    )
    add("--mean", type=float, help="the frequency of all the nodes (default: 0)")
    add("--frequencies", type=Path, metavar="FILE", help="a frequency for each node")
    add_hertz(add)


def _add_target(command: argparse.ArgumentParser, is_fit: bool) -> argparse._ArgumentGroup:
    group = command.add_argument_group("the measured data")
    group.add_argument(
        "--target",
        type=Path,
        required=is_fit,
        nargs="+" if is_fit else None,
        metavar="FILE",
        help="a functional connectivity or a recording: a file, or a variable of the network's"
        + "; for several subjects, one for each" * is_fit,
    )
    group.add_argument("--target-variable", metavar="NAME", help="the array of that file")
    group.add_argument(
        "--regions",
        choices=REGION_AXES,
        help="says that the target is a recording, and which way it lies, if that is ambiguous",
    )
    group.add_argument(
        "--mask", type=Path, metavar="FILE", help="a matrix that is 0 for the pairs to leave out"
    )
    return group
