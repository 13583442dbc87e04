"""Check a function of the caller's, and measure how fast it acts by trying it."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import plain
from torchkura.base.devices import upload
from torchkura.base.transforms import stand_in
from torchkura.linalg.krylov import TINY, dot
from torchkura.model.part import (
    Stage,
    Term,
    Times,
)
from torchkura.model.rates import Rates
from torchkura.model.system import System
from torchkura.network import shares

Reader: TypeAlias = Callable[[System, Tensor], Tensor]
"""Gives values `(S, B, N, C)` for a system's runs, at their own times since the start."""

NUDGE = 0.05
"""The radians over which a slope is taken. A jump then counts as steep, and not as infinite."""

_PERIODIC = 2e-3  # of a function's size: more than float32 can lose by a few whole turns

_EARLIEST, LATEST = 0.1, 6400  # looks at a part, in a run's unit of time, if the span is not known
_VALUES = 2**20  # that are read together
_DOUBLINGS = 26  # of a short interval, up to the whole span
_NOTICEABLE = 0.25  # of its whole swing: the change whose time is a part's time scale
_ROUNDING = 1e-4  # of its size: a part that swings by less is constant
_SLOWEST = 64  # times the unit: the most that a slow part may lengthen the windows
_STATES = 8  # of the phases, in which a part is tried
_HIGHEST_HARMONIC = 32

_FUNCTION_GAVE_NAN = (
    ": a function in terms= or coupling= returned NaN or an infinite value, at some time or for "
    "some phases"
)


def called(name: str, function: Callable[..., Any], *arguments: Tensor, **options: Any) -> Tensor:
    """Give a function's real tensor. If it raises, the error also tells what it was given."""
    try:
        value = function(*arguments, **options)
    except Exception as error:
        given = ", ".join(str(tuple(x.shape)) for x in arguments)
        error.add_note(
            f"{name} was called with tensors of the shapes {given}, in {arguments[-1].dtype} on "
            f"{arguments[-1].device}. The dynamics take their dtype from omega."
        )
        raise
    if not isinstance(value, Tensor) or value.is_complex():
        kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"{name} must return a real tensor, got {kind}")
    return value


