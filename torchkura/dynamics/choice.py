"""Which scheme each run gets."""

import torch
from torch import Tensor

from torchkura.dynamics.rates import Rates
from torchkura.dynamics.runs import FEWEST_STEPS
from torchkura.dynamics.schemes import RK4, SCHEMES, SELF_STEPPING
from torchkura.dynamics.settings import Settings

# Added to the work of a second-order stage. A handful of nodes has no scatter to outweigh such a
# scheme's error, and takes little time anyway, so it stays with RK4 unless it is very stiff.
_HANDICAP = 1000


def choose_schemes(rates: Rates, settings: Settings) -> Tensor:
    """Give each run's place in `SELF_STEPPING`: the cheapest, each at the step that suits it."""
    if settings.method != "auto" or settings.dt is not None:
        scheme = RK4 if settings.method == "auto" else SCHEMES[settings.method]
        if settings.dt is not None:
            scheme.check_step(rates, settings.dt)
        return torch.full_like(rates.pull, SELF_STEPPING.index(scheme), dtype=torch.long)

    window = settings.duration or settings.max_duration or torch.inf
    costs = []
    for scheme in SELF_STEPPING:
        dt = scheme.longest_step(rates).clamp(max=window / FEWEST_STEPS)
        work = scheme.stage_work(rates.matrix) + (0 if scheme is RK4 else _HANDICAP)
        costs.append(work * scheme.products_per_time(rates, dt))
    return torch.stack(costs).argmin(0)
