"""All the public names, which take seconds to load, since they need torch."""

import torchkura.ensemble as ensemble
import torchkura.generators as generators
import torchkura.nn as nn
import torchkura.plot as plot
import torchkura.signals as signals
import torchkura.stability as stability
import torchkura.theory as theory
from torchkura.base.errors import ConvergenceError, ReadWarning, ValidityWarning
from torchkura.base.version import VERSION as __version__
from torchkura.brain.fit import fit
from torchkura.brain.fit_result import Fit, Fits
from torchkura.brain.scan import scan
from torchkura.brain.scan_result import Scan
from torchkura.dynamics import Simulation, order_parameter, simulate, trajectory
from torchkura.frequencies import (
    FrequencyDistribution,
    Gaussian,
    Identical,
    Lorentzian,
    Parabolic,
    Uniform,
)
from torchkura.inference.infer import infer
from torchkura.inference.result import Inference
from torchkura.io import (
    Hypergraph,
    read_frequencies,
    read_hypergraph,
    read_lengths,
    read_network,
    read_recording,
    write_network,
)
from torchkura.locking import locking_coupling
from torchkura.model.coupling import PulseCoupling
from torchkura.model.dynamics import Dynamics
from torchkura.model.forcing import Forcing, NodeTerm
from torchkura.model.harmonics import Harmonics
from torchkura.model.multiplex import Edges
from torchkura.model.plasticity import Plasticity
from torchkura.model.read_switching import read_switching
from torchkura.model.switching import Switching
from torchkura.model.triads import Triads
from torchkura.network import Network
from torchkura.network.swing import Swing, swing_equation
from torchkura.spectral import Eigenpair, Importance, importance, leading_eigenpair
from torchkura.stability.threshold import critical_coupling
from torchkura.workflows.diagnose import Diagnosis, diagnose
from torchkura.workflows.onset import onset
from torchkura.workflows.onset_result import Onset

__all__ = [
    "ConvergenceError",
    "Diagnosis",
    "Dynamics",
    "Edges",
    "Eigenpair",
    "Fit",
    "Fits",
    "Forcing",
    "FrequencyDistribution",
    "Gaussian",
    "Harmonics",
    "Hypergraph",
    "Identical",
    "Importance",
    "Inference",
    "Lorentzian",
    "Network",
    "NodeTerm",
    "Onset",
    "Parabolic",
    "Plasticity",
    "PulseCoupling",
    "ReadWarning",
    "Scan",
    "Simulation",
    "Swing",
    "Switching",
    "Triads",
    "Uniform",
    "ValidityWarning",
    "__version__",
    "critical_coupling",
    "diagnose",
    "ensemble",
    "fit",
    "generators",
    "importance",
    "infer",
    "leading_eigenpair",
    "locking_coupling",
    "nn",
    "onset",
    "order_parameter",
    "plot",
    "read_frequencies",
    "read_hypergraph",
    "read_lengths",
    "read_network",
    "read_recording",
    "read_switching",
    "scan",
    "signals",
    "simulate",
    "stability",
    "swing_equation",
    "theory",
    "trajectory",
    "write_network",
]
