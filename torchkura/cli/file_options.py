"""The options for reading each file, and how advice about them is worded on the command line."""

import argparse
import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torchkura.base.choices import READ_OPTIONS

_FOR_NODES = ("delimiter", "decimal", "encoding", "as_written", "taps")
_OTHER_FILES = {
    "lengths": READ_OPTIONS,
    "target": READ_OPTIONS,
    "mask": READ_OPTIONS,
    "powers": _FOR_NODES,
    "damping": _FOR_NODES,
    "frequencies": _FOR_NODES,
    "inertia": _FOR_NODES,
    "forcing": _FOR_NODES,
}
"""The flags that name a file besides FILE, and the options that each file takes."""

_FLAGS = {
    "directed=True": "--directed",
    "directed=False": "--undirected",
    "weighted=True": "--weighted",
    "weighted=False": "--unweighted",
    "header=True": "--header",
    "header=False": "--no-header",
    "as_written=True": "--as-written",
    "taps=True": "--taps",
    "faces=True": "--faces",
    "sweep up and down with continuation": "pass --continuation both",
    "allow_zero=True": "--allow-zero-lengths",
    "pass k=": "pass --k-absolute with --k-min and --k-max",
    "regions='rows'": "--regions rows",
    "regions='columns'": "--regions columns",
    "raise rounds": "raise --rounds",
    "raise duration": "raise --duration",
    "max_duration": "--max-duration",
}
_KEYWORD = re.compile(rf"(?<![\w.])({'|'.join(READ_OPTIONS)})=(True|False|'[^']+'|\"[^\"]+\")?")


def file_option(text: str) -> tuple[str, str, str | bool]:
    """Split FLAG.NAME=VALUE."""
    match = re.fullmatch(r"(\w+)\.(\w+)=(.+)", text)
    if match is None or match[1] not in _OTHER_FILES:
        raise argparse.ArgumentTypeError(
            f"expected FLAG.NAME=VALUE, with FLAG among {', '.join(_OTHER_FILES)}; got {text!r}"
        )
    flag, name, value = match.groups()
    if name not in _OTHER_FILES[flag]:
        known = ", ".join(_OTHER_FILES[flag])
        raise argparse.ArgumentTypeError(f"the file of --{flag} takes {known}; got {name!r}")
    is_switch = name in ("directed", "weighted", "header", "as_written", "taps")
    return (
        flag,
        name,
        {"true": True, "false": False}.get(value.lower(), value) if is_switch else value,
    )


@contextmanager
def reading(args: argparse.Namespace, flag: str) -> Iterator[dict[str, Any]]:
    """Give the options for a flag's file, and word the advice about that file for that flag."""
    from torchkura.base.errors import collecting, pass_on  # these load torch
    from torchkura.io.source import ReadError

    def reworded(text: str) -> str:
        def as_option(match: re.Match[str]) -> str:
            value = (match[2] or "VALUE").strip("'\"")
            return "--file-option " + shlex.quote(f"{flag}.{match[1]}={value}")

        return _KEYWORD.sub(as_option, text)

    try:
        with collecting() as warned:
            yield {name: value for own, name, value in args.file_option if own == flag}
    except ReadError as error:
        raise ReadError(reworded(str(error))) from None
    pass_on(note.reworded(reworded(note)) for note in warned)


def as_flags(text: str) -> str:
    """Name the command's flags where a message names the library's keywords."""

    def as_flag(match: re.Match[str]) -> str:
        if match[0] in _FLAGS:
            return _FLAGS[match[0]]
        return f"--{match[1]} {shlex.quote(match[2][1:-1])}" if match[2] else f"--{match[1]}"

    text = _KEYWORD.sub(as_flag, text)
    for keyword, flag in _FLAGS.items():
        text = re.sub(rf"(?<![\w.]){keyword}", flag, text)
    return text
