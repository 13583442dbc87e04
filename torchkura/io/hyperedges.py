"""The hyperedges that a file lists: HIF, XGI's JSON, -nverts and -simplices, or a plain list."""

import json
import math
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

from torchkura.io.attributes import WEIGHT, plain_name
from torchkura.io.header import named_ends
from torchkura.io.names import label_of
from torchkura.io.recognise import refuse_foreign
from torchkura.io.source import ReadError, Source
from torchkura.io.table import Table, is_number

JSON_KEYS = ("incidences", "edge-dict")
"""At the top level of HIF, and of XGI's own JSON."""

_PAIR = re.compile(r"(.*[-_])?(nverts|simplices)(\.\w+)(\.(?:gz|bz2|xz))?", re.IGNORECASE)


class HypergraphError(ReadError):
    """A hypergraph was to be read as a network."""

    @classmethod
    def of(cls, source: Source) -> "HypergraphError":
        """Give the error for a file."""
        return cls(f"{source.title}: it is a hypergraph, which read_hypergraph reads")


@dataclass
class Hyperedges:
    """The ids of each hyperedge's nodes, as the file has them."""

    members: list[list[Hashable]]
    weights: list[float] | None = None
    nodes: dict[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    """Those that are declared, with their attributes."""
    is_complex: bool = False
    """Whether the file says that every part of a hyperedge is one too."""


def is_one_of_a_pair(path: Path) -> bool:
    """Tell whether a file is named as one of -nverts and -simplices, and the other is there."""
    return bool(_PAIR.fullmatch(path.name)) and all(x.exists() for x in _pair_of(path))


def hyperedges_in(source: Source) -> Hyperedges:
    """Read any of the formats."""
    if source.path.is_dir():
        found = [x for x in sorted(source.path.iterdir()) if is_one_of_a_pair(x)]
        if len(found) != 2:
            raise source.error(
                "a folder must hold exactly one pair of -nverts and -simplices files"
            )
        return _read_pair(source, found[0])
    if _PAIR.fullmatch(source.path.name) and source.suffix != ".json":
        return _read_pair(source, source.path)
    if not source.text.lstrip().startswith(("{", "[")):
        return _read_list(source)
    with source.parsing("JSON"):
        document = json.loads(source.text, parse_float=_whole_if_it_is)
    if not isinstance(document, dict) or not document.keys() & JSON_KEYS:
        raise source.error('it has neither the "incidences" of HIF nor the "edge-dict" of XGI')
    is_hif = "incidences" in document
    source.note("a hypergraph in HIF" if is_hif else "a hypergraph in XGI's JSON")
    with source.parsing("HIF" if is_hif else "XGI"):
        return (_read_hif if is_hif else _read_xgi)(source, document)


def _read_list(source: Source) -> Hyperedges:
    """Read a line for each hyperedge. A header may name the columns, one of them as weights."""
    refuse_foreign(source)
    table = Table(source)
    rows, weight = [*table.rows()], None
    names, others = [*map(plain_name, rows[0].cells)], {x for row in rows[1:] for x in row.cells}
    is_above_numbers = not any(map(is_number, rows[0].cells)) and all(map(is_number, others - {""}))
    if others and (is_above_numbers or named_ends(rows[0].cells)) and not others & {*rows[0].cells}:
        source.note(f"line {rows.pop(0).line} is a header")
        weight = next((i for i, name in enumerate(names) if WEIGHT.fullmatch(name)), None)
    members = [[x for i, x in enumerate(row.cells) if x and i != weight] for row in rows]
    for row, own in zip(rows, members, strict=True):
        if odd := [x for x in own if is_number(x) and not isinstance(label_of(x), int)]:
            raise source.error(
                f"{odd[0]} is no node; name a column of weights 'weight' in a header", row.line
            )
    if max(map(len, members)) < 3:
        raise source.error(
            "no line lists three nodes; for the triangles of a plain network, use read_network "
            "and net.triangles()"
        )
    source.note("a hypergraph, with one hyperedge on each line")
    found = Hyperedges([[*map(label_of, own)] for own in members])
    if weight is not None:
        values = {row.line: {"weight": table.number(row.cell(weight), row.line)} for row in rows}
        found.weights = _weights(source, dict.fromkeys(values, ()), values)
    return found


def _whole_if_it_is(text: str) -> int | float:
    """Some programs write the id 3 as 3.0."""
    return int(number) if (number := float(text)).is_integer() and abs(number) < 2**53 else number


def _read_hif(source: Source, document: dict[str, Any]) -> Hyperedges:
    members: dict[Hashable, list[Hashable]] = {}
    incidences, kind = document["incidences"], document.get("network-type")
    for number, item in enumerate(incidences, 1):
        edge, node = (_id(source, item, key, f"incidence no. {number}") for key in ("edge", "node"))
        members.setdefault(str(edge), []).append(node)
    _require_undirected(source, kind == "directed" or any("direction" in x for x in incidences))
    if source.weighted is not False and any(x.get("weight", 1) != 1 for x in incidences):
        source.warn(
            "ignored_node_weights", "ignored the weights of single nodes within their hyperedges"
        )
    nodes = {
        _id(source, item, "node", f"node no. {number}"): item.get("attrs") or {}
        for number, item in enumerate(document.get("nodes", ()), 1)
    }
    attributes = {
        str(_id(source, item, "edge", f"edge no. {number}")): (item.get("attrs") or {}) | item
        for number, item in enumerate(document.get("edges", ()), 1)
    }
    return Hyperedges(
        [*members.values()], _weights(source, members, attributes), nodes, kind == "asc"
    )


def _read_xgi(source: Source, document: dict[str, Any]) -> Hyperedges:
    members, kind = document["edge-dict"], str(document.get("type", ""))
    _require_undirected(source, kind.startswith("di"))
    for edge, nodes in members.items():
        if not isinstance(nodes, list) or not all(map(_is_id, nodes)):
            raise source.error(f"hyperedge {edge!r} must be a list of nodes, got {nodes!r:.40}")
    weights = _weights(source, members, document.get("edge-data", {}))
    nodes = {name: x or {} for name, x in document.get("node-data", {}).items()}
    return Hyperedges([*members.values()], weights, nodes, kind.startswith("simplicial"))


def _is_id(value: Any) -> bool:
    return bool(value.strip()) if isinstance(value, str) else type(value) is int


def _id(source: Source, item: Any, key: str, what: str) -> Hashable:
    if not isinstance(item, dict) or not _is_id(item.get(key)):
        raise source.error(f'{what} needs a name or a whole number as its "{key}": {item!r:.60}')
    return item[key]


def _require_undirected(source: Source, is_directed: bool) -> None:
    if source.directed or (is_directed and source.directed is None):
        raise source.error(
            "a directed hypergraph cannot be read as one, since triads act on all their nodes; "
            "directed=False reads it without its directions"
        )


def _weights(
    source: Source, members: Mapping[Hashable, Any], attributes: Mapping[Any, Any]
) -> list[float] | None:
    """Give each hyperedge's weight, or None if all have 1."""
    if source.weighted is False:
        return None
    weights = {edge: attributes.get(edge, {}).get("weight") for edge in members}
    weights = {edge: 1 if weight is None else weight for edge, weight in weights.items()}
    for edge, weight in weights.items():
        if not isinstance(weight, int | float) or not math.isfinite(weight):
            raise source.error(
                f"the weight of hyperedge {edge!r} is {weight!r:.40}, and not a finite number; "
                "weighted=False ignores the weights"
            )
    return None if all(x == 1 for x in weights.values()) else [*map(float, weights.values())]


def _pair_of(path: Path) -> list[Path]:
    """Give the file of the sizes, and that of the members."""
    match = _PAIR.fullmatch(path.name)
    assert match is not None
    stem, ending = match[1] or "", match[3] + (match[4] or "")
    return [path.with_name(f"{stem}{name}{ending}") for name in ("nverts", "simplices")]


def _read_pair(source: Source, path: Path) -> Hyperedges:
    of_sizes, of_members = (replace(source, path=x, title=x.name) for x in _pair_of(path))
    for own in (of_sizes, of_members):
        if not own.path.exists() and path.exists():
            raise source.error(f"it needs {own.title} beside it, and there is none")
    sizes, nodes = _whole_numbers(of_sizes), _whole_numbers(of_members)
    if sum(sizes) != len(nodes):
        raise of_members.error(
            f"it lists {len(nodes):,} members, and the sizes in {of_sizes.title} add up to "
            f"{sum(sizes):,}; one of the two is cut short, or they do not belong together"
        )
    source.note(
        f"a hypergraph, with its sizes in {of_sizes.title} and members in {of_members.title}"
    )
    remaining = iter(nodes)
    return Hyperedges([[*islice(remaining, size)] for size in sizes])


def _whole_numbers(source: Source) -> list[int]:
    numbers = []
    for line, text in enumerate(source.text.split("\n"), 1):
        for cell in re.split("[#%]", text, maxsplit=1)[0].split():
            number = (
                int(cell)
                if cell.isascii() and cell.isdigit() and len(cell) < 19
                else label_of(cell)
            )
            if not isinstance(number, int) or number < 0:
                raise source.error(f"{cell!r:.40} is not a whole number from 0", line)
            numbers.append(number)
    return numbers
