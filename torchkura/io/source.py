"""A file being read: its bytes, its text, the caller's options, and what there is to report."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from torchkura.base.errors import ReadWarning, warn

MAX_NODES = 20_000_000
MAX_ENTRIES = 500_000_000
MAX_BYTES = 4_000_000_000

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
    notes: list[str] = field(default_factory=list)

    @property
    def suffix(self) -> str:
        """The extension in lower case, behind any .gz."""
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @cached_property
    def data(self) -> bytes:
        """The bytes, unzipped."""
        with self.path.open("rb") as file, io.BytesIO() as copy:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            try:
                while block := stream.read(2**24):
                    copy.write(block)
                    if copy.tell() > MAX_BYTES:
                        raise self.error(f"it is larger than the limit of {MAX_BYTES:,} bytes")
            except (EOFError, gzip.BadGzipFile, zlib.error) as error:
                raise self.error(f"the gzip data is damaged or cut short ({error})") from None
            return copy.getvalue()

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
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + 1
            if encoding:
                raise self.error(f"it is not valid {encoding}; pass encoding=", line) from None
        if b"\0" not in data:
            self.warn(
                f"line {line} is not UTF-8, so names are read as Windows-1252; "
                "encoding= names another code page"
            )
        try:
            return data.decode("cp1252")
        except UnicodeDecodeError:
            return data.decode("latin-1")

    def error(self, message: str, line: int | None = None) -> ReadError:
        """Give the exception for a fault, with the file's name and any line number."""
        return ReadError(f"{self.path.name}{f', line {line}' if line else ''}: {message}")

    def note(self, message: str) -> None:
        """Record how the file was read."""
        self.notes.append(message)

    def warn(self, message: str) -> None:
        """Record, and warn of, something dropped, merged or guessed."""
        self.note(message)
        warn(f"{self.path.name}: {message}", ReadWarning)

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
