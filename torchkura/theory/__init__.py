"""The paper's four theories of the order parameter, from the most detailed to the coarsest."""

from torchkura.theory.frequency_distribution import frequency_distribution
from torchkura.theory.mean_field import mean_field, mean_field_critical_coupling
from torchkura.theory.perturbation import perturbation
from torchkura.theory.prediction import Prediction
from torchkura.theory.time_averaged import time_averaged

__all__ = [
    "Prediction",
    "frequency_distribution",
    "mean_field",
    "mean_field_critical_coupling",
    "perturbation",
    "time_averaged",
]
