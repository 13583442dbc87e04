"""The leading eigenvalue λ, and what it depends on."""

from torchkura.spectral.eigenpair import Eigenpair, checked_leading, leading_eigenpair
from torchkura.spectral.importance import Importance, importance

__all__ = ["Eigenpair", "Importance", "checked_leading", "importance", "leading_eigenpair"]
