"""The options, and the kinds of value, that several commands have in common."""

from collections.abc import Callable
from pathlib import Path


def add_hertz(add: Callable[..., object]) -> None:
    """Add `--hertz` through a group's `add_argument`."""
    add(
        "--hertz",
        action="store_true",
        help="frequencies are in Hz, and so times in seconds; lengths are in mm, and speeds in m/s",
    )


def add_k_absolute(add: Callable[..., object]) -> None:
    """Add `--k-absolute` through a group's `add_argument`."""
    add(
        "--k-absolute",
        action="store_true",
        help="--k-min and --k-max are couplings, not multiples of k_c",
    )


def comma_separated(text: str) -> list[str]:
    """Split a list such as k,noise."""
    return [item.strip() for item in text.split(",")]


def number_or_file(text: str) -> float | Path:
    """Take whatever is not a number as a path."""
    try:
        return float(text)
    except ValueError:
        return Path(text)


def add_text_options(add: Callable[..., object]) -> None:
    """Add the options for reading text, through a group's `add_argument`."""
    add("--delimiter", metavar="CHAR", help="the character between the cells")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="the encoding of the text, such as cp1251")
