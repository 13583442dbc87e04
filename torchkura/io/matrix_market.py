"""Matrix Market files, parsed by SciPy once their header is in order."""

import io
import re

import numpy as np

from torchkura.io.listing import Listing
from torchkura.io.source import Source
from torchkura.io.table import is_number

BANNER = re.compile(r"\s*%+\s*MatrixMarket\b(.*)", re.I)


def read_matrix_market(source: Source) -> Listing:
    """Read a coordinate or array file. Its nodes are labelled from 1, as it numbers them."""
    source.note("Matrix Market")
    text = source.text
    banner = BANNER.match(text)
    if banner is None or len(words := banner[1].lower().split()) != 4:
        raise source.error(
            "expected a banner like %%MatrixMarket matrix coordinate real general", 1
        )
    _, layout, field, symmetry = words
    size = re.compile(r"^[ \t]*([^%\s].*)", re.M).search(text, banner.end())
    line = text.count("\n", 0, size.start() if size else -1) + 1
    numbers = size[1].split() if size else []
    if (
        size is None
        or len(numbers) != 2 + (layout == "coordinate")
        or not "".join(numbers).isdecimal()
    ):
        raise source.error("expected the numbers of rows, columns and entries", line)
    n, m, *listed = map(int, numbers)
    entries = listed[0] if listed else n * m
    source.check_size(max(n, m), entries)
    if n != m:
        raise source.error(f"an adjacency matrix must be square, and this is {n} × {m}", line)
    if field == "complex":
        raise source.error("an adjacency matrix must hold real numbers, and this is complex", 1)
    if entries > 2 * len(text):
        raise source.error(f"it declares {entries:,} entries, and is too short to hold them", line)

    # Some symmetric files list both triangles, which SciPy would add up: mirror them later.
    half = layout == "coordinate" and symmetry == "symmetric"
    body = text[size.end() :]
    if "%" in body:
        body = re.sub(r"%.*", "", body)
    if odd := re.search(r"[^\d\s.eE+-]" if field in ("real", "double") else r"[^\d\s+-]", body):
        where = line + body.count("\n", 0, odd.start())  # SciPy would read 0,5 as 0
        raise source.error(f"unexpected {odd[0]!r} among the entries of this {field} matrix", where)
    _check_entries(source, body, line, (2 if listed else 0) + (field != "pattern"))
    body = re.sub(r"(?<=\s)\+", "", body) if "+" in body else body  # which SciPy refuses
    head = f"%%MatrixMarket matrix {layout} {field} {'general' if half else symmetry}\n"
    tidy = head + "%\n" * (line - 2) + " ".join(numbers) + body + "\n"
    from scipy.io import mmread  # slow to import

    with source.parsing("Matrix Market"):
        a = mmread(io.BytesIO(tidy.encode()), spmatrix=False)
    if not listed:
        return Listing.of_matrix(source, a, range(1, n + 1))
    weight = None if field == "pattern" else a.data.astype(float)
    if weight is not None and source.weighted is False:
        a.eliminate_zeros()
        weight = None
    return Listing(
        n, a.col, a.row, weight, range(1, n + 1), not half, is_matrix=True, unordered=half
    )


def _check_entries(source: Source, body: str, first_line: int, width: int) -> None:
    """Refuse broken numbers and warn of spare ones. SciPy reads what it can, and says nothing."""
    try:
        widths = {np.loadtxt(io.StringIO(body), ndmin=2).shape[1]} if body.strip() else set()
    except ValueError:
        widths = set()
        for number, line in enumerate(body.split("\n"), first_line):
            if broken := [cell for cell in line.split() if not is_number(cell)]:
                raise source.error(
                    f"{broken[0]!r} is not a number; is it cut short?", number
                ) from None
            widths.add(len(line.split()))
    if max(widths, default=0) > width:
        source.warn(
            "extra_numbers",
            f"its banner declares {width} number(s) on a line, and further ones are ignored; "
            "declare a real field, or leave out the first lines and pass format='edges'",
        )
