"""GML and GraphML, parsed by NetworkX, which torch itself depends on."""

import re
from typing import Any

import numpy as np

from torchkura.io.columns import WEIGHT, plain_name
from torchkura.io.listing import Listing
from torchkura.io.source import Source


def read_gml(source: Source) -> Listing:
    """Read GML."""
    import networkx

    source.note("GML")
    # As a multigraph, a repeated edge is data rather than an error.
    text = re.sub(r"\bmultigraph\s+\d", "", source.text)
    text = re.sub(r"\bgraph(\s*)\[", r"graph\1[ multigraph 1 ", text, count=1)
    # NetworkX would read 1e-05, which has no point, as 1 followed by a key named e.
    text = re.sub(
        r'("[^"]*")|(?<=\s)([+-]?\d+)([eE][+-]?\d+)', lambda m: m[1] or f"{m[2]}.0{m[3]}", text
    )
    with source.parsing("GML"):
        graph = networkx.parse_gml(text, label=None)
    return _listing(source, graph)


def read_graphml(source: Source) -> Listing:
    """Read GraphML."""
    import networkx

    source.note("GraphML")
    if "<!ENTITY" in source.text:
        raise source.error("XML entity declarations are not supported")
    with source.parsing("GraphML"):
        graph = networkx.parse_graphml(source.text.lstrip(), force_multigraph=True)
    return _listing(source, graph)


def _labels(graph: Any) -> list[Any]:
    """Name the nodes by their labels or names if all have different ones, and else by id."""
    for key in ("label", "name"):
        names = [data.get(key) for _, data in graph.nodes(data=True)]
        if all(isinstance(name, str | int) for name in names) and len(set(names)) == len(names):
            return names
    return list(graph)


def _listing(source: Source, graph: Any) -> Listing:
    place = {node: i for i, node in enumerate(graph)}
    edges, defaults = list(graph.edges(data=True)), graph.graph.get("edge_default", {})
    ends = np.array([(place[u], place[v]) for u, v, _ in edges], np.int64).reshape(-1, 2)
    names = sorted({name for *_, data in edges for name in data} | set(defaults))
    if source.variable is not None and source.variable not in names:
        raise source.error(f"no edge has the attribute {source.variable!r}; there are {names}")
    known = [name for name in names if WEIGHT.fullmatch(plain_name(name))]
    name = source.variable or min(known, key=lambda name: name.lower() != "weight", default=None)
    weight = None
    if name is not None and source.weighted is not False:
        source.note(f"the attribute {name!r} holds the weights")
        if name not in defaults and (missing := sum(name not in data for *_, data in edges)):
            source.warn(f"{missing:,} edge(s) have no {name!r}, and weigh 1")
        try:
            weight = np.array([float(data.get(name, defaults.get(name, 1))) for *_, data in edges])
        except (TypeError, ValueError) as error:
            raise source.error(f"the attribute {name!r} must be a number: {error}") from None
    elif names and source.weighted is None:
        source.note(
            f"ignored the edge attribute(s) {', '.join(names)}; variable= names one as the weight"
        )
    directed = graph.is_directed()
    return Listing(
        len(place), ends[:, 0], ends[:, 1], weight, _labels(graph), directed, unordered=not directed
    )
