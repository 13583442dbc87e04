"""How a model is to be run: checked once, and then passed along whole."""

from dataclasses import dataclass

from torchkura.base.arguments import as_choice, as_float
from torchkura.base.choices import BACKENDS, METHODS, TOLERANCE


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

    def __post_init__(self) -> None:
        for name in ("transient", "duration", "dt", "tolerance", "max_duration"):
            value, sign = getattr(self, name), "non-negative" if name == "transient" else "positive"
            if value is not None or name == "tolerance":
                object.__setattr__(self, name, as_float(name, value, sign=sign))
        as_choice("method", self.method, METHODS)
        as_choice("backend", self.backend, BACKENDS)
