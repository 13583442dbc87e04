"""The paper's four theories of the order parameter, and some that go past them."""

from torchkura.theory.clusters import Clusters, clusters
from torchkura.theory.frequency_distribution import frequency_distribution
from torchkura.theory.hysteresis import Hysteresis, hysteresis
from torchkura.theory.mean_field import mean_field, mean_field_critical_coupling
from torchkura.theory.ott_antonsen import ott_antonsen
from torchkura.theory.perturbation import perturbation
from torchkura.theory.phase_resolved import PhaseResolved, phase_resolved
from torchkura.theory.prediction import Prediction
from torchkura.theory.sparse_threshold import sparse_critical_coupling
from torchkura.theory.time_averaged import time_averaged

__all__ = [
    "Clusters",
    "Hysteresis",
    "PhaseResolved",
    "Prediction",
    "clusters",
    "frequency_distribution",
    "hysteresis",
    "mean_field",
    "mean_field_critical_coupling",
    "ott_antonsen",
    "perturbation",
    "phase_resolved",
    "sparse_critical_coupling",
    "time_averaged",
]
