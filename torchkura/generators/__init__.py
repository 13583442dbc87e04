"""Degree sequences and networks. They are made on the CPU; `.to(device)` moves them."""

from torchkura.generators.configuration import configuration_model, regular
from torchkura.generators.degrees import power_law_degrees, uniform_degrees
from torchkura.generators.random_graphs import barabasi_albert, erdos_renyi
from torchkura.generators.rings import complete, ring

__all__ = [
    "barabasi_albert",
    "complete",
    "configuration_model",
    "erdos_renyi",
    "power_law_degrees",
    "regular",
    "ring",
    "uniform_degrees",
]
