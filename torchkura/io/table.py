"""Split text into rows and cells, as people and spreadsheets write them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from torchkura.io.source import Source

_SAMPLE = 200
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]?(nan|inf|infinity)", re.I)
_GROUPED = r"(?<![\w.,])[1-9]\d{{0,2}}(\{}\d{{3}})+(?![\w.,])"
NUMERIC = re.compile(r"[-+('$€ ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[-%)€ ]*|nan|inf", re.I)
"""Also numbers that cannot be read, such as 50% or 1 234: those are reported, not ignored."""

_NOT_AVAILABLE = ("NA", "N/A", "#N/A", "n/a")  # from R, spreadsheets and BIDS
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|VALUE|REF|NUM|NULL)!)")  # which is no comment

WORD = re.compile(r'"([^"]*)"|(\S+)')


class TextRow(NamedTuple):
    """The cells of one line, without padding or quotes."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells up to the last that is not empty."""
        return next((i for i in range(len(self.cells), 0, -1) if self.cells[i - 1]), 0)

    def cell(self, column: int) -> str:
        """Give a cell, which is empty past the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def words(line: str) -> list[str]:
    """Split at spaces, except within double quotes."""
    return [a or b for a, b in WORD.findall(line)] if '"' in line else line.split()


class Table:
    """A text table. `sample` is its first rows, and `comments` the comment lines above its data."""

    def __init__(self, source: Source, text: str | None = None, has_times: bool = False) -> None:
        self.source = source
        self.keeps_errors = has_times or source.missing is not None
        """Whether a line that begins with a spreadsheet's error is data, and not a comment."""
        text = source.text if text is None else text
        self.delimiter: str | None = None
        self.comments: list[str] = []
        self.data = text.encode(errors="replace")
        lines = [line for _, line in islice(self._content(self.comments), _SAMPLE)]
        if not lines:
            raise source.error("it has no data")
        hint = re.search(r"^sep=(.)", text[:8])
        self.delimiter = source.delimiter or (hint[1] if hint else _delimiter(lines))
        self.delimiter = None if self.delimiter == " " else self.delimiter
        self.sample = list(islice(self.rows(), _SAMPLE))
        counts = Counter(row.filled for row in self.sample)
        self.width = max(counts, key=lambda count: (counts[count], count))
        self.decimal = source.decimal or self._decimal(text)

    def lines(self) -> io.TextIOWrapper:
        """Give every line."""
        return io.TextIOWrapper(io.BytesIO(self.data), "utf-8", newline="\n")

    def _content(self, comments: list[str] | None = None) -> Iterator[tuple[int, str]]:
        lines = enumerate(self.lines(), 1)
        for number, line in lines:
            bare = line.strip(' \t\n,;|"')
            is_error = self.keeps_errors and _SPREADSHEET_ERROR.match(bare)
            if (bare.startswith(("#", "%", "//")) and not is_error) or (
                number == 1 and bare.startswith("sep=")
            ):
                if comments is not None:
                    comments.append(bare)
            elif bare:
                if self.delimiter and line.count('"') % 2 and re.search(r'(^|[,;\t|])\s*"', line):
                    for _, more in islice(lines, 50):  # a quoted cell with line breaks
                        line += more
                        if more.count('"') % 2:
                            break
                    else:
                        raise self.source.error("a quotation mark is never closed", number)
                yield number, line

    def split(self, line: str) -> list[str]:
        """Give the cells of one line."""
        if self.delimiter is None:
            return words(line.split(" # ")[0].split("\t# ")[0])
        if '"' in line:
            with self.source.parsing("CSV"):
                cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def rows(self, first_line: int = 1) -> Iterator[TextRow]:
        """Give the rows from a line on, without comments and empty rows."""
        return (
            TextRow(number, self.split(line))
            for number, line in self._content()
            if number >= first_line
        )

    def commented_header(self, width: int, data: TextRow) -> TextRow | None:
        """Give the last comment above a row of data that has a name for each of `width` columns."""
        above = [*islice(enumerate(self.lines(), 1), data.line - 1)]
        for number, line in reversed(above):
            if not line.lstrip('" \t').startswith(("#", "%")):
                continue
            cells = [x.lstrip("#% ") for x in self.split(line.lstrip("#% \t").rstrip(",; \t\r\n"))]
            if cells[:2] == ["File", "Sub-brick"]:  # which AFNI also puts into comments
                cells = cells[-width:]
            if len(cells) == width and all(cells[1:]) and len(set(cells)) == width:
                return TextRow(number, cells)
        return None

    def is_value(self, cell: str) -> bool:
        """Tell whether a cell is a number or, in a file of values, says that none was measured."""
        return is_number(cell) or (self.source.missing is not None and cell in _NOT_AVAILABLE)

    def number(self, cell: str, line: int) -> float:
        """Read a number, or report its line."""
        if cell in _NOT_AVAILABLE and self.is_value(cell):
            return float("nan")
        try:
            if "_" in cell or (self.decimal == "," and "." in cell and self.source.decimal is None):
                raise ValueError
            if self.decimal == ",":
                return float(cell.replace(".", "").replace(",", "."))
            return float(cell.replace(",", "") if self.source.decimal else cell)
        except ValueError:
            found = repr(cell) if cell else "an empty cell"
            hint = "; decimal= names the decimal mark" if re.fullmatch(r"[-\d.,]+", cell) else ""
            raise self.source.error(f"expected a number, found {found}{hint}", line) from None

    def _decimal(self, text: str) -> str:
        """Find the decimal mark, and refuse numbers such as 1,234 that nothing explains."""
        if self.delimiter == ",":
            cells = " ".join(c for row in self.sample for c in row.cells if is_number(c))
        elif "," in text or self.delimiter == ";":
            rows = islice(self.rows(), 100_000)
            cells = " ".join(c for row in rows for c in row.cells if is_number(c))
        else:
            return "."
        mark = "," if "," in cells else "."
        # Spreadsheets use semicolons just where the comma is the decimal mark.
        unusual = "." if self.delimiter == ";" else ","
        if (
            mark == unusual
            and mark in cells
            and mark not in re.sub(_GROUPED.format(mark), "", cells)
        ):
            example = next(cell for cell in cells.split() if mark in cell)
            raise self.source.error(
                f"{example} may be a decimal or thousands; pass decimal=',' or decimal='.'"
            )
        return mark


def _delimiter(lines: list[str]) -> str | None:
    """Choose the mark that most lines have; None stands for any white space."""
    bare = [re.sub(r'"[^"]*"', "x", line.rstrip("\n")).split(" # ")[0] for line in lines]

    def mostly(test: list[bool]) -> bool:
        return 2 * sum(test) >= len(test) + test[-1:].count(False)

    spaced_numbers = [len(w := line.split()) > 1 and all(map(is_number, w)) for line in bare]
    if mostly(spaced_numbers) and not mostly(["\t" in s and " " not in s.strip() for s in bare]):
        return None
    for mark in "\t;|,":
        if mostly([mark in line.strip() for line in bare]):
            return None if mark == "," and mostly([*map(_has_decimal_commas, bare)]) else mark
    return None


def _has_decimal_commas(line: str) -> bool:
    """Tell whether a line is like "a b 0,5"."""
    cells = line.split()
    return len(cells) > 2 and all(is_number(cell) for cell in cells if "," in cell)
