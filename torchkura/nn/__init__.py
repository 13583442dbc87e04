"""The Kuramoto model as a layer, and as a function for graphs that change with every call."""

from torchkura.nn.functional import kuramoto
from torchkura.nn.layer import Kuramoto

__all__ = ["Kuramoto", "kuramoto"]
