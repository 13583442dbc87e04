"""Each run measures the error of its own step, by taking part of its way again in half steps.

The limits on a step are set before a run, from rates that cannot foresee how sensitive its motion
is. So there are two checks afterwards, and neither changes the run that it checks.

- The last window is repeated from its start, an eighth of it at first. That goes on, doubling,
  until the two agree or the window ends. It shows a bias in the state that was averaged. Of an
  extended window, only the second half is checked in this way.
- A run from the caller's own phases is repeated from those, where a wrong step could have sent it
  to another state. That ends early once it has come to rest at the same r.

Two runs of a large, disordered network differ by their scatter at any step, and a difference counts
only as far as that cannot explain it. Noise can also make a rare hop between states in one run and
not in the other, which no scatter within a window foretells. So before the step of a noisy run is
blamed, the whole run is repeated with other noise, in whole steps and in half steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchkura.dynamics.observe.averages import METASTABILITY, WindowSeries
from torchkura.dynamics.observe.blocks import BLOCKS
from torchkura.dynamics.solve.doubts import FAR_ABOVE
from torchkura.dynamics.solve.runs import Runs
from torchkura.linalg.krylov import TINY
from torchkura.model.rates import Rates

_FIRST_BLOCKS = BLOCKS // 8
_TRANSIENT_PARTS = (1 / 8, 1 / 8, 1 / 4, 1 / 2)
_RICHARDSON = 4 / 3  # halving the step takes away three quarters of a second-order error
_SIGMAS = 3  # a difference of this many standard errors counts by half
_NOISY_REPEATS = 4  # in each size of step. After n of them, a difference needs n standard errors
_LITTLE_WORK = 2e7  # edge updates. A run that took fewer can afford to look into any difference
_DISORDER = 0.2  # the spread of ω, over the pull, below which it no longer damps the motion of Z


class StepVerdict(NamedTuple):
    """For each run, `(B, 1, C)`."""

    error: Tensor
    """The step's effect on r."""
    excess: Tensor
    """The largest effect on r, the metastability or a group's r, over what is allowed for that."""


def check_step(runs: Runs, tolerance: float, active: Tensor, is_given: bool) -> StepVerdict:
    """Judge the `active` runs, once complete. `is_given` says that their start is the caller's."""
    series, is_sensitive = runs.last.series, _is_weakly_damped(runs)
    allowed = series.error.clamp(min=tolerance) * (FAR_ABOVE if runs.engine.is_brief else 1)
    is_steady = runs.last.results["metastability"] <= tolerance
    is_repeated = active & (is_sensitive | (is_steady & (runs.rates.noise == 0))) & is_given

    error = _error_in_window(runs, allowed, active & ~(is_repeated & is_sensitive), is_sensitive)
    if bool(is_repeated.any()):
        error = torch.maximum(error, _error_from_start(runs, tolerance, is_repeated, is_steady))
    is_suspected = (error > allowed).any(1, keepdim=True) & (runs.rates.noise > 0)
    if bool(is_suspected.any()):
        error = _error_beyond_chance(runs, allowed, is_suspected).where(is_suspected, error)
    return StepVerdict(error[:, :1], (error / allowed).amax(1, keepdim=True))


def _is_weakly_damped(runs: Runs) -> Tensor:
    """Tell where a small error may build up for as long as a run lasts, as it does in a chimera.

    The paper's equation on an undirected network only ever lowers an energy, even with noise. And
    where the frequencies spread widely, they damp any motion of the mean field.
    """
    rates: Rates = runs.rates
    return ~rates.descends & (rates.spread < _DISORDER * (rates.pull + rates.typical_slope))


