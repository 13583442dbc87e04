"""Cope with a console whose encoding lacks our symbols, or whose reader has gone."""

import codecs
import os
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

_HANDLER = "torchkura-spelled"
_SPELLINGS = {
    "λ": "lambda", "±": "+/-", "²": "^2", "⁴": "^4", "−": "-", "–": "-", "·": "*", "×": "x",
    "…": "...", "→": "->", "∞": "infinity", "≤": "<=", "≥": ">=", "√": "sqrt", "⟨": "<", "⟩": ">",
    "Σ": "sum",
}  # fmt: skip


def spell_out_missing_symbols() -> None:
    """Set up standard output and standard error."""
    codecs.register_error(_HANDLER, _replace)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=_HANDLER)


@contextmanager
def outliving_its_reader() -> Iterator[None]:
    """Let a command finish when a reader such as `head` closes the pipe. The rest goes nowhere."""
    output: Any = _Stream(sys.stdout)
    errors: Any = _Stream(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()


class _Stream:
    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        with self._even_if_closed():
            self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        with self._even_if_closed():
            self._stream.flush()

    @contextmanager
    def _even_if_closed(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:  # which Python would meet again when it ends
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())


def as_printed(text: str) -> str:
    """Give a text as standard output will show it, so that its length is known."""
    codecs.register_error(_HANDLER, _replace)
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _HANDLER).decode(encoding)


def _replace(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelled, error.object[error.start : error.end])), error.end


def _spelled(symbol: str) -> str:
    if symbol in _SPELLINGS:
        return _SPELLINGS[symbol]
    name = unicodedata.name(symbol, "")
    if name.startswith("GREEK"):
        letter = name.partition("LETTER ")[2].split(" ")[0]
        return letter.title() if symbol.isupper() else letter.lower()
    return symbol.encode("ascii", "backslashreplace").decode()
