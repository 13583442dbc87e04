"""The times at which a caller wants a solution."""

import numpy as np

from torchkura.base.arguments import Array, as_real, needs_gradient
from torchkura.base.transforms import is_mapped, outside, stand_in, varies

MAX_STEPS = 2**31


def require_steps(count: float, advice: str = "check k, dt and the times") -> None:
    """Refuse a run that could never end."""
    if not count <= MAX_STEPS:
        raise ValueError(f"a run would take {count:.1e} steps; {advice}")


def as_times(t: Array) -> np.ndarray:
    """Convert and check the caller's times."""
    t = as_real("t", t)
    if needs_gradient(t) or varies(t):
        raise ValueError("there is no gradient with respect to t; pass t.detach()")
    if is_mapped(t):
        raise NotImplementedError("vmap cannot give each sample its own times")
    with outside():
        times = stand_in(t).cpu().double().numpy()
    if times.ndim != 1 or not len(times) or (np.diff(times) <= 0).any():
        raise ValueError(
            f"t must be a 1-D sequence of increasing times, got {times.tolist()!r:.60}"
        )
    return times
