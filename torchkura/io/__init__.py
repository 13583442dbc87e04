"""Read and write networks and frequencies."""

from torchkura.io.frequencies import read_frequencies
from torchkura.io.lengths import read_lengths
from torchkura.io.native import write_network
from torchkura.io.reader import FORMATS, read_network

__all__ = ["FORMATS", "read_frequencies", "read_lengths", "read_network", "write_network"]
