"""The size of the steps, and which of a plan's schemes each run takes."""

from dataclasses import replace

import torch
from torch import Tensor

from torchkura.base.transforms import outside, transforming
from torchkura.dynamics.observe.blocks import BLOCKS
from torchkura.dynamics.plan.rates import detuning_of, rates_of
from torchkura.dynamics.plan.routes import Plan
from torchkura.dynamics.schemes import RK4, SCHEMES, SELF_STEPPING, Scheme
from torchkura.dynamics.schemes.runge_kutta import RungeKutta
from torchkura.dynamics.settings import Settings
from torchkura.linalg.dense_matrix import DenseMatrix
from torchkura.linalg.krylov import TINY
from torchkura.model.delay import ladder_step
from torchkura.model.drive import Drive
from torchkura.model.rates import Rates
from torchkura.model.system import System, largest

FEWEST_STEPS = 2 * BLOCKS
"""In a window whose step is ours to choose."""

# Added to the work of a second-order stage. A handful of nodes has no scatter to outweigh such a
# scheme's error, and takes little time anyway, so it stays with RK4 unless it is very stiff.
_HANDICAP = 1000

_STEPS_BETWEEN_SWITCHES = 8  # at least, for a second-order scheme, which is upset by each

_MOST_HALVINGS = 2  # of a step, at one time
_WORTH_OF_RK4 = 4  # times the work of a second-order scheme, for an error that falls much faster

_TURN_PER_STEP = 0.2  # radians at most, for any node, in the default step of a trajectory
_DELAYED_TURN_PER_STEP = 0.05  # as the kink at the start lowers the order to 2

# An adaptive step covers at most these radians of a known clock, and this share of the time in
# which a function changes. A function of time is read in at least this many steps.
_ADAPTIVE_TURN, _SHARE_OF_PULSE, _FEWEST_ADAPTIVE_STEPS = 2, 0.5, 128
_PATH_LOOKS, _PATH_VALUES = 2**12, 2**24  # at a function of time, and the values that they may give


def choose_schemes(plan: Plan, rates: Rates, settings: Settings) -> Tensor:
    """Give each run's place in `SELF_STEPPING`: the cheapest, each at the step that suits it."""
    schemes = [SCHEMES[name] for name in plan.methods]
    if len(schemes) == 1:
        if settings.dt is not None:
            schemes[0].check_step(rates, settings.dt)
        return torch.full_like(rates.k, SELF_STEPPING.index(schemes[0]), dtype=torch.long)
    never = torch.full_like(rates.k, torch.inf)
    costs = [_cost(x, rates, settings) if x in schemes else never for x in SELF_STEPPING]
    return torch.stack(costs).argmin(0)


def _cost(scheme: Scheme, rates: Rates, settings: Settings) -> Tensor:
    """Give the work for a unit of time. A short window needs short steps, whatever the scheme."""
    dt = scheme.longest_step(rates)
    if settings.transient is not None and settings.duration is not None:
        dt = dt.clamp(max=max(settings.transient, settings.duration) / FEWEST_STEPS)
    work = scheme.stage_work(rates.matrix) + (0 if scheme is RK4 else _HANDICAP)
    is_too_coarse = (_STEPS_BETWEEN_SWITCHES * dt * rates.switching > 1) & (scheme is not RK4)
    return (work * scheme.products_per_time(rates, dt)).masked_fill(is_too_coarse, torch.inf)


def refined(
    plan: Plan, system: System, scheme: Scheme, rates: Rates, finer: Tensor, excess: Tensor
) -> tuple[Tensor, Tensor]:
    """Give a scheme, and how much finer than its own step, for errors `excess` times too large.

    RK4 takes over from a second-order scheme unless that would cost much more than a step of the
    same scheme which is short enough.
    """
    is_smooth = not (system.is_random or system.needs_one_step or system.timing.reads_time)
    order = 4 if scheme is RK4 and is_smooth else 2
    factor = ((2 * excess).log2() / order).ceil().clamp(1, _MOST_HALVINGS).exp2()
    place = torch.full_like(excess, SELF_STEPPING.index(scheme)).long()
    if scheme is RK4 or RK4.name not in plan.methods:
        return place, finer * factor
    step = scheme.longest_step(rates) / finer
    with_rk4 = torch.minimum(RK4.longest_step(rates), step / 2)
    is_affordable = _work(RK4, rates, with_rk4) <= _WORTH_OF_RK4 * _work(
        scheme, rates, step / factor
    )
    place = place.masked_fill(is_affordable, SELF_STEPPING.index(RK4))
    return place, (RK4.longest_step(rates) / with_rk4).where(is_affordable, finer * factor)


