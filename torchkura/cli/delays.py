"""From the command's options to delays, and their units."""

import math
from argparse import Namespace
from pathlib import Path

from torch import Tensor

from torchkura.base.arguments import Array, as_float, plain
from torchkura.base.errors import warn
from torchkura.cli.file_options import reading
from torchkura.ensemble import Model
from torchkura.frequencies import FrequencyDistribution, Identical
from torchkura.io import read_lengths
from torchkura.network import Network

_MILLISECOND = 1e-3  # a millimetre at a metre per second
_MOST_PERIODS = 50  # of the mean frequency, in a delay that is likely to be meant
_LEAST_MILLIMETRES = 1  # of the longest fibre


def given(args: Namespace, origin: Network | Model) -> Tensor | float:
    """Give the delay of all the edges, or of each. `--delay` adds to the time along a fibre."""
    common = as_float("--delay", args.delay, sign="non-negative")
    if args.lengths is None:
        return common
    return common + at_unit_speed(args, origin) / as_float("--speed", args.speed, sign="positive")


def at_unit_speed(args: Namespace, origin: Network | Model) -> Tensor:
    """Give the time along each fibre at a speed of 1."""
    assert isinstance(origin, Network)
    path, variable = file_and_variable(args, args.lengths, args.lengths_variable)
    with reading(args, "lengths") as options:
        options = {"variable": variable} | options
        lengths = read_lengths(path, origin, allow_zero=args.allow_zero_lengths, **options)
    if args.hertz and (longest := float(lengths.max())) < _LEAST_MILLIMETRES:
        warn(
            "length_unit",
            f"with --hertz lengths are in millimetres, and the longest is only {longest:.2g}",
        )
    return lengths * (_MILLISECOND if args.hertz else 1)


def file_and_variable(args: Namespace, name: Path, variable: str | None) -> tuple[Path, str | None]:
    """Read a name as a file or, if there is none and it looks like none, as a variable of FILE."""
    is_variable = variable is None and not name.exists() and len(name.parts) == 1
    if is_variable and (not name.suffix or args.file.suffix == ".mat" != name.suffix):
        return args.file, str(name)
    return name, variable


def check(args: Namespace, g: FrequencyDistribution, delay: Array) -> None:
    """Warn of delays and frequencies that seem to be in different units."""
    longest = float(delay.max()) if isinstance(delay, Tensor) else delay
    speed = abs(plain(g.mean)) + (0 if isinstance(g, Identical) else plain(g.width))
    if (periods := longest * speed / math.tau) > _MOST_PERIODS:
        unit = "with --hertz, --delay is in seconds" if args.hertz else "see --hertz"
        warn(
            "delay_unit",
            f"the longest delay lasts {periods:,.0f} periods; check the units ({unit})",
        )


def in_words(args: Namespace, delay: Array) -> str:
    """Give the range of the delays."""
    ends = (float(delay.min()), float(delay.max())) if isinstance(delay, Tensor) else (delay,)
    scale, unit = (_MILLISECOND, " ms") if args.hertz else (1, "")
    return " to ".join(f"{end / scale:.3g}" for end in ends) + unit
