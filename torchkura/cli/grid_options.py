"""The options of `basin` and `trips`."""

import argparse
import math
from pathlib import Path

from torchkura.base.choices import BASIN_KICKS
from torchkura.cli.shared_options import comma_separated, number_or_file


def _add_swing_equation(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group(
        "the swing equation M·θ'' + D·θ' = P + K·Σ A·sin(θ_m − θ_n), where FILE gives A"
    ).add_argument
    add(
        "--powers",
        type=Path,
        metavar="FILE",
        help="P, the power that each node feeds in (default: those of a MATPOWER case)",
    )
    for name, symbol, default in (("inertia", "M", 1.0), ("damping", "D", 0.1)):
        add(
            f"--{name}",
            type=number_or_file,
            default=default,
            metavar=symbol,
            help=f"a number, or a file with one for each node (default: {default:g})",
        )
    add("--coupling", type=float, default=1.0, metavar="K", help="a factor on A (default: 1)")


def add_trips(command: argparse.ArgumentParser) -> None:
    """Add the quantities of the swing equation, and the trips."""
    _add_swing_equation(command)
    add = command.add_argument_group("the trips").add_argument
    add(
        "--lines",
        type=comma_separated,
        metavar="NAME[,NAME…]",
        help="the lines to trip, such as 2-5,4-7 (default: all)",
    )
    add(
        "--capacity",
        type=float,
        metavar="LOAD",
        help="a line trips in its turn when |sin(θ_m − θ_n)| exceeds this (default: none does)",
    )
    add("--duration", type=float, help="of each transient (default: about 10·M/D)")
    add("--dt", type=float, help="the step (default: chosen to suit the grid)")


def add_basin(command: argparse.ArgumentParser) -> None:
    """Add the quantities of the swing equation, and the kicks."""
    _add_swing_equation(command)
    add = command.add_argument_group("the kicks").add_argument
    add(
        "--kicks",
        type=int,
        default=BASIN_KICKS,
        help=f"at each node; a larger number later adds to them (default: {BASIN_KICKS})",
    )
    add(
        "--at",
        type=comma_separated,
        metavar="LABEL[,LABEL…]",
        help="the nodes to kick (default: all)",
    )
    add("--phase", type=float, default=math.pi, help="the largest kick in θ (default: π)")
    add("--velocity", type=float, help="the largest kick in θ' (default: 5·√(K·mean weight/M))")
    add("--duration", type=float, help="the longest that a run may last (default: about 50·M/D)")
    add("--dt", type=float, help="the step (default: chosen to suit the grid)")
