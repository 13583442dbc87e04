"""The process of the command: `torchkura`, or `python -m torchkura`."""

import atexit
import os
import sys
from contextlib import suppress

from torchkura.cli import main


def run() -> int:
    """Run the command. After a success, do not wait for Python to take torch apart."""
    status = None

    @atexit.register  # before any library has, so that their own handlers are called first
    def leave() -> None:
        if status == 0:
            with suppress(OSError):  # which Python then meets again, and reports
                sys.stdout.flush()
                sys.stderr.flush()
                os._exit(0)

    status = main()
    return status


if __name__ == "__main__":
    raise SystemExit(run())
