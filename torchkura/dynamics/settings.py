"""How a model is to be run: checked once, and then passed along whole."""

import math
from dataclasses import dataclass
from typing import Literal

from torchkura.base.arguments import as_choice, as_float
from torchkura.base.choices import BACKENDS, METHODS, TOLERANCE


@dataclass(frozen=True)
class Request:
    """What the planner is asked for: a path, averages over time, or tangent vectors too."""

    purpose: Literal["path", "averages", "tangents"]
    method: str | None = None
    dt: float | None = None
    backend: str = "auto"
    adjoint: bool = False
    atol: float | None = None

    def __post_init__(self) -> None:
        if self.dt is not None and not (isinstance(self.dt, float) and 0 < self.dt < math.inf):
            object.__setattr__(self, "dt", as_float("dt", self.dt, sign="positive"))


@dataclass(frozen=True)
class Settings:
    """The keywords of `simulate` that are not part of the equation. None is chosen for each run."""

    transient: float | None = None
    duration: float | None = None
    dt: float | None = None
    tolerance: float = TOLERANCE
    max_duration: float | None = None
    continuation: bool = False
    method: str = "auto"
    backend: str = "auto"

    @property
    def span(self) -> float | None:
        """The whole time of a run, if the caller has fixed it."""
        if self.transient is None or self.duration is None:
            return None
        return self.transient + self.duration

    def __post_init__(self) -> None:
        for name in ("transient", "duration", "dt", "tolerance", "max_duration"):
            value, sign = getattr(self, name), "non-negative" if name == "transient" else "positive"
            if value is not None or name == "tolerance":
                object.__setattr__(self, name, as_float(name, value, sign=sign))
        as_choice("method", self.method, METHODS)
        as_choice("backend", self.backend, BACKENDS)
