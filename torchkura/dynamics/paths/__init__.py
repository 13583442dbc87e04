"""Phases at chosen times, with gradients: what `trajectory` and the layer have in common."""

from torchkura.dynamics.paths.course import Course, Solver, as_times
from torchkura.dynamics.paths.drive import Drive, Input
from torchkura.dynamics.paths.evolve import evolve

__all__ = ["Course", "Drive", "Input", "Solver", "as_times", "evolve"]
