"""How long each run is integrated: a transient, then windows that double until r has settled."""

import torch
from torch import Tensor

from torchkura.dynamics.runs import Runs
from torchkura.dynamics.settings import Settings

FIRST_WINDOW, LAST_WINDOW = 100, 800  # in a run's unit of time
FAR_ABOVE = 3
"""Times the tolerance: an `r_error` beyond this earns a warning."""

_MOST_PRODUCTS = 2**16  # in a window that is longer than LAST_WINDOW units
_MOST_DOUBLINGS = 16
_CHEAP_WORK = 2**29  # edge updates that take a small part of a second
_PRODUCT_WORK = 8192  # the edge updates that even the smallest product takes as long as


def complete(runs: Runs, settings: Settings, active: Tensor) -> None:
    """Take the `active` runs, `(B, 1, C)`, through their transients and their averaging."""
    usual_limit, last_limit = _longest_windows(runs, settings)
    length = torch.minimum(FIRST_WINDOW * runs.rates.unit, usual_limit) * active
    if settings.transient is None:
        runs.discard(length)
    elif settings.transient > 0:
        runs.discard(settings.transient * active.double())

    both_given = settings.transient is not None and settings.duration is not None
    while not both_given and bool(length.any()):
        runs.average(length)
        stationary, error = runs.results["stationary"], runs.results["r_error"]
        if settings.duration is None:
            settled = stationary & (error <= settings.tolerance)
            acceptable = stationary & (error <= FAR_ABOVE * settings.tolerance)
        else:  # these windows only wait for the transient to end
            settled = acceptable = stationary
        limit = torch.where(acceptable, usual_limit, last_limit)
        length = torch.minimum(2 * length, limit) * ~(settled | (length >= limit))

    if settings.duration is not None:
        runs.average(settings.duration * active.double())


def _longest_windows(runs: Runs, settings: Settings) -> tuple[Tensor, Tensor]:
    """Give the usual limit, and the one for a run that would otherwise end with a warning."""
    rates = runs.rates
    if settings.max_duration is not None:
        limit = torch.full_like(rates.unit, settings.max_duration)
        return limit, limit

    # Strong coupling shortens the unit, but not the beats between groups, which the spread sets.
    time_per_product = 1 / runs.scheme.products_per_time(rates, runs.step)
    beats = torch.minimum(LAST_WINDOW / rates.spread, _MOST_PRODUCTS * time_per_product)
    usual = _doubled_within(LAST_WINDOW * rates.unit, beats)

    work = runs.scheme.stage_work(rates.matrix) + _PRODUCT_WORK
    return usual, _doubled_within(usual, _CHEAP_WORK / work * time_per_product)


def _doubled_within(length: Tensor, limit: Tensor) -> Tensor:
    """Double a length for as long as it stays within a limit."""
    return length * (limit / length).log2().floor().clamp(0, _MOST_DOUBLINGS).exp2()
