"""Node-link JSON, as NetworkX, D3 and vis.js write it."""

import json
from collections.abc import Hashable
from typing import Any

from torchkura.io.graph import Graph
from torchkura.io.hyperedges import JSON_KEYS, HypergraphError
from torchkura.io.listing import Listing
from torchkura.io.source import Source

_EDGES = ("links", "edges")
_ENDS = (("source", "target"), ("from", "to"))
_NAMES = ("id", "key", "name", "label")


def read_json(source: Source) -> Listing:
    """Read "nodes", and "links" or "edges" whose ends are the nodes' ids or their places."""
    source.note("node-link JSON")
    with source.parsing("JSON"):
        document = json.loads(source.text)
    if isinstance(document, dict) and document.keys() & JSON_KEYS:
        raise HypergraphError.of(source)
    lists = [name for name in _EDGES if isinstance(document, dict) and name in document]
    if not lists:
        raise source.error(
            'it is JSON without "links" or "edges" at its top level; write it in node-link form, '
            "as networkx.node_link_data does"
        )
    with source.parsing("node-link JSON"):
        links = [_flat(link) for link in document[lists[source.choose("list of edges", lists)]]]
        nodes = [_flat(x) if isinstance(x, dict) else {"id": x} for x in document.get("nodes", ())]
        if not links:
            raise source.error("its JSON list of edges is empty")
        pair = next((pair for pair in _ENDS if pair[0] in links[0]), _ENDS[0])
        ends = [_as_id(link.pop(key, None)) for link in links for key in pair]
        graph = Graph(source, _direction(document.get("directed")))
        ids, by_place = _ids(nodes, ends)
        for name, node in zip(ids, nodes, strict=True):
            graph.add_node(name, node)
        ends = [ids[end] for end in ends] if by_place else ends
        for tail, head, link in zip(ends[::2], ends[1::2], links, strict=True):
            graph.add_edge(tail, head, link, _direction(link.pop("directed", None)))
    return graph.listing()


def _ids(nodes: list[dict[str, Any]], ends: list[Any]) -> tuple[list[Hashable], bool]:
    """Give the nodes' ids, and whether edges refer to the nodes' places instead."""
    named = [
        [_as_id(node[key]) for node in nodes] for key in _NAMES if all(key in n for n in nodes)
    ]
    for ids in named:
        if set(ends) <= set(ids):
            return ids, False
    distinct = next((ids for ids in named if len(set(ids)) == len(ids)), [*range(len(nodes))])
    return distinct, all(type(end) is int and 0 <= end < len(nodes) for end in ends)


def _flat(item: Any) -> dict[str, Any]:
    """Bring up the attributes that some programs keep one level down."""
    if not isinstance(item, dict):
        raise ValueError(f'an edge must be an object with "source" and "target", got {item!r:.40}')
    inner = [key for key in ("data", "attributes", "metadata") if isinstance(item.get(key), dict)]
    flat = {name: value for key in inner for name, value in item[key].items()}
    return flat | {name: value for name, value in item.items() if name not in inner}


def _as_id(value: Any) -> Any:
    if isinstance(value, dict):  # D3 puts the node itself in the place of its id
        return _as_id(next((value[key] for key in (*_NAMES, "index") if key in value), None))
    return tuple(map(_as_id, value)) if isinstance(value, list) else value


def _direction(value: Any) -> bool | None:
    if value not in (None, True, False):
        raise ValueError(f'"directed" must be true or false, got {value!r:.40}')
    return None if value is None else bool(value)
