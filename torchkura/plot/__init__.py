"""Figures of plain numbers. Each gives a Matplotlib `Figure`, and changes no global state."""

from torchkura.plot.complex_plane import spectrum

__all__ = ["spectrum"]
