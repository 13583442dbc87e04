"""The linear stability of the incoherent state, and the effect of finite degrees on it."""

from torchkura.stability.corrected import corrected_critical_coupling
from torchkura.stability.dispersion import dispersion
from torchkura.stability.fluctuations import Diffusion, diffusion
from torchkura.stability.modes import Mode, growth_rate, leading_mode, spectrum

__all__ = [
    "Diffusion",
    "Mode",
    "corrected_critical_coupling",
    "diffusion",
    "dispersion",
    "growth_rate",
    "leading_mode",
    "spectrum",
]