def _error_in_window(runs: Runs, allowed: Tensor, going: Tensor, is_sensitive: Tensor) -> Tensor:
    """Give the error of each average, `(B, A, C)`, from a repeat of the last window."""
    series, error = runs.last.series, torch.zeros_like(allowed)
    if not bool(going.any()):
        return error
    matrix = runs.rates.matrix
    is_small = runs.products * (matrix.entry_counts() + matrix.n) < _LITTLE_WORK
    repeat, done, count = runs.stretch_in_half_steps(going), 0, _FIRST_BLOCKS
    while done < BLOCKS and bool(going.any()):
        means = repeat(done, count, going)
        gaps = series.linear(means[:count]) - series.means[:count]
        gaps = gaps.where(going, 0).nan_to_num()
        scatter = _apart(series, gaps) * series.error * (2 * BLOCKS / count) ** 0.5
        own = _discounted(gaps.mean(0), scatter)
        error = own.where(going, error)

        # A weakly damped run must agree in every block, closely enough to last for the window.
        worst = gaps.abs().amax(0) * (BLOCKS / count)
        suspected = worst.where(is_sensitive, gaps.mean(0).abs().maximum(own).where(is_small, own))
        going = going & (suspected > allowed).any(1, keepdim=True)
        done, count = count, 2 * count
    return error


def _apart(series: WindowSeries, gaps: Tensor) -> Tensor:
    """Give 1 if two runs scatter independently from block to block, and 0 if they move in step."""
    return (gaps.std(0) / (2**0.5 * series.means.std(0)).clamp(min=TINY)).clamp(max=1)


def _error_from_start(runs: Runs, tolerance: float, going: Tensor, is_steady: Tensor) -> Tensor:
    """Give the error of each average, from a repeat of the whole run."""
    series, repeat = runs.last.series, runs.from_start(finer=2)
    transient, error = runs.last.stretch.opens, torch.zeros_like(series.error)
    for part in _TRANSIENT_PARTS:
        if not bool((length := part * transient * going).any()):
            break
        repeat.average(length)
        gap = (repeat.last.series.value - series.value).abs().nan_to_num()
        is_at_rest = repeat.last.series.value[:, METASTABILITY, None] <= tolerance
        has_arrived = (length > 0) & is_steady & is_at_rest & (gap <= tolerance / 2).all(1, True)
        going = going & ~has_arrived
    if bool(going.any()):
        repeat.average(runs.last.stretch.length * going)
        gap, scatter = (
            repeat.last.series.value - series.value,
            repeat.last.series.error.hypot(series.error),
        )
        scatter = scatter * _apart(series, repeat.last.series.means - series.means)
        error = _discounted(gap.nan_to_num(), scatter).where(going, 0)
    runs.products += repeat.products
    return error


def _error_beyond_chance(runs: Runs, allowed: Tensor, going: Tensor) -> Tensor:
    """Give the error of each average from repeats of noisy runs, or at most what is allowed.

    The repeats go on only while the two sizes of step differ by more than the runs of each do.
    """
    transient, length = runs.last.stretch
    whole, error = [runs.last.series.value], torch.zeros_like(allowed)
    halved: list[Tensor] = []
    for count in range(1, _NOISY_REPEATS + 1):
        for finer, values in ((1, whole), (2, halved)):
            repeat = runs.from_start(finer, noise=2 * count + finer)
            if bool((transient * going).any()):
                repeat.discard(transient * going)
            repeat.average(length * going)
            values.append(repeat.last.series.value)
            runs.products += repeat.products
        samples = torch.stack(whole), torch.stack(halved)
        variance = sum((x - x.mean(0)).square().sum(0) for x in samples) / (2 * count - 1)
        scatter = (variance * (1 / len(whole) + 1 / len(halved))) ** 0.5
        gap = (samples[1].mean(0) - samples[0].mean(0)).abs().nan_to_num()
        own = (_RICHARDSON * gap).where(
            gap > count * scatter, _discounted(gap, scatter).minimum(allowed)
        )
        error = own.where(going, error)
        if not bool((going := going & (own > allowed).any(1, keepdim=True)).any()):
            break
    return error


def _discounted(gap: Tensor, scatter: Tensor) -> Tensor:
    """Turn the difference that half steps make into the error of whole ones."""
    share = gap**2 / (gap**2 + (_SIGMAS * scatter) ** 2).clamp(min=TINY)
    return (_RICHARDSON * gap.abs() * share).nan_to_num()
