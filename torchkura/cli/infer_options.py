"""The options of `infer`."""

import argparse
from pathlib import Path

from torchkura.base.choices import REGION_AXES
from torchkura.cli.shared_options import add_text_options


def add_infer(command: argparse.ArgumentParser) -> None:
    """Add the recording, and what may be assumed about it."""
    command.add_argument(
        "recording",
        type=Path,
        nargs="+",
        metavar="RECORDING",
        help="a table with a column for each channel, or several such trials",
    )
    add = command.add_argument_group("the recording").add_argument
    add("--dt", type=float, help="the time between two samples (default: from a column of times)")
    add("--phases", action="store_true", help="it holds phases in radians, and no raw signals")
    add("--regions", choices=REGION_AXES, help="where the channels lie, if that is ambiguous")
    add("--variable", metavar="NAME", help="the array in a .mat or .npz file")
    add_text_options(add)
    add = command.add_argument_group("the search").add_argument
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="where the rhythm lies, in cycles per unit of time (default: at the highest peak)",
    )
    add("--harmonics", type=int, help="of the coupling function (default: chosen from the data)")
    add(
        "--false-share",
        type=float,
        metavar="Q",
        help="the share of false edges to allow among those found (default: 0.05)",
    )
    add("--mask", type=Path, metavar="FILE", help="a network of the edges that are possible")
