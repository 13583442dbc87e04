"""The `torchkura` command. It parses arguments and prints; the physics is elsewhere."""

import gc
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module
from typing import Any

from torchkura.cli.arguments import UsageError, parse
from torchkura.cli.conflicts import refuse_conflicts
from torchkura.cli.console import outliving_its_reader, spell_out_missing_symbols
from torchkura.cli.file_options import as_flags

_NEW_OBJECTS = 100_000  # between two collections
_DEPRECATIONS = DeprecationWarning, PendingDeprecationWarning, FutureWarning

_MODULES = {  # that hold the commands. Only the one that is asked for is loaded
    "onset": "commands",
    "inspect": "commands",
    "ensemble": "ensembles",
    "scan": "scan",
    "fit": "fit",
    "basin": "basin",
    "trips": "trips",
    "infer": "infer",
    "check": "check",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and give the exit status. A mistake costs one line, never a traceback."""
    spell_out_missing_symbols()
    with outliving_its_reader():
        return _status_of(argv)


def _status_of(argv: Sequence[str] | None) -> int:
    try:
        args = parse(argv)
        refuse_conflicts(args)
        args.has_own_process = argv is None
        if args.has_own_process:
            # SciPy's share of the work is small, and its idle threads would spin.
            os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        return _run(args)
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    except UsageError as error:
        _tell("error", error)
        return 2
    except OSError as error:
        parts = filter(None, (error.filename, error.strerror or error))
        _tell("error", ": ".join(map(str, parts)))
        return 1


def _run(args: Namespace) -> int:
    # Only now is torch loaded, which takes seconds.
    with _sparing_the_collector() if args.has_own_process else nullcontext():
        from torchkura.base.errors import ConvergenceError
        from torchkura.base.faults import machine_fault_in

        module = import_module(f"torchkura.cli.{_MODULES[args.command]}")
    try:
        with _warnings_told(), _stages_logged():
            getattr(module, args.command)(args)
    except OSError:
        raise
    except Exception as error:
        expected = ValueError, TypeError, MemoryError, ImportError, ConvergenceError
        if not isinstance(error, expected) and machine_fault_in(error) is None:
            raise
        _tell("error", str(error) or type(error).__name__)
        return 1
    return 0


@contextmanager
def _sparing_the_collector() -> Iterator[None]:
    """Keep the garbage collector from the objects of the libraries that are loaded meanwhile.

    It would spend seconds on them. This changes the whole process, so it must be our own.
    """
    gc.disable()
    try:
        yield
    finally:
        if "triton" not in sys.modules:  # which would report all its objects as leaked
            gc.freeze()
        gc.set_threshold(_NEW_OBJECTS)
        gc.enable()


@contextmanager
def _warnings_told() -> Iterator[None]:
    """Give each of our warnings one line, once.

    Those of other libraries keep Python's form. Their deprecations are for us, and not for a user.
    """
    from torchkura.base.errors import is_ours

    told: set[str] = set()

    def show(message: Any, category: type[Warning], *place: Any, **_: Any) -> None:
        if str(message) in told:
            return
        told.add(str(message))
        if is_ours(message):
            _tell("warning", message)
        elif not issubclass(category, _DEPRECATIONS) and "deprecat" not in str(message).lower():
            sys.stderr.write(warnings.formatwarning(message, category, *place[:2]))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield


@contextmanager
def _stages_logged() -> Iterator[None]:
    """Without a terminal there is no progress bar, so write a line for each stage."""
    log, handler = logging.getLogger("torchkura"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(logging.Formatter("torchkura: %(asctime)s %(message)s", "%H:%M:%S"))
    level = log.level
    if not sys.stderr.isatty():
        log.addHandler(handler)
        log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _tell(kind: str, message: object) -> None:
    print(f"torchkura: {kind}: {' '.join(as_flags(str(message)).split())}", file=sys.stderr)
