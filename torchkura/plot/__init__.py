"""Figures of plain numbers. Each gives a Matplotlib `Figure`, and changes no global state."""

from torchkura.plot.complex_plane import spectrum
from torchkura.plot.phase_views import phase_locking, phases

__all__ = ["phase_locking", "phases", "spectrum"]
