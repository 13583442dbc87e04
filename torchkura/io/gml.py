"""GML, parsed by NetworkX, which torch itself depends on."""

import re

from torchkura.io.graph import Graph
from torchkura.io.listing import Listing
from torchkura.io.source import Source

_TEXT = r'"[^"]*"|#[^\n]*'  # strings and comments, in which nothing is syntax
_BRACKETS = re.compile(rf"{_TEXT}|(\bgraph\s*)?(\[)|(\])")
_MENDED = re.compile(rf"{_TEXT}|\b(multigraph\s+\d)|\b(directed)\b|(?<=\s)([+-]?\d+)([eE][+-]?\d+)")
_DECLARED = "declared_direction"


def read_gml(source: Source) -> Listing:
    """Read one graph of a file."""
    import networkx

    source.note("GML")
    blocks = _graphs(source.text) or [source.text]
    text = blocks[source.choose("graph", [str(i + 1) for i in range(len(blocks))])]
    # As a directed multigraph, each edge stays as it is listed.
    text = re.sub(r"\[", "[ directed 1 multigraph 1 ", _MENDED.sub(_mended, text), count=1)
    with source.parsing("GML"):
        parsed = networkx.parse_gml(text, label=None)
        graph = Graph(source, bool(int(parsed.graph.get(_DECLARED, 0))))
        for node, attributes in parsed.nodes(data=True):
            graph.add_node(node, attributes)
        for tail, head, attributes in parsed.edges(data=True):
            own = attributes.pop(_DECLARED, None)
            graph.add_edge(tail, head, attributes, None if own is None else bool(int(own)))
    if any("graph" in x for x in (parsed.graph, *(own for _, own in parsed.nodes(data=True)))):
        source.warn(
            "nested_graph",
            "ignored a nested graph; move it to the top level, where part= can choose it",
        )
    return graph.listing()


def _graphs(text: str) -> list[str]:
    """Cut out the graphs at the top level. Blank lines stand for what precedes each."""
    blocks, depth, start = [], 0, None
    for match in _BRACKETS.finditer(text):
        if match[2] and not depth:
            start = match.start() if match[1] else None
        depth += bool(match[2]) - bool(match[3])
        if match[3] and not depth and start is not None:
            blocks.append("\n" * text.count("\n", 0, start) + text[start : match.end()])
    if depth and start is not None:  # it is cut short, which the parser will say
        blocks.append(text[start:])
    return blocks


def _mended(match: re.Match[str]) -> str:
    if match[1]:
        return ""
    if match[2]:
        return _DECLARED
    # NetworkX would read 1e-05, which has no point, as 1 followed by a key named e.
    return f"{match[3]}.0{match[4]}" if match[3] else match[0]
