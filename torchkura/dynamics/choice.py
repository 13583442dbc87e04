"""Which scheme each run gets and, if it has delays, which step."""

import torch
from torch import Tensor

from torchkura.dynamics.flow import Flow
from torchkura.dynamics.history import ladder_step
from torchkura.dynamics.rates import Rates
from torchkura.dynamics.runs import FEWEST_STEPS, Runs
from torchkura.dynamics.schemes import RK4, SCHEMES, SELF_STEPPING, Scheme
from torchkura.dynamics.settings import Settings

# Added to the work of a second-order stage. A handful of nodes has no scatter to outweigh such a
# scheme's error, and takes little time anyway, so it stays with RK4 unless it is very stiff.
_HANDICAP = 1000

_MOST_HALVINGS = 2  # of a step, at one time
_WORTH_OF_RK4 = 4  # times the work of a second-order scheme, for an error that falls much faster


def choose_schemes(flow: Flow, rates: Rates, settings: Settings) -> Tensor:
    """Give each run's place in `SELF_STEPPING`: the cheapest, each at the step that suits it."""
    if settings.method != "auto" or settings.dt is not None or flow.needs_rk4:
        scheme = RK4 if settings.method == "auto" else SCHEMES[settings.method]
        scheme.require_covers(flow.needs_rk4)
        if settings.dt is not None:
            scheme.check_step(rates, settings.dt)
        return torch.full_like(rates.pull, SELF_STEPPING.index(scheme), dtype=torch.long)

    return torch.stack([_cost(scheme, rates, settings) for scheme in SELF_STEPPING]).argmin(0)


def refined(runs: Runs, excess: Tensor) -> tuple[Tensor, Tensor]:
    """Give a scheme, and how much finer than its own step, for errors `excess` times too large.

    RK4 takes over from a second-order scheme unless that would cost much more than a step of the
    same scheme which is short enough.
    """
    scheme, rates = runs.scheme, runs.rates
    order = 4 if scheme is RK4 and runs.flow.noise is None and runs.flow.step is None else 2
    factor = ((2 * excess).log2() / order).ceil().clamp(1, _MOST_HALVINGS).exp2()
    place, finer = torch.full_like(excess, SELF_STEPPING.index(scheme)).long(), runs.finer * factor
    if scheme is RK4 or runs.settings.method != "auto":
        return place, finer
    own, with_rk4 = (
        runs.step / finer,
        torch.minimum(RK4.longest_step(rates), runs.step / runs.finer / 2),
    )
    is_affordable = _work(RK4, rates, with_rk4) <= _WORTH_OF_RK4 * _work(scheme, rates, own)
    place = place.masked_fill(is_affordable, SELF_STEPPING.index(RK4))
    return place, (RK4.longest_step(rates) / with_rk4).where(is_affordable, finer)


def _work(scheme: Scheme, rates: Rates, dt: Tensor) -> Tensor:
    return scheme.stage_work(rates.matrix) * scheme.products_per_time(rates, dt)


def constant_steps(rates: Rates, settings: Settings) -> Tensor:
    """Give the one step that each run with delays takes throughout."""
    if settings.dt is not None:
        return torch.full_like(rates.k, settings.dt)
    limit = RK4.longest_step(rates)
    for window in filter(None, [settings.duration, settings.max_duration]):
        limit = limit.clamp(max=window / FEWEST_STEPS)
    return ladder_step(limit, rates.delay)


def _cost(scheme: Scheme, rates: Rates, settings: Settings) -> Tensor:
    """Give the work for a unit of time. A short window needs short steps, whatever the scheme."""
    dt = scheme.longest_step(rates)
    if settings.transient is not None and settings.duration is not None:
        dt = dt.clamp(max=max(settings.transient, settings.duration) / FEWEST_STEPS)
    work = scheme.stage_work(rates.matrix) + (0 if scheme is RK4 else _HANDICAP)
    return work * scheme.products_per_time(rates, dt)
