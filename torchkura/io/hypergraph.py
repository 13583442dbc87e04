"""From the hyperedges of a file to a network of pairs and a list of triangles."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import CPU, as_choice
from torchkura.base.files import PathLike
from torchkura.base.memory import require_memory
from torchkura.io.attributes import labels_of
from torchkura.io.hyperedges import Hyperedges, hyperedges_in
from torchkura.io.listing import Listing
from torchkura.io.names import label_of, warn_of_lookalikes
from torchkura.io.rules import build
from torchkura.io.source import Source
from torchkura.network import Network

_FACE_BYTES = 150  # for each pair or triple, while they are gathered

_Faces = dict[tuple[int, ...], float]
"""The weight of each pair or triple of rising node numbers."""


@dataclass(frozen=True, eq=False)
class Hypergraph:
    """What `read_hypergraph` gives.

    Attributes:
        network: The network of the hyperedges of two nodes. It has all the nodes, their labels, and
            the notes on the reading.
        triangles: The hyperedges of three nodes, as rising rows `(T, 3)` of that network's node
            numbers.
        weight: The weight of each triangle, `(T,)`, for `Triads`. It is None if the file has no
            weights.

    Example:
        >>> import torchkura as tk
        >>> from pathlib import Path
        >>> _ = Path("h-nverts.txt").write_text("3"), Path("h-simplices.txt").write_text("1 2 3")
        >>> tk.read_hypergraph("h-nverts.txt", faces=True).network.n_edges
        3
    """

    network: Network
    triangles: Tensor
    weight: Tensor | None

    def __repr__(self) -> str:
        return f"Hypergraph({self.network}, {len(self.triangles)} triangles)"


def read_hypergraph(
    path: PathLike,
    faces: bool = False,
    *,
    weighted: bool | None = None,
    directed: bool | None = None,
    encoding: str | None = None,
) -> Hypergraph:
    """Read the pairs and the triples of a hypergraph, compressed or not.

    Args:
        path: A file in HIF or in XGI's JSON; or either of `name-nverts.txt` and
            `name-simplices.txt`, or their folder; or text with the nodes of one hyperedge on each
            line.
        faces: Whether each hyperedge gives all its pairs and triples, as it does anyway in a file
            that declares a simplicial complex. Otherwise those of over three nodes are dropped.
        weighted: False ignores the weights of the hyperedges.
        directed: False reads a directed hypergraph without its directions. It is refused otherwise.
        encoding: Of the text, if it is not UTF-8.

    What was dropped or merged comes as a `ReadWarning`, and is in the network's `.notes`.

    Returns:
        A `Hypergraph`, with its `network` of pairs and its `triangles`.

    Example:
        >>> import torchkura as tk
        >>> from pathlib import Path
        >>> _ = Path("h-nverts.txt").write_text("3"), Path("h-simplices.txt").write_text("1 2 3")
        >>> tk.read_hypergraph("h-nverts.txt", faces=True).triangles
        tensor([[0, 1, 2]])
    """
    as_choice("faces", faces, (True, False))
    source = Source(Path(path), directed, weighted, encoding=encoding)
    listed = hyperedges_in(source)
    numbers, labels = _numbered(source, listed)
    hyperedges = _distinct(source, listed, numbers)
    if listed.is_complex:
        source.note("it declares a simplicial complex, so each hyperedge gives all its faces")
    pairs, triples = _pairs_and_triples(source, hyperedges, faces or listed.is_complex)
    if listed.weights is None:
        pairs = dict.fromkeys(pairs, 1.0)

    triangles = np.array([*triples], np.int64).reshape(-1, 3)
    weight = None if listed.weights is None else torch.from_numpy(np.array([*triples.values()]))
    return Hypergraph(
        _network(source, pairs, triangles, labels), torch.from_numpy(triangles), weight
    )


def _numbered(source: Source, listed: Hyperedges) -> tuple[dict[Hashable, int], list[Hashable]]:
    """Number the nodes by the text of their ids, since a key in JSON can only be text.

    Only a file that declares both 2 and "2" has two such nodes. The nodes keep the order in which
    they are declared. If some are not, and all are numbers, they rise.
    """
    twins = {x for x in listed.nodes if isinstance(x, int) and str(x) in listed.nodes}

    def text_of(node: Hashable) -> str:
        return f"\0{node}" if node in twins else str(node)

    members = {node for nodes in listed.members for node in nodes}
    if merged := [x for x in members - twins if isinstance(x, int) and str(x) in members]:
        source.warn(
            "merged_names",
            f"the number {min(merged)} and the text '{min(merged)}' are read as one node",
        )
    declared = {text_of(node): attributes for node, attributes in listed.nodes.items()}
    ids = {text_of(node): node for nodes in (listed.nodes, *listed.members) for node in nodes}
    source.check_size(len(ids))
    if len(ids) > len(declared):
        warn_of_lookalikes(source, [text for text, node in ids.items() if node not in twins])
        values = {text: label_of(text) for text in ids}
        if all(isinstance(value, int) for value in values.values()):
            ids = {text: ids[text] for text in sorted(ids, key=lambda x: int(str(values[x])))}
    labels = labels_of([*ids.values()], [declared.get(text, {}) for text in ids])
    numbers = {text: number for number, text in enumerate(ids)}
    return {node: numbers[text_of(node)] for node in members}, labels


def _distinct(source: Source, listed: Hyperedges, numbers: dict[Hashable, int]) -> _Faces:
    """Give each hyperedge of two or more nodes once."""
    found: _Faces = {}
    doubled = small = repeats = 0
    for members, weight in zip(
        listed.members, listed.weights or [1.0] * len(listed.members), strict=True
    ):
        nodes = tuple(sorted({numbers[member] for member in members}))
        doubled += len(nodes) < len(members)
        if len(nodes) < 2 or weight == 0:
            small += 1
        else:
            repeats += nodes in found
            found[nodes] = found.get(nodes, 0) + weight
    if doubled:
        source.warn(
            "repeated_node", f"{doubled:,} hyperedge(s) list a node twice, which counts once"
        )
    if small:
        source.note(f"{small:,} hyperedge(s) have one node or a weight of 0, and couple nothing")
    if repeats:
        fate = "kept each once" if listed.weights is None else "added their weights"
        source.warn("repeated_hyperedges", f"merged {repeats:,} repeated hyperedge(s), and {fate}")
    return found


def _pairs_and_triples(source: Source, hyperedges: _Faces, faces: bool) -> tuple[_Faces, _Faces]:
    """A face that is not listed itself gets the weights of the hyperedges that hold it."""
    found = {size: {x: w for x, w in hyperedges.items() if len(x) == size} for size in (2, 3)}
    if faces:
        count = sum(math.comb(len(nodes), size) for nodes in hyperedges for size in found)
        source.check_size(0, count)
        require_memory(f"the {count:,} faces of {source.title}", _FACE_BYTES * count, CPU)
        for size, own in found.items():
            for nodes, weight in hyperedges.items():
                for face in (x for x in combinations(nodes, size) if x not in hyperedges):
                    own[face] = own.get(face, 0) + weight
    elif larger := [len(nodes) for nodes in hyperedges if len(nodes) > 3]:
        source.warn(
            "large_hyperedges",
            f"dropped {len(larger):,} hyperedge(s) of 4 to {max(larger):,} nodes; faces=True keeps "
            "all their pairs and triples",
        )
    return dict(sorted(found[2].items())), dict(sorted(found[3].items()))


def _network(
    source: Source, pairs: _Faces, triangles: np.ndarray, labels: list[Hashable]
) -> Network:
    if not pairs and not len(triangles):
        raise source.error("it has no hyperedges of two or three nodes")
    ends = np.array([*pairs] if pairs else triangles[:1, :2], np.int64)
    if not pairs:
        source.warn(
            "no_pairs",
            "it has no hyperedges of two nodes, so the network has only one edge, of weight 0; k "
            "then couples nothing, and all the nodes count equally in r",
        )
    elif count := len(np.setdiff1d(triangles, ends)):
        source.warn(
            "only_in_triangles",
            f"{count:,} node(s) are in triangles but in no pair, and r, which weighs each node by "
            "its pairs, leaves them out; faces=True gives them the sides of their triangles",
        )
    weight = np.array([*pairs.values()] or [1.0])
    listing = Listing(len(labels), ends[:, 0], ends[:, 1], weight, labels, directed=False)
    net = build(replace(source, weighted=None), listing)
    if not pairs:
        notes, net = net.notes, net.reweighted([0.0, 0.0])
        net.notes = notes
    return net