def require_periodic(name: str, of: str, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Refuse a function that is not finite, or that notices whole turns. Give its value at `x`."""
    turns = math.tau * drawn(x, lambda rng, shape: rng.choice([-2, -1, 1, 2, 3], shape))

    def compared(x: Tensor) -> tuple[Tensor, Tensor]:
        value = function(x)
        change = stand_in(function(x + turns) - value).abs()
        if not math.isfinite(plain(change.sum())):
            raise ValueError(f"{name} returned NaN or an infinite value")
        return value, change > _PERIODIC * stand_in(value).abs().max() + 1e-20

    value, differs = compared(x)
    # Rounding may carry a phase across a jump of the function, but not twice in the same place.
    if bool(differs.any()) and bool((differs & compared(x + 0.7)[1]).any()):
        if not torch.allclose(stand_in(value), stand_in(function(x)), _PERIODIC, 1e-6):
            raise ValueError(
                f"{name} returns different values for the same arguments, which no step could "
                "follow; use noise= for random kicks, and turn any dropout off"
            )
        raise ValueError(
            f"{name} is not periodic: it changes when whole turns of 2π are added to {of}. Phases "
            "are known only up to such turns, so use their sines and cosines"
        )
    return value


def require_finite_outcome(theta: Tensor, explanation: str = _FUNCTION_GAVE_NAN) -> None:
    """Refuse phases that a function has spoiled. The explanation ends the error's sentence."""
    if not math.isfinite(plain(stand_in(theta).sum())):
        raise ValueError(f"the phases became NaN during the run{explanation}")


def drawn(like: Tensor, draw: Callable[..., np.ndarray], seed: int = 0) -> Tensor:
    """Give the same random numbers on every device. The runs of `(B, N, C)` share theirs."""
    shape = (like.shape[1], 1) if like.ndim == 3 else like.shape
    values = draw(np.random.default_rng(seed), shape)
    return upload(values, like.device, like.dtype).expand(like.shape)


def random_phases(like: Tensor, seed: int = 0) -> Tensor:
    """Give phases without any order."""
    return drawn(like, lambda rng, shape: rng.uniform(-math.pi, math.pi, shape), seed).contiguous()


def with_time_scales(
    rates: Rates, name: str, system: System, read: Reader
) -> tuple[Rates, Tensor, Tensor]:
    """Add how fast something changes with time. Also give its largest size, and when it has that.

    Steps must follow it as the turning frame sees it. Windows must outlast it as it is in itself.
    """
    latest = LATEST * rates.unit if system.span is None else 0 * rates.unit + system.span
    shares = upload(_spread_out(system.looks), latest.device)[:, None, None, None]
    earliest = torch.minimum(_EARLIEST * rates.unit, latest / system.looks)
    times = torch.cat([latest * shares[::2], earliest * (latest / earliest) ** shares[1::2]])

    size, peak, time_scale = _in_time(name, system, read, times, latest)
    rates = replace(rates, pace=rates.pace.maximum(1 / time_scale))
    if system.span is None:
        still = replace(system, centre=torch.zeros_like(system.centre))
        time_scale = _in_time(name, still, read, times[::2], latest)[2]
        slow = torch.minimum(time_scale.nan_to_num(posinf=0), _SLOWEST * rates.unit)
        rates = replace(rates, slowest=torch.maximum(rates.slowest, slow))
    return rates, size, peak


def _in_time(
    name: str, system: System, read: Reader, times: Tensor, latest: Tensor
) -> tuple[Tensor, ...]:
    """Give the largest size, when that comes, and the time in which there is a clear change."""

    def value_at(now: Tensor) -> Tensor:
        return read(system, now[None])[0]

    first, sizes, swings = value_at(times[0]), [], []
    for some in times.split(max(_VALUES // system.omega.numel(), 1)):
        values = read(system, some)
        sizes.append(_largest(values))
        swings.append(_largest(values - first))
    size, largest = torch.cat(sizes).max(0)
    swing, farthest = torch.cat(swings).max(0)
    if not bool(size.isfinite().all()):
        raise ValueError(f"{name} must be finite, and gave NaN or an infinite value")
    peak, time_scale = times.gather(0, largest[None])[0], torch.full_like(size, math.inf)
    if not bool((varies := swing > _ROUNDING * size).any()):
        return size, peak, time_scale

    # From an extreme, look both ways for the interval in which it has changed. The longer one
    # counts, since the extreme may lie at the very edge of a pulse.
    extreme = times.gather(0, farthest[None])[0].where(_largest(first) < size, peak)
    there, reaches = value_at(extreme), []
    for sign in (1, -1):
        reach = torch.zeros_like(size)
        for doubling in range(_DOUBLINGS + 1):
            interval = latest * 2.0 ** (doubling - _DOUBLINGS)
            value = value_at((extreme + sign * interval).clamp(0 * latest, latest))
            has_changed = _largest(value - there) > _NOTICEABLE * swing
            reach = interval.where(has_changed & (reach == 0), reach)
            if bool(((reach > 0) | ~varies).all()):
                break
        reaches.append(reach)
    longer = torch.maximum(*reaches)
    return size, peak, longer.where(varies & (longer > 0), time_scale)


def with_slopes(rates: Rates, part: Term, system: System, elapsed: Tensor) -> Rates:
    """Add how large a part gets at one time, and how fast it changes with the phases.

    A pull between neighbours is strongest when they are in step, so half of the states are ordered.
    """
    ready, zero = part.at(system, Times.instants(elapsed[None])), torch.zeros_like(system.omega)
    size, slopes, stage = torch.zeros_like(rates.k), zero, Stage(ramp=rates.ramp.to(zero.dtype))
    for state in range(_STATES):
        theta = random_phases(zero, state)
        if state >= _STATES // 2:
            theta = state * math.pi / 2 + theta / 6
        direction = 1.0 if state % 3 == 0 else random_phases(zero, _STATES + state).sign()
        value = ready.add_rate(system, theta, stage, zero)
        change = ready.add_rate(system, theta + NUDGE * direction, stage, zero) - value
        size, slopes = size.maximum(_largest(value)), slopes.maximum(change.abs() / NUDGE)
    if not bool(slopes.isfinite().all()):
        raise ValueError(f"{part.keyword} must be finite, and gave NaN or an infinite value")
    slope = _largest(slopes)
    return replace(
        rates,
        push=rates.push.maximum(size),
        slope=rates.slope + slope,
        typical_slope=rates.typical_slope + dot(shares(system.matrix), slopes.double()),
        harmonic=rates.harmonic.maximum((slope / (size + TINY)).clamp(max=_HIGHEST_HARMONIC)),
    )


def rates_at(part: Term, system: System, theta: Tensor, elapsed: Tensor) -> Tensor:
    """Give what a part adds to the rate of fixed phases, at some times since the start."""
    ready, zero = part.at(system, Times.instants(elapsed)), torch.zeros_like(theta)
    return torch.stack([ready.add_rate(system, theta, Stage(i), zero) for i in range(len(elapsed))])


def hold_of(part: Term, system: System, elapsed: Tensor) -> float:
    """Give how firmly a term holds the common phase at some times: a rate, or 0 if it does not.

    The coupling acts on differences of phases, whereas a forcing notices when they all turn.
    """
    theta = random_phases(system.omega)
    turned = [rates_at(part, system, theta + angle, elapsed) for angle in (0, 1, 2)]
    change = torch.maximum(*((x - turned[0]).abs() for x in turned[1:]))
    if plain(change.max()) <= _ROUNDING * plain(turned[0].abs().max()):
        return 0.0
    return plain(change.mean())


def possible_holders(system: System) -> list[Term]:
    """Give the terms that may notice when all the phases turn together."""
    return [x for x in system.terms if x.keyword == "terms" or x.needs_laboratory_frame]


def holding_terms(system: System, earliest: float, latest: float) -> dict[Term, float]:
    """Give how firmly each term holds the common phase, if it does so between two times."""
    holds = {}
    for part in possible_holders(system):
        count = system.looks if part.timing.may_pulse else 1
        elapsed = upload(earliest + (latest - earliest) * _spread_out(count), system.k.device)
        holds[part] = hold_of(part, system, elapsed)
    return {part: hold for part, hold in holds.items() if hold}


def _spread_out(count: int) -> np.ndarray:
    """Give rising numbers between 0 and 1, at distances that no period matches."""
    return (np.arange(count) + np.random.default_rng(0).random(count)) / count


def _largest(x: Tensor) -> Tensor:
    return x.abs().amax(-2, keepdim=True).double()
