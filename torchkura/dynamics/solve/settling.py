"""How long each run is integrated: a transient, then windows that double until all has settled."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.base.times import require_steps
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.solve.doubts import FAR_ABOVE
from torchkura.dynamics.solve.runs import Runs

FIRST_WINDOW, LAST_WINDOW = 100, 800  # in a run's unit of time

# Strong coupling shortens the unit, but not the beats between groups, which the spread of ω sets.
# So the first and the last window also last this many times 1/spread, within so many products.
_FIRST_SPREADS, _FIRST_PRODUCTS = 10, 2**12
_LAST_SPREADS, _LAST_PRODUCTS = 800, 2**16

_LOCKED_SLIP = 2.0  # radians in a window, between any two nodes

_CHEAP_WORK = 2**30  # edge updates that take about a second
_PRODUCT_WORK = 8192  # the edge updates that even the smallest product takes as long as
_MOST_DOUBLINGS = 16
_ROUNDING = 1e-6


class _Windows(NamedTuple):
    """Lengths for each run."""

    first: Tensor
    last: Tensor
    last_resort: Tensor
    """The limit for a run that would otherwise end with a warning."""
    last_cheap: Tensor
    """The limit for a first look."""


def complete(runs: Runs, settings: Settings, active: Tensor) -> None:
    """Take the `active` runs, `(B, 1, C)`, through their transients and their averaging."""
    if settings.duration is not None:  # before any time goes into the transient
        require_steps(settings.duration / float(runs.step.min()))
    windows = _windows(runs, settings)
    length = windows.first * active
    both_given = settings.span is not None
    wait = torch.zeros_like(length) if both_given else _until_last_switch(runs)
    if settings.transient is None:
        runs.discard((wait + length) * active)
    elif settings.transient > 0 or bool(wait.any()):
        runs.discard(wait.clamp(min=settings.transient) * active)

    is_due, extends = active, torch.zeros_like(active)
    may_add_for_pairs = active & (settings.duration is None and settings.max_duration is None)
    usual_step = (1 + _ROUNDING) * runs.step / runs.finer
    while not both_given and bool(length.any()):
        runs.average(length * is_due, extends if settings.duration is None else None)
        results, is_locked = runs.last.results, _is_locked(runs)

        # The first half of an extended window may prove to have been a transient after all, and a
        # run that seemed locked may slip in steps that are too long for that.
        is_spoilt = (extends & results["has_trend"]) | ((results["dt"] > usual_step) & ~is_locked)
        longer = _next_length(runs, settings, windows, length, is_spoilt)
        if "has_noisy_pairs" in results:  # r has settled, and one more doubling serves the pairs
            is_added = is_due & (longer == 0) & may_add_for_pairs
            is_added &= results["has_noisy_pairs"] & results["may_be_extended"]
            longer, may_add_for_pairs = (
                longer.where(~is_added, 2 * length),
                may_add_for_pairs & ~is_added,
            )
        may_extend = results["may_be_extended"] & ~is_spoilt & (longer == 2 * length)
        extends, length = may_extend.where(is_due, extends), longer.where(is_due, length)
        runs.set_step(is_due & (length > 0), is_locked)
        is_due = _farthest_from_last(length, windows.last)

    if settings.duration is not None:
        runs.set_step(active, is_locked=torch.zeros_like(active))
        runs.average(settings.duration * active.double())


def _until_last_switch(runs: Runs) -> Tensor:
    """Give the time before which no run can settle, as its network is still to change for good."""
    switches, now = runs.system.switches, runs.system.start + runs.elapsed
    if switches is None or switches.timetable.period is not None:
        return torch.zeros_like(now)
    if len(times := switches.timetable.times) > 1:
        warn(
            "after_the_switches",
            f"the switches end at the time {times[-1]:g}, so the averages are those of the last "
            "network alone; give the Switching a period, or give both transient and duration",
        )
    return (times[-1] - now).clamp(min=0)


def _next_length(
    runs: Runs, settings: Settings, windows: _Windows, length: Tensor, is_spoilt: Tensor
) -> Tensor:
    """Give the length of each run's next window, or 0 if its last one will do."""
    results = runs.last.results
    stationary = results["stationary"]
    if settings.duration is None:
        of_r = results["r_error"].maximum(results["r_unweighted_error"]) / settings.tolerance
        doubt = torch.maximum(of_r, results["doubts"].amax(1, keepdim=True))
        settled, acceptable = stationary & (doubt <= 1), stationary & (doubt <= FAR_ABOVE)
    else:  # these windows only wait for the transient to end
        settled = acceptable = stationary
    limit = torch.where(acceptable, windows.last, windows.last_resort)
    if runs.engine.is_brief:  # but a run that is drifting gets a second window at any cost
        limit = limit.minimum(windows.last_cheap.maximum(2 * windows.first * ~stationary))
    longer = torch.minimum(2 * length, limit) * ~(settled | (length >= limit))
    longer = longer.maximum(length * is_spoilt)  # even at its limit, no run ends on such a window
    return longer * ~runs.is_as_expected()


