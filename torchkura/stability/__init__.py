"""The linear stability of the incoherent state, with finite degrees too, and of any motion."""

from torchkura.stability.basins.basin import basin
from torchkura.stability.basins.result import Basin
from torchkura.stability.corrected import corrected_critical_coupling
from torchkura.stability.dispersion import dispersion
from torchkura.stability.exponents import Lyapunov, lyapunov
from torchkura.stability.fluctuations import Diffusion, diffusion
from torchkura.stability.modes import Mode, growth_rate, leading_mode, spectrum
from torchkura.stability.trips.result import LineTrips
from torchkura.stability.trips.trips import line_trips

__all__ = [
    "Basin",
    "Diffusion",
    "LineTrips",
    "Lyapunov",
    "Mode",
    "basin",
    "corrected_critical_coupling",
    "diffusion",
    "dispersion",
    "growth_rate",
    "leading_mode",
    "line_trips",
    "lyapunov",
    "spectrum",
]
