"""Recognise a network file, and hand it to the reader for its kind."""

from collections.abc import Callable
from pathlib import Path

from torchkura.base.files import PathLike
from torchkura.io import (
    afni,
    archive,
    arrays,
    edge_list,
    gml,
    literals,
    matlab,
    matpower,
    matrix_market,
    names,
    native,
    neighbours,
    node_link,
    pajek,
    tensors,
    text_matrix,
    xml_graphs,
)
from torchkura.io.hyperedges import HypergraphError, is_one_of_a_pair
from torchkura.io.listing import Listing, Listings
from torchkura.io.recognise import recognise, refuse_foreign
from torchkura.io.rules import build
from torchkura.io.source import Source
from torchkura.io.table import Table
from torchkura.network import Network


def _read_table(source: Source) -> Listing:
    if afni.SIGN.match(source.text):
        return afni.read_afni(source)
    bare, dictionaries = literals.without_dictionaries(source)
    text = literals.with_tuples_quoted(bare)
    table = Table(source, text)
    is_edges = source.format == "edges" or bool(dictionaries) or text != bare
    if not is_edges and (matrix := text_matrix.read_if_matrix(table)) is not None:
        return matrix
    listing = edge_list.read_edge_list(table, dictionaries)
    if text != bare and listing.labels is not None:
        listing.labels = names.with_tuples([*listing.labels])
    return listing


def _read_workbook(source: Source) -> Listings:
    sheet = archive.sheet_as_text(source)
    return _READERS[sheet.format or "edges"](sheet)


def _refuse_hyperedges(source: Source) -> Listing:
    raise HypergraphError.of(source)


def listings_in(source: Source, kind: str | None = None) -> Listings:
    """Give the edges that a file lists. `kind` is its format, if that is known."""
    return _READERS[kind or format_of(source)](source)


def format_of(source: Source) -> str:
    """Give the outermost format. One that the caller names may be that of an archive's member."""
    if source.format is None or source.data.startswith(b"PK\x03\x04"):
        found = recognise(source)
        return source.format if source.format in ("npz", "pt", "zip", "xlsx") else found
    if source.data.startswith(b"\x93NUMPY") and source.format in ("edges", "matrix"):
        return "npy"
    if source.format != "pt":
        refuse_foreign(source)
    return source.format


_READERS: dict[str, Callable[[Source], Listings]] = {
    "edges": _read_table,
    "matrix": _read_table,
    "adjlist": neighbours.read_adjacency_list,
    "sif": neighbours.read_sif,
    "mtx": matrix_market.read_matrix_market,
    "mat": matlab.read_mat,
    "npy": arrays.read_npy,
    "npz": arrays.read_npz,
    "pt": tensors.read_pt,
    "gml": gml.read_gml,
    "graphml": xml_graphs.read_graphml,
    "gexf": xml_graphs.read_gexf,
    "json": node_link.read_json,
    "pajek": pajek.read_pajek,
    "matpower": matpower.read_matpower,
    "zip": lambda source: archive.read_zip(source, listings_in),
    "xlsx": _read_workbook,
    "hyperedges": _refuse_hyperedges,
}
FORMATS = tuple(_READERS)


def read_network(
    path: PathLike,
    *,
    directed: bool | None = None,
    weighted: bool | None = None,
    variable: str | None = None,
    part: str | None = None,
    format: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    as_written: bool = False,
    taps: bool = False,
) -> Network:
    """Read an edge list, a matrix or a graph file, compressed or not.

    Each option overrides what the file declares or suggests. Whatever was dropped, merged or
    guessed comes as a `ReadWarning`, and the network's `notes` describe the whole reading.

    Args:
        path: The file. Its content decides the format.
        directed: Whether an edge u v acts only from u on v. False makes a matrix symmetric.
        weighted: Whether to use the weights. False gives every edge the weight 1.
        variable: The matrix in a .mat, .npz or .pt file, or the column or the attribute that holds
            the weights.
        part: One of several graphs, relations, sheets or members of an archive.
        format: Such as "edges" or "matrix", for a file that could be either.
        header: Whether the first row names the columns.
        delimiter: The character between the cells of a text file. By default it is recognised.
        decimal: The decimal mark, "." or ",". By default it is recognised.
        encoding: The encoding of a text file, if it is not UTF-8.
        as_written: Whether to keep the buses of a MATPOWER case that are out of service.
        taps: Whether a branch of a MATPOWER case weighs 1/(x·tap), as in its DC power flow, and not
            1/x.

    Returns:
        A `Network`. A stack of matrices gives a batch.

    Example:
        >>> import torchkura as tk
        >>> from pathlib import Path
        >>> _ = Path("edges.csv").write_text("source,target,weight\\nV1,V2,0.5\\nV2,MT,2")
        >>> tk.read_network("edges.csv").degree.tolist()
        [0.5, 2.5, 2.0]
    """
    options = (directed, weighted, variable, format, header, delimiter, decimal, encoding, part)
    source = Source(Path(path), *options, as_written, taps)
    if format is None and is_one_of_a_pair(source.path):
        raise HypergraphError.of(source)
    kind = format_of(source)
    if kind == "npz":
        saved, shapes = arrays.open_npz(source)
        if native.FORMAT_KEY in shapes:
            return native.read_native(source, saved)
    listings = listings_in(source, kind)
    if part is not None and "part" not in source.used:
        raise source.error(f"it has no part {part!r}; read it without part= to see what it has")
    if variable is not None and "variable" not in source.used:
        source.warn(
            "idle_variable",
            f"it has nothing for variable={variable!r} to choose, so that is ignored",
        )
    if taps and "taps" not in source.used:
        source.warn("idle_taps", "it is no MATPOWER case, so taps=True is ignored")
    return build(source, listings)
