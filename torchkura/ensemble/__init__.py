"""Statistics over many realizations: resumable, and on a cluster."""

from torchkura.ensemble.estimator import observed_threshold
from torchkura.ensemble.finite_size import Scaling, scaling
from torchkura.ensemble.models import Model
from torchkura.ensemble.results import Ensemble, Statistics, load
from torchkura.ensemble.runner import run

__all__ = [
    "Ensemble",
    "Model",
    "Scaling",
    "Statistics",
    "load",
    "observed_threshold",
    "run",
    "scaling",
]