def _work(scheme: Scheme, rates: Rates, dt: Tensor) -> Tensor:
    return scheme.stage_work(rates.matrix) * scheme.products_per_time(rates, dt)


def constant_steps(rates: Rates, settings: Settings) -> Tensor:
    """Give the one step that each run takes throughout, where a part needs that."""
    if settings.dt is not None:
        return torch.full_like(rates.k, settings.dt)
    limit = RK4.longest_step(rates)
    for window in filter(None, [settings.duration, settings.max_duration]):
        limit = limit.clamp(max=window / FEWEST_STEPS)
    return ladder_step(limit, rates.delay)


def stage_counts(system: System, scheme: Scheme, rates: Rates, dt: Tensor) -> Tensor:
    """Give each run's stages in a step. Runs that read the time share theirs."""
    counts = scheme.stage_count(rates, dt)
    return counts.max().expand_as(counts) if system.timing.reads_time else counts


def step_of_path(system: System, scheme: Scheme, dt: float | None) -> tuple[float, Tensor]:
    """Check a trajectory's step, or choose one that follows every node. Give its stages too."""
    # The full estimate of the rates would cost more than a short run.
    if dt is not None and _is_surely_safe(system, scheme, dt):
        return dt, torch.full(system.k.shape, len(scheme.stages(0)), device=system.k.device)
    if dt is None:
        _require_a_default_step(system, scheme)
    system = system.plain() if transforming() else system
    with outside():
        rates = rates_of(_watchful(system), probe=dt is None and system.has_functions)
        if dt is not None:
            scheme.check_step(rates, dt)
        else:
            pull = largest(rates.softened(system.bounds.stiffness + rates.slope) + rates.push)
            speed = largest(rates.harmonic) * largest(detuning_of(system)) + system.push + pull
            turn = _DELAYED_TURN_PER_STEP if system.needs_one_step else _TURN_PER_STEP
            dt = turn / (speed + largest(rates.start) + largest(rates.pace))
            dt = min(dt, float(RK4.longest_step(rates).min()))
        return dt, stage_counts(system, scheme, rates, torch.full_like(rates.k, dt))


def longest_adaptive_step(system: System) -> float:
    """Give a step within which the stages of an adaptive method miss no beat and no pulse.

    Its control of the error cannot notice what happens between two stages.
    """
    longest = _ADAPTIVE_TURN / (system.bounds.pace + TINY)
    if not system.timing.may_pulse or not system.span:
        return longest
    with outside():
        quickest = largest(rates_of(_watchful(system)).pace)
    return min(longest, system.span / _FEWEST_ADAPTIVE_STEPS, _SHARE_OF_PULSE / (quickest + TINY))


def _watchful(system: System) -> System:
    """Have a trajectory's functions tried at more times, as nothing checks its step afterwards."""
    affordable = max(_PATH_VALUES // system.omega.numel(), system.looks)
    return replace(system, looks=min(_PATH_LOOKS, affordable))


def _is_surely_safe(system: System, scheme: Scheme, dt: float) -> bool:
    if not isinstance(scheme, RungeKutta) or system.needs_equal_steps:
        return False
    stiff, turning = system.bounds.stiffness, 2 * largest(system.omega) + system.bounds.pace
    if scheme.is_surely_safe(dt, stiff, turning + stiff / 2):
        return True
    if not isinstance(system.matrix, DenseMatrix):
        return False
    # Learned dense weights have both signs, and so pull far less than their sizes add up to.
    stiff -= (1 - system.matrix.cancellation()) * system.parts["coupling"].bounds(system).stiffness
    return scheme.is_surely_safe(dt, stiff, turning + stiff / 2)


def _require_a_default_step(system: System, scheme: Scheme) -> None:
    if scheme is not RK4:
        raise ValueError(f"method {scheme.name!r} needs a step: pass dt")
    if (drive := system.find(Drive)) is not None and drive.functions:
        raise ValueError("fixed steps cannot know how fast a drive function varies: pass dt")
    if transforming() and system.has_functions:
        raise NotImplementedError("under torch.func, functions of your own need a step: pass dt")