def _is_locked(runs: Runs) -> Tensor:
    """Tell where no node has slipped in the last window, and nothing could set one swinging."""
    results = runs.last.results
    lowest, highest = results["node_frequency"].aminmax(dim=1, keepdim=True)
    return runs.rates.is_undisturbed & ((highest - lowest) * results["duration"] < _LOCKED_SLIP)


def _farthest_from_last(length: Tensor, last: Tensor) -> Tensor:
    """Tell which runs go next. The others wait, so that the longest windows are taken together."""
    doublings = (last / length).log2().round().clamp(min=0).where(length > 0, -1)
    return (doublings == doublings.max()) & (length > 0)


def _unit(runs: Runs) -> Tensor:
    """Give each run's unit of time, rounded where that lets neighbouring couplings end together.

    Under strong coupling the unit shrinks as k grows, while a step that the beats limit does not.
    Runs that are stepped side by side would then wait for the one with the longest window.
    """
    rates = runs.rates
    share = rates.unit * rates.spread
    is_set_by_pull = (share > 0) & (share < 1 - _ROUNDING) & (rates.slowest == 0)
    is_set_by_beats = runs.step * rates.beating > (1 - _ROUNDING) * runs.scheme.turn
    rounded = (share.log2().floor() + 0.5).exp2() / rates.spread
    return rounded.where(is_set_by_pull & is_set_by_beats, rates.unit)


def _windows(runs: Runs, settings: Settings) -> _Windows:
    rates, unit = runs.rates, _unit(runs)
    time_per_product = 1 / runs.scheme.products_per_time(rates, runs.step)

    def at_least(units: float, spreads: float, products: float) -> Tensor:
        for_beats = torch.minimum(spreads / rates.spread, products * time_per_product)
        return _doubled_within(units * unit, for_beats)

    first = at_least(FIRST_WINDOW, _FIRST_SPREADS, _FIRST_PRODUCTS)
    if settings.max_duration is not None:
        limit = torch.full_like(first, settings.max_duration)
        return _Windows(torch.minimum(first, limit), limit, limit, limit)
    last = at_least(LAST_WINDOW, _LAST_SPREADS, _LAST_PRODUCTS)
    cheap_products = _CHEAP_WORK / (runs.scheme.stage_work(rates.matrix) + _PRODUCT_WORK)
    cheap = cheap_products * time_per_product
    return _Windows(
        first, last, _doubled_within(last, cheap), _doubled_within(first, cheap).minimum(last)
    )


def _doubled_within(length: Tensor, limit: Tensor) -> Tensor:
    """Double a length for as long as it stays within a limit."""
    return length * (limit / length).log2().floor().clamp(0, _MOST_DOUBLINGS).exp2()
