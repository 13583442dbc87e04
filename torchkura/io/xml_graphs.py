"""GraphML and GEXF, from ElementTree. NetworkX's readers forget which way an edge was listed."""

import re
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from torchkura.io.graph import Graph
from torchkura.io.listing import Listing
from torchkura.io.source import Source

_GRAPHML_DIRECTIONS = {"true": True, "1": True, "false": False, "0": False}
_GEXF_TIMES = {"start", "end", "startopen", "endopen", "timestamp", "timestamps", "intervals"}
_DIRECTIONS = {"directed": True, "undirected": False, "mutual": False}


def read_graphml(source: Source) -> Listing:
    """Read one graph, together with any that are nested in it."""
    root = _parsed(source, "GraphML")
    top, keys = _chosen_graph(source, root), {key.get("id"): key for key in root.findall("key")}
    node_defaults, edge_defaults = (_defaults(keys, kind) for kind in ("node", "edge"))
    graph = Graph(source, _direction(source, top.get("edgedefault"), _DIRECTIONS))
    for node in top.iter("node"):
        graph.add_node(node.get("id"), node_defaults | _data(source, node, keys))
    for part in top.iter("graph"):
        default = _direction(source, part.get("edgedefault"), _DIRECTIONS)
        for edge in part.findall("edge"):
            own = _direction(source, edge.get("directed"), _GRAPHML_DIRECTIONS)
            attributes = edge_defaults | _data(source, edge, keys)
            graph.add_edge(
                edge.get("source"), edge.get("target"), attributes, default if own is None else own
            )
    if top.find(".//graph") is not None:
        source.warn(
            "nested_graph",
            "a nested graph is read as part of the whole, and the node that holds it as one more "
            "node; part= reads a graph alone, by its id or number",
        )
    if hyperedges := top.findall(".//hyperedge"):
        source.warn(
            "ignored_hyperedges",
            f"ignored {len(hyperedges):,} hyperedge(s); list their pairs as edges instead",
        )
    return graph.listing()


def read_gexf(source: Source) -> Listing:
    """Read one graph. An edge without a weight has 1, as the format says."""
    top = _chosen_graph(source, _parsed(source, "GEXF"))
    declared = top.findall("attributes[@class='edge']/attribute")
    titles = {item.get("id"): item.get("title") or item.get("id") for item in declared}
    defaults: dict[Any, Any] = {
        titles[item.get("id")]: item.findtext("default") for item in declared
    }
    if top.find(".//edge[@weight]") is not None:
        defaults["weight"] = defaults.get("weight") or 1
    graph = Graph(source, _direction(source, top.get("defaultedgetype", "undirected"), _DIRECTIONS))
    for node in top.iter("node"):
        graph.add_node(node.get("id"), {"label": node.get("label")})
    for edge in top.iter("edge"):
        attributes = defaults | {n: edge.get(n) for n in ("weight", "kind") if n in edge.attrib}
        for item in edge.iter("attvalue"):
            key = item.get("for", item.get("id"))
            attributes[titles.get(key, key)] = item.get("value")
        if str(attributes.get("weight")).startswith("<[") and source.weighted is not False:
            raise source.error(
                "its weights change in time, and are listed by intervals; export one moment, or "
                "pass weighted=False to merge all times without weights"
            )
        own = _direction(source, edge.get("type"), _DIRECTIONS)
        graph.add_edge(edge.get("source"), edge.get("target"), attributes, own)
    if top.find(".//node//node") is not None or top.find(".//node[@pid]") is not None:
        source.warn(
            "nested_graph",
            "nested nodes are read as part of the whole, and their parents as more nodes",
        )
    if any(_GEXF_TIMES & {*item.attrib} for item in top.iter()):
        source.warn(
            "merged_times",
            "the graph changes in time; all times are merged, and each attribute has its last "
            "value. Export one moment to read that alone",
        )
    return graph.listing()


def root_name(text: str) -> str:
    """Give the name of an XML text's outermost element, in lower case."""
    first = re.search(
        r"<(?![?!])(?:[\w.-]+:)?([\w.-]+)", re.sub(r"<!--.*?-->", "", text, flags=re.S)
    )
    return first[1].lower() if first else ""


def _parsed(source: Source, kind: str) -> Element:
    source.note(kind)
    if "<!ENTITY" in source.text:
        raise source.error("XML entity declarations are not supported")
    with source.parsing(kind):
        root = ElementTree.fromstring(source.text.lstrip())
    for element in root.iter():  # each version of a format has its own namespace
        element.tag = element.tag.rpartition("}")[2]
    if root.tag.lower() != kind.lower() or root.find("graph") is None:
        raise source.error(f"it is XML with the root <{root.tag}>, and holds no {kind} graph")
    return root


def _chosen_graph(source: Source, root: Element) -> Element:
    outer = root.findall("graph")
    graphs = outer + [inner for graph in outer for inner in graph.findall(".//graph")]
    names = [graph.get("id") or str(i + 1) for i, graph in enumerate(graphs)]
    named = source.named_part(names)
    return graphs[
        source.choose("graph", names[: len(outer)]) if named is None else names.index(named)
    ]


def _direction(source: Source, word: str | None, meanings: dict[str, bool]) -> bool | None:
    meaning = None if word is None else meanings.get(word.strip().lower())
    if word is not None and meaning is None and source.directed is None:
        source.warn(
            "unknown_direction",
            f"ignored the unknown direction {word!r}; pass directed=True or directed=False",
            once=True,
        )
    return meaning


def _name(key: Element) -> str:
    return key.get("attr.name") or key.get("id") or ""


def _defaults(keys: dict[Any, Element], kind: str) -> dict[str, Any]:
    own = [key for key in keys.values() if key.get("for", "all") in (kind, "all")]
    return {_name(key): text for key in own if (text := (key.findtext("default") or "").strip())}


def _data(source: Source, element: Element, keys: dict[Any, Element]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for item in element.findall("data"):
        if (key := keys.get(item.get("key"))) is None:
            raise source.error(f"it uses the key {item.get('key')!r} without declaring it")
        if len(item):  # a drawing of yEd's, which holds the label
            if label := item.findtext(".//NodeLabel"):
                found["label"] = label
        elif item.text and item.text.strip():
            is_whole = key.get("attr.type") in ("int", "long") and re.fullmatch(
                r"-?\d{1,18}", item.text
            )
            found[_name(key)] = int(item.text) if is_whole else item.text
    return found
