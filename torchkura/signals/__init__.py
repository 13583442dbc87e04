"""The signal that a scanner would see, and the measures that are taken of a recording.

A signal has time along its first axis and the regions along its last: `(T, ..., N)`. Times are in
seconds.
"""

from torchkura.signals.bold import bold
from torchkura.signals.correlations import connectivity, dynamic_connectivity, ks_distance
from torchkura.signals.hemodynamics import balloon
from torchkura.signals.rhythms import peak_frequencies, phases

__all__ = [
    "balloon",
    "bold",
    "connectivity",
    "dynamic_connectivity",
    "ks_distance",
    "peak_frequencies",
    "phases",
]
