"""A file being read: its bytes, its text, the caller's options, and what there is to report."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchkura.base.arguments import as_choice
from torchkura.base.choices import FORMATS
from torchkura.base.errors import Note, ReadWarning, warn

MAX_NODES = 20_000_000
MAX_ENTRIES = 500_000_000
MAX_BYTES = 4_000_000_000
BLOCK = 2**24
"""The bytes that are decompressed between two looks at the limit."""

_COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh\d(1AY&SY|\x17r)", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}
_MAGIC_BYTES = 10
_SHOWN = 8  # names in a message

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class ReadError(ValueError):
    """A file cannot be read, or not in one way only."""


@dataclass
class Source:
    """One file, with the options of `read_network`."""

    path: Path
    directed: bool | None = None
    weighted: bool | None = None
    variable: str | None = None
    format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    part: str | None = None
    as_written: bool = False
    taps: bool = False
    missing: float | None = None
    """What an empty cell stands for, where the file holds values for a network's pairs of nodes.

    Such a file may also hold NaN. None where the file is the network itself.
    """
    notes: list[Note] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    """Which of `variable`, `part` and `taps` have found what they name or apply to."""
    content: bytes | None = None
    """Of a file inside another, which is `depth` archives down."""
    depth: int = 0
    title: str = ""

    def __post_init__(self) -> None:
        self.title = self.title or self.path.name
        for name in ("directed", "weighted", "header"):
            as_choice(name, getattr(self, name), (None, True, False))
        for name in ("as_written", "taps"):
            as_choice(name, getattr(self, name), (True, False))
        as_choice("format", self.format, (None, *FORMATS))
        as_choice("decimal", self.decimal, (None, ".", ","))
        if self.delimiter is not None and len(self.delimiter) != 1:
            raise ValueError(f"delimiter must be one character, got {self.delimiter!r}")
        self.part = None if self.part is None else str(self.part)

    @property
    def suffix(self) -> str:
        """The extension in lower case, behind any for compression."""
        return Path(re.sub(r"\.(gz|bz2|xz)$", "", self.path.name.lower())).suffix

    @cached_property
    def data(self) -> bytes:
        """The bytes, decompressed."""
        with self.path.open("rb") if self.content is None else io.BytesIO(self.content) as raw:
            file: Any = raw if self.content is None else io.BufferedReader(raw)  # type: ignore[type-var]
            for name, (magic, unpack) in _COMPRESSIONS.items():
                if re.match(magic, file.peek(_MAGIC_BYTES)):
                    try:
                        return self.bounded(unpack(file))
                    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                        raise self.error(
                            f"the {name} data is damaged or cut short ({error})"
                        ) from None
            return self.bounded(file)

    def bounded(self, stream: Any) -> bytes:
        """Read a stream to its end, or to the size limit."""
        with io.BytesIO() as copy:
            while block := stream.read(BLOCK):
                copy.write(block)
                self.check_bytes(copy.tell())
            return copy.getvalue()

    def inner(self, name: str, content: bytes, options: bool = True) -> "Source":
        """Give a file that lies in this one, with the same notes and, by default, options."""
        base = self if options else Source(self.path, notes=self.notes)
        place: dict[str, Any] = {
            "path": Path(name),
            "title": f"{self.title}/{name}",
            "depth": self.depth + 1,
        }
        is_outer = self.format in ("zip", "xlsx")
        return replace(base, content=content, format=None if is_outer else base.format, **place)

    def named_part(self, names: Sequence[str]) -> str | None:
        """Give the one of these names that `part` asks for or, failing that, `variable`."""
        for option in ("part", "variable"):
            if option not in self.used and getattr(self, option) in names:
                self.used.add(option)
                return str(getattr(self, option))
        return None

    def wanted_variable(self) -> str | None:
        """Give `variable`, unless it has named a part. It then counts as used."""
        if self.variable is None or "variable" in self.used:
            return None
        self.used.add("variable")
        return self.variable

    def choose(self, noun: str, names: Sequence[str]) -> int:
        """Give the place of the part that the caller names, or else warn of all but the first."""
        if (name := self.named_part(names)) is not None:
            return names.index(name)
        if len(names) > 1:
            others = ", ".join(map(repr, names[1:_SHOWN])) + ", …" * (len(names) > _SHOWN)
            self.warn(
                "ignored_parts",
                f"read the first {noun}, {names[0]!r}, and ignored {others}; part= chooses one",
            )
        return 0

    @cached_property
    def text(self) -> str:
        """The decoded text, with plain spaces, minus signs and line ends."""
        text = self._decode()
        if "\0" in text:
            raise self.error("it is a binary file of a kind that is not supported")
        swaps = [("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n"), ("\x1a", "")]
        if not text.isascii():
            swaps += [("\ufeff", ""), ("\u200b", ""), ("\xa0", " "), ("\u202f", " ")]
        for old, new in swaps:
            text = text.replace(old, new)
        return text if text.isascii() else re.sub(r"−(?=[\d.,])", "-", text)

    def _decode(self) -> str:
        data, start = self.data, self.data[:400]
        encoding = self.encoding or next((name for m, name in _MARKS if data.startswith(m)), None)
        if declared := re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", start):
            encoding = encoding or declared[1].decode()
        for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
            if high_bytes.count(0) > len(start) / 4 and not encoding:
                encoding = name
        try:
            return data.decode(encoding or "utf-8")
        except LookupError:
            raise self.error(f"the encoding {encoding!r} is not known") from None
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            if encoding:
                raise self.error(f"it is not valid {encoding}; pass encoding=", line) from None
        if b"\0" not in data:
            self.warn(
                "guessed_encoding",
                f"line {line} is not UTF-8, so names are read as Windows-1252; "
                "encoding= names another code page",
            )
        try:
            return data.decode("cp1252")
        except UnicodeDecodeError:
            return data.decode("latin-1")

    def error(self, message: str, line: int | None = None) -> ReadError:
        """Give the exception for a fault, with the file's name and any line number."""
        return ReadError(f"{self.title}{f', line {line}' if line else ''}: {message}")

    def note(self, message: str, code: str = "read_as") -> None:
        """Record how the file was read."""
        self.notes.append(Note.of(code, message, ReadWarning))

    def warn(self, code: str, message: str, once: bool = False) -> None:
        """Record, and warn of, something dropped, merged or guessed; `once` for its code."""
        if once and any(note.code == code for note in self.notes):
            return
        self.note(message, code)
        warn(code, f"{self.title}: {message}", ReadWarning)

    def check_bytes(self, count: int) -> None:
        """Refuse more than the size limit."""
        if count > MAX_BYTES:
            raise self.error(f"it is larger than the limit of {MAX_BYTES:,} bytes")

    def check_size(self, nodes: int, entries: int = 0) -> None:
        """Refuse a declared size before anything is allocated for it."""
        if nodes > MAX_NODES or entries > MAX_ENTRIES:
            raise self.error(
                f"it declares {nodes:,} nodes and {entries:,} entries, past the limit of "
                f"{MAX_NODES:,} nodes and {MAX_ENTRIES:,} entries"
            )

    @contextmanager
    def parsing(self, kind: str) -> Iterator[None]:
        """Turn whatever another library's parser raises into an error that names the file."""
        try:
            yield
        except (ReadError, MemoryError, ImportError, Warning):
            raise
        except Exception as error:
            raise self.error(f"it is not a valid {kind} file: {error}") from error
