"""Matrix Market files, parsed by SciPy once their header is in order."""

import io
import re

from scipy.io import mmread

from torchkura.io.listing import Listing
from torchkura.io.source import Source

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
    if field == "pattern" and re.match(r"\s*\d+[ \t]+\d+[ \t]+\S", body):
        source.warn("it declares a pattern, so its third column is ignored")
    head = f"%%MatrixMarket matrix {layout} {field} {'general' if half else symmetry}\n"
    tidy = head + "%\n" * (line - 2) + " ".join(numbers) + body + "\n"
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
