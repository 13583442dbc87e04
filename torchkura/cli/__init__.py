"""The `torchkura` command. It parses arguments and prints; the physics is elsewhere."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torchkura.base.errors import ConvergenceError
from torchkura.base.faults import machine_fault_in
from torchkura.base.progress import LOG
from torchkura.cli import check, commands, ensembles, scan
from torchkura.cli.arguments import UsageError, as_flags, parse
from torchkura.cli.console import spell_out_missing_symbols

_EXPECTED = ValueError, TypeError, MemoryError, ImportError, ConvergenceError
_COMMANDS = {
    "onset": commands.onset,
    "inspect": commands.inspect,
    "ensemble": ensembles.ensemble,
    "scan": scan.scan,
    "check": check.check,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give the exit status. A mistake costs one line, never a traceback."""
    spell_out_missing_symbols()
    told: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in told:
            told.add(str(message))
            _tell("warning", message)

    try:
        with warnings.catch_warnings(), _stages_logged():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            args = parse(argv)
            _COMMANDS[args.command](args)
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    except OSError as error:
        _tell(
            "error",
            ": ".join(str(part) for part in (error.filename, error.strerror or error) if part),
        )
        return 1
    except Exception as error:
        if not isinstance(error, _EXPECTED) and machine_fault_in(error) is None:
            raise
        _tell("error", str(error) or type(error).__name__)
        return 2 if isinstance(error, UsageError) else 1
    return 0


@contextmanager
def _stages_logged() -> Iterator[None]:
    """Without a terminal there is no progress bar, so write a line for each stage."""
    handler, level = logging.StreamHandler(sys.stderr), LOG.level
    handler.setFormatter(logging.Formatter("torchkura: %(asctime)s %(message)s", "%H:%M:%S"))
    if not sys.stderr.isatty():
        LOG.addHandler(handler)
        LOG.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOG.removeHandler(handler)
        LOG.setLevel(level)


def _tell(kind: str, message: object) -> None:
    print(f"torchkura: {kind}: {' '.join(as_flags(str(message)).split())}", file=sys.stderr)
