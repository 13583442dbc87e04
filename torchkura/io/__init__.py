"""Read and write networks and frequencies."""

from torchkura.io.frequencies import read_frequencies
from torchkura.io.hypergraph import Hypergraph, read_hypergraph
from torchkura.io.lengths import read_lengths
from torchkura.io.native import write_network
from torchkura.io.reader import FORMATS, read_network
from torchkura.io.recording import read_recording

__all__ = [
    "FORMATS",
    "Hypergraph",
    "read_frequencies",
    "read_hypergraph",
    "read_lengths",
    "read_network",
    "read_recording",
    "write_network",
]
