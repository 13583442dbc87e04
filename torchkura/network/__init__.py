"""The network, and values on its nodes and its edges."""

from torchkura.network.network import (
    Network,
    as_network,
    as_node_values,
    as_number_or_node_values,
    as_shares,
    as_strengths,
    batch_of,
    dropped_loops,
    labels_of,
    lines_of,
    matrix_of,
    per_network,
    shares,
    wrap,
)

__all__ = [
    "Network",
    "as_network",
    "as_node_values",
    "as_number_or_node_values",
    "as_shares",
    "as_strengths",
    "batch_of",
    "dropped_loops",
    "labels_of",
    "lines_of",
    "matrix_of",
    "per_network",
    "shares",
    "wrap",
]
