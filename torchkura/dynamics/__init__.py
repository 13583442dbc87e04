"""Integrate the model, and measure its order parameter."""

from torchkura.dynamics.order_parameter import order_parameter
from torchkura.dynamics.simulate import simulate
from torchkura.dynamics.simulation import Simulation
from torchkura.dynamics.trajectory import trajectory

__all__ = ["Simulation", "order_parameter", "simulate", "trajectory"]
