"""Distributions of the natural frequencies."""

from torchkura.frequencies.distribution import FrequencyDistribution, as_distribution
from torchkura.frequencies.families import Gaussian, Identical, Lorentzian, Parabolic, Uniform

__all__ = [
    "FrequencyDistribution",
    "Gaussian",
    "Identical",
    "Lorentzian",
    "Parabolic",
    "Uniform",
    "as_distribution",
]
