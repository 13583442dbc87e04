"""Nodes and edges with attributes, as GML, GraphML, GEXF and JSON all hold them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchkura.io.attributes import by_name, labels_of, with_attributes
from torchkura.io.listing import Listing
from torchkura.io.source import Source


@dataclass
class Graph:
    """Collects a file's nodes, and its edges each the way round that it is listed."""

    source: Source
    directed: bool | None
    """What the file declares for the edges that do not say."""
    _nodes: dict[Hashable, Mapping[str, Any]] = field(default_factory=dict)
    _edges: list[tuple[Hashable, Hashable, bool | None]] = field(default_factory=list)
    _records: list[Mapping[str, Any]] = field(default_factory=list)

    def add_node(self, name: Hashable, attributes: Mapping[str, Any]) -> None:
        """Take a node."""
        if name is None:
            raise self.source.error("a node has no id")
        if name in self._nodes:
            self.source.warn(
                "repeated_node",
                f"the node {name!r} is declared twice, and is read as one",
                once=True,
            )
        self._nodes[name] = attributes

    def add_edge(
        self, tail: Hashable, head: Hashable, attributes: Mapping[str, Any], directed: bool | None
    ) -> None:
        """Take an edge, and its own direction if it has one."""
        if tail is None or head is None:
            raise self.source.error(f"edge no. {len(self._edges) + 1} lacks a source or a target")
        self._edges.append((tail, head, self.directed if directed is None else directed))
        self._records.append(attributes)

    def listing(self) -> Listing:
        """Give the edges between numbered nodes."""
        ends = [end for edge in self._edges for end in edge[:2]]
        unknown = [end for end in dict.fromkeys(ends) if end not in self._nodes]
        if unknown and self._nodes:
            self.source.warn(
                "undeclared_nodes",
                f"added {len(unknown):,} undeclared node(s), such as {unknown[0]!r}",
            )
        nodes: dict[Hashable, Any] = self._nodes | {name: {} for name in unknown}
        place = {name: i for i, name in enumerate(nodes)}
        tail, head = np.array([place[end] for end in ends], np.int64).reshape(-1, 2).T
        listing = Listing(
            len(nodes), tail, head, None, labels_of([*nodes], [*nodes.values()]), None
        )

        directions = [directed for *_, directed in self._edges]
        if any(directed is not None for directed in directions):
            listing.mark_mutual(np.array([not directed for directed in directions]))
        if (
            listing.directed is False
        ):  # then the order of the ends means something only if both occur
            listing.unordered = not listing.has_pair_both_ways()
        return with_attributes(self.source, listing, by_name(self._records))
