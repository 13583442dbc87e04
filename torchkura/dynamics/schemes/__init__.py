"""Ways to take a step. Each is its stages as data, its longest step and its cost."""

from torchkura.dynamics.schemes.chebyshev import CHEBYSHEV
from torchkura.dynamics.schemes.frozen_field import FROZEN_FIELD
from torchkura.dynamics.schemes.runge_kutta import LOW_ORDER, RK4
from torchkura.dynamics.schemes.scheme import Scheme

SELF_STEPPING = (RK4, CHEBYSHEV, FROZEN_FIELD)
"""The schemes that can choose their own step. Of two that cost the same, the earlier is taken."""

SCHEMES: dict[str, Scheme] = {scheme.name: scheme for scheme in (*SELF_STEPPING, *LOW_ORDER)}

__all__ = ["CHEBYSHEV", "FROZEN_FIELD", "RK4", "SCHEMES", "SELF_STEPPING", "Scheme"]
