"""Options that do not go together. They are found before anything is loaded or read."""

import errno
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from torchkura.base.choices import READ_OPTIONS, SCAN_COUPLINGS, SCAN_SPEEDS, SWEEP
from torchkura.cli.arguments import MODEL_OPTIONS, UsageError
from torchkura.cli.part_options import NEEDS

_LENGTHS_AND_SPEED = "--lengths and --speed go together: each delay is length/speed"


def given(args: Namespace, *names: str) -> dict[str, Any]:
    """Give those of some options that the command has, and the caller used."""
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def span(args: Namespace, axis: str) -> tuple[float, float]:
    """Give the two ends of the couplings, "k", or of a scan's "speed" or "noise"."""
    couplings = SCAN_COUPLINGS if args.command == "scan" else SWEEP
    first, last, _ = couplings if axis == "k" else SCAN_SPEEDS
    first = 0 if args.k_absolute and axis == "k" else first
    ends = given(args, f"{axis}_min", f"{axis}_max")
    return ends.get(f"{axis}_min", first), ends.get(f"{axis}_max", last)


def refuse_conflicts(args: Namespace) -> None:
    """Raise for the first mistake in a command line."""
    if args.command in ("check", "infer"):
        return
    _check_network(args)
    if args.command == "fit":
        _check_fit(args)
    elif args.command not in ("basin", "trips"):
        _check_model(args)
    for path in given(args, "file", "frequencies", "powers").values():
        if not path.exists():
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))


def _check_model(args: Namespace) -> None:
    _check_frequencies(args)
    for option in given(args, *NEEDS):
        if not given(args, NEEDS[option]):
            raise UsageError(f"--{option.replace('_', '-')} needs --{NEEDS[option]}")
    if args.command == "scan":
        _check_scan(args)
    elif (args.lengths is None) != (args.speed is None):
        raise UsageError(_LENGTHS_AND_SPEED)
    if args.command != "inspect":
        _check_couplings(args)


def _check_fit(args: Namespace) -> None:
    if (args.lengths is not None) != (args.speed is not None or "speed" in args.learn):
        raise UsageError(f"{_LENGTHS_AND_SPEED}. The speed may also be among --learn")
    if args.frequencies is not None and args.mean is not None:
        raise UsageError("give either --frequencies or --mean")


def _check_network(args: Namespace) -> None:
    reading, model = given(args, *READ_OPTIONS, "faces"), given(args, "model", *MODEL_OPTIONS)
    if args.file is None and reading:
        flag = next(iter(reading)).replace("_", "-")
        raise UsageError(f"--{flag} says how to read a FILE, and none was given")
    for flag, *_ in args.file_option:
        if not isinstance(getattr(args, flag, None), Path | list):
            raise UsageError(f"--file-option says how to read the file of --{flag}, which has none")
    if args.file is None and args.lengths is not None:
        raise UsageError("--lengths needs a FILE, whose edges they belong to")
    if args.file is not None and model:
        raise UsageError(f"--{next(iter(model)).replace('_', '-')} cannot go with a FILE")


def _check_frequencies(args: Namespace) -> None:
    is_identical = args.distribution == "identical"
    if args.frequencies is not None and (given(args, "width", "mean") or is_identical):
        raise UsageError(
            "--frequencies are fitted, so they go with neither --width, --mean nor identical"
        )
    if is_identical and args.width is not None:
        raise UsageError("identical frequencies have no --width")


def _check_couplings(args: Namespace) -> None:
    if args.k_absolute and args.k_max is None:
        raise UsageError("--k-absolute needs --k-max")
    _check_order(args, "k")
    if isinstance(getattr(args, "nodes", None), list) and args.continuation == "both":
        raise UsageError("scaling needs one r for each coupling, so not --continuation both")


def _check_scan(args: Namespace) -> None:
    if args.lengths is None and given(args, "speed_min", "speed_max", "speed_points"):
        raise UsageError(_LENGTHS_AND_SPEED.replace("--speed", "speeds"))
    if given(args, "noise_min", "noise_max", "noise_points"):
        if args.noise or None in (args.noise_min, args.noise_max):
            raise UsageError("an axis of noises needs --noise-min and --noise-max, and no --noise")
        _check_order(args, "noise")
    if args.target is None and (unused := given(args, "mask", "regions", "tr")):
        raise UsageError(f"--{next(iter(unused))} needs a --target")
    if args.signal == "bold" and None in (args.target, args.tr):
        raise UsageError("--signal bold needs a --target, and --tr, the seconds between its frames")
    if args.lengths and not args.hertz and None in (args.speed_min, args.speed_max):
        raise UsageError("without --hertz speeds have no unit, so give --speed-min and --speed-max")
    if args.k_absolute and None in (args.k_min, args.k_max):
        raise UsageError("--k-absolute needs --k-min and --k-max")
    _check_order(args, "speed")


def _check_order(args: Namespace, axis: str) -> None:
    first, last = span(args, axis)
    if first > last:
        raise UsageError(f"--{axis}-min ({first:g}) must not exceed --{axis}-max ({last:g})")
