"""Recognise a network file, and hand it to the reader for its kind."""

import re
from collections.abc import Callable
from pathlib import Path

from torchkura.base.arguments import as_choice
from torchkura.base.files import PathLike
from torchkura.io import arrays, edge_list, graphs, matrix_market, native, pajek, text_matrix
from torchkura.io.listing import Listing, build
from torchkura.io.source import Source
from torchkura.io.table import Table
from torchkura.network import Network


def _read_table(source: Source) -> Listing:
    table = Table(source, edge_list.without_dictionaries(source))
    shape = None if source.format == "edges" else text_matrix.find_matrix(table)
    return (
        edge_list.read_edge_list(table) if shape is None else text_matrix.read_matrix(table, shape)
    )


_READERS: dict[str, Callable[[Source], Listing]] = {
    "edges": _read_table,
    "matrix": _read_table,
    "mtx": matrix_market.read_matrix_market,
    "mat": arrays.read_mat,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "gml": graphs.read_gml,
    "graphml": graphs.read_graphml,
    "pajek": pajek.read_pajek,
}
FORMATS = tuple(_READERS)


def read_network(
    path: PathLike,
    *,
    directed: bool | None = None,
    weighted: bool | None = None,
    variable: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Network:
    """Read an edge list, a matrix or a graph file, gzipped or not.

    Each option overrides what the file declares or suggests. `variable` names the matrix in a
    .mat or .npz file, or the column or attribute that holds the weights. What was dropped, merged
    or guessed comes as a `ReadWarning`; the network's `.notes` tell the whole reading.
    """
    for name, flag in (("directed", directed), ("weighted", weighted), ("header", header)):
        as_choice(name, flag, (None, True, False))
    as_choice("format", format, (None, *FORMATS))
    as_choice("decimal", decimal, (None, ".", ","))
    if delimiter is not None and len(delimiter) != 1:
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    source = Source(
        Path(path), directed, weighted, variable, format, header, delimiter, decimal, encoding
    )
    kind = format or _recognise(source)
    if kind == "npz":
        archive, shapes = arrays.open_npz(source)
        if native.FORMAT_KEY in shapes:
            return native.read_native(source, archive)
    return build(source, _READERS[kind](source))


def _recognise(source: Source) -> str:
    """Go by the content, since extensions are often missing or wrong."""
    for magic, kind in (
        (b"\x93NUMPY", "npy"),
        (b"PK\x03\x04", "npz"),
        (b"MATLAB ", "mat"),
        (b"\x89HDF", "mat"),
    ):
        if source.data.startswith(magic):
            return kind
    if source.suffix in (".npy", ".npz") or (source.suffix == ".mat" and b"\0" in source.data[:20]):
        return source.suffix[1:]
    start = source.text[:100_000]
    if matrix_market.BANNER.match(start) or source.suffix == ".mtx":
        return "mtx"
    if start.lstrip().startswith(("<?xml", "<graphml", "<!--")):
        return "graphml"
    if re.search(r"^\s*\*vertices\b", start, re.I | re.M):
        return "pajek"
    if re.search(r"^[^#%\n]*\bgraph\s*\[", start, re.M) or source.suffix == ".gml":
        return "gml"
    if re.match(
        r"\s*([{\[]\s*[\"{\[]|<!?\w+[ >]|(strict )?(di)?graph\b.*\{|dl\s+n\s*=)", start, re.I
    ):
        raise source.error(
            f"it looks like JSON, HTML, DOT or UCINET; the formats are {', '.join(FORMATS)}"
        )
    return "edges"  # or a matrix: the table itself decides
