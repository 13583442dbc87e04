"""Spell out the symbols that a console's encoding lacks."""

import codecs
import sys
import unicodedata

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
