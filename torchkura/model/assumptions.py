"""What the theories and the stability analysis assume, and what happens at the threshold."""

import torch
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.frequencies import FrequencyDistribution, as_distribution
from torchkura.network import Network, matrix_of


def warn_if_signed(net: Network) -> None:
    """Warn that the theory does not cover negative weights."""
    if matrix_of(net).signed:
        warn(
            "negative_weights",
            "the theory assumes non-negative weights, and this network has negative ones",
        )


def warn_if_lagged_and_directed(net: Network, lag: float) -> None:
    """Warn that λ alone need not decide the stability."""
    if lag and net.directed:
        warn(
            "complex_eigenvalue",
            "with a lag or inertia, a complex eigenvalue of a directed network may go unstable "
            "before λ",
        )


def is_regular(g: FrequencyDistribution) -> bool:
    """Tell whether g is symmetric and unimodal, and warn if it is not."""
    regular = as_distribution(g).symmetric and g.unimodal
    if not regular:
        warn(
            "irregular_distribution", f"the theory assumes a symmetric, unimodal g, and {g} is not"
        )
    return regular


def over_eigenvalue(numerator: Tensor, eigenvalue: Tensor, cause: str) -> Tensor:
    """Give the threshold numerator/λ: infinite, with a warning, where λ is not positive."""
    positive = eigenvalue > 0
    if not bool(positive.all()):
        warn("no_onset", f"{cause}, so it has no onset: the critical coupling is infinite")
    return torch.where(positive, numerator / torch.where(positive, eigenvalue, 1), torch.inf)
