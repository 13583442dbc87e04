"""Regress each channel's rate on the harmonics of its differences to the others.

A channel's own noise is in its rate and in those differences too, so plain least squares would find
edges where there are none. The same harmonics at an earlier time know nothing of that noise. They
serve as instrumental variables, and the errors allow for the correlation of the residuals.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchkura.inference.phases import Recorded
from torchkura.model.system import wrapped

_VALUES = 2**20  # in the regressors of one batch of channels
_ROUNDING = 1e-10
_MOST_POINTS, _POINT_TURN = 8, 0.3  # in an interval, and the radians of a beat between two
_OWN_SHARE = 0.75  # of the spectrum of a large model's residuals, which its own errors inflate
_COMMON = 5  # errors, by which a correlation between the channels must stand out
_QUIET_LAGS = 5  # in a row, after which the residuals count as uncorrelated


@dataclass(frozen=True, eq=False)
class Intervals:
    """A recording cut into I equal intervals. Whatever is unknown is NaN."""

    length: float
    start: Tensor
    rate: Tensor
    """Each channel's phase at the start and its mean rate, `(N, I)`."""
    earlier: Tensor
    """The phases from which the instruments come, `(N, I)`."""
    inside: Tensor
    """The phases at the middles of equal parts of each interval, `(N, I, P)`."""
    variance: Tensor
    """Of each channel's phases. It is negative if they are smoother than the true ones."""
    window: float
    """The time over which the phases have been averaged."""
    common: Tensor
    """What each channel's rate shares with the others, apart from the coupling, `(N, I)`."""

    @classmethod
    def of(cls, recorded: Recorded, stride: int, gap: int) -> Self:
        """Take `stride` samples for each, with instruments from `gap` samples before it."""
        theta, length = recorded.theta.T, stride * recorded.dt
        first = torch.arange(gap, max(theta.shape[1] - stride, gap), stride, device=theta.device)
        missing = torch.nn.functional.pad(theta.isnan().cumsum(1, dtype=torch.int32), (1, 0))
        is_broken = missing[:, first + stride + 1] > missing[:, first - gap]
        start = theta[:, first].masked_fill(is_broken, torch.nan)
        rate = (theta[:, first + stride] - start) / length
        beat = 2 * float((rate - rate.nanmean()).square().nanmean().nan_to_num().sqrt())
        points = min(max(math.ceil(beat * length / _POINT_TURN), min(stride, 2)), _MOST_POINTS)
        places = (torch.arange(points, device=theta.device).double() + 0.5) * stride / points
        before = first[:, None] + places.long()
        inside = theta[:, before].lerp(theta[:, before + 1], places.frac()) + 0 * start[..., None]
        return cls(
            length,
            start,
            rate,
            theta[:, first - gap] + 0 * start,
            inside,
            recorded.variance,
            recorded.window,
            torch.zeros_like(rate),
        )

    @cached_property
    def is_known(self) -> Tensor:
        """Where a channel has a rate."""
        return self.rate.isfinite()

    def without_common(self, residual: Tensor) -> Self:
        """Take out what the other channels' residuals clearly predict, such as a common input."""
        others = (residual.sum(0) - residual) * self.is_known
        shared, power = (others * residual).sum(1), others.square().sum(1)
        correlation = (shared / (power * residual.square().sum(1)).sqrt()).nanmean()
        if not correlation > _COMMON / others.shape[1] ** 0.5:
            return self
        return replace(self, common=(shared / power).nan_to_num()[:, None] * others)

    def with_clock(self, frequency: float) -> Self:
        """Add a last channel that turns evenly. Its phase is 0 when the first interval begins."""
        _, count, points = self.inside.shape
        fine = torch.arange(count * points, device=self.rate.device).double().view(1, count, points)
        inside, start = (frequency * self.length * x / points for x in (fine + 0.5, fine[..., 0]))
        own = {"start": start, "earlier": start, "inside": inside, "rate": 0 * start + frequency}
        own |= {"variance": self.variance.new_zeros(1), "common": 0 * start}
        both: dict[str, Any] = {
            name: torch.cat([getattr(self, name), x]) for name, x in own.items()
        }
        return replace(self, **both)


class Regression(NamedTuple):
    """For each harmonic, receiver and sender: a·sin pφ + b·cos pφ, with φ = θ_m − θ_n."""

    coefficients: Tensor
    """a and b, `(H, N, N, 2)`. They are 0 where they were not asked for."""
    covariance: Tensor
    """Theirs, `(H, N, N, 2, 2)`."""
    residual: Tensor
    """`(N, I)`, and 0 where the rate is unknown."""
    freedom: Tensor
    """The degrees of freedom of each receiver's errors, `(N,)`."""

    def chi_square(self, order: int) -> Tensor:
        """Give Wald's statistic of one harmonic for each pair, `(N, N)`."""
        (a, b), v = self.coefficients[order - 1].unbind(-1), self.covariance[order - 1]
        size = v[..., 0, 0] * v[..., 1, 1] - v[..., 0, 1] ** 2
        form = a * a * v[..., 1, 1] - 2 * a * b * v[..., 0, 1] + b * b * v[..., 0, 0]
        return (form / size).where(size > 0, 0).nan_to_num(0, 0, 0).clamp(min=0)

    def p_value(self, order: int) -> Tensor:
        """Give the tail of Fisher's distribution for that, with 2 degrees of freedom above."""
        freedom = self.freedom[:, None]
        return (1 + self.chi_square(order) / freedom) ** (-freedom / 2)


def regress(
    data: Intervals, wanted: Tensor, controls: Sequence[Tensor], residual: Tensor | None = None
) -> list[Regression]:
    """Find the coefficients that are `wanted`, `(H, N, N)`, once for each set of `controls`.

    Each coefficient is fitted together with those of the set. The errors come from the `residual`
    of a smaller model, or else from that of the first set.
    """
    (orders, n, _), count = wanted.shape, data.rate.shape[1]
    known, device = data.is_known.sum(1), wanted.device
    wanted = wanted & (known > 2 * wanted.sum((0, 2)) + 2)[:, None]  # or else nothing can be told
    inside = _powers(data.inside.movedim(-1, 0), orders)
    # Errors of the phases shrink e^(ipθ), and their window shrinks the pull of a quick beat.
    harmonic = torch.arange(1, orders + 1, device=device)[:, None]
    inside *= (harmonic**2 * data.variance / 2).exp().view(-1, 1)
    turning = (harmonic * data.rate.nanmean(1).nan_to_num()).flatten().float()
    earlier = _powers(data.earlier[None], orders)
    y = (data.rate - data.rate.nanmean(1, keepdim=True) - data.common).nan_to_num()

    # Each receiver has the same number of columns, of which it may leave some unused.
    by_receiver, receivers = wanted.transpose(0, 1).flatten(1), torch.arange(n, device=device)
    width = max(int(by_receiver.sum(1).max()), 1)
    columns = by_receiver.byte().argsort(dim=1, descending=True, stable=True)[:, :width]
    is_used = by_receiver.gather(1, columns)
    are_controls = [x.transpose(0, 1).flatten(1).gather(1, columns) for x in controls]

    solutions, blocks = (y.new_zeros(len(controls), n, width, 2, x) for x in (1, 2))
    own_residual, freedom = y.clone(), torch.ones_like(y[:, 0])
    memory = 0 if residual is None else memory_of(residual, data.is_known)
    jitter = _ROUNDING * count * torch.eye(2 * width, dtype=y.dtype, device=device)
    for batch in receivers.split(max(_VALUES // (width * max(count, 1)), 1)):
        pairs = columns[batch], columns[batch] // n * n + batch[:, None]
        mask = data.is_known[batch, None].float()
        beats = (turning[pairs[0]] - turning[pairs[1]]) * data.window / math.tau
        x = _differences(inside, *pairs, is_used[batch] * beats.sinc()).mul_(mask)
        z = _blind_to_a_constant(_differences(earlier, *pairs, is_used[batch]).mul_(mask), mask)
        moments, pulls = (z @ x.mT).double() + jitter, (z @ y[batch, :, None].float()).double()
        inverses = torch.stack([_inverse(moments, own[batch]) for own in are_controls])
        solutions[:, batch] = inverses @ pulls[:, None]
        fitted = (solutions[0, batch].flatten(1)[:, None].float() @ x)[:, 0]
        mean = fitted.sum(1, keepdim=True) / known[batch, None].clamp(min=1)
        own_residual[batch] -= (fitted - mean) * mask[:, 0]

        spectrum, freedom[batch] = _spectrum(own_residual[batch], data.is_known[batch], memory)
        if residual is None:
            spectrum *= (known / (known - 2 * is_used.sum(1)).clamp(min=1))[batch, None]
        else:  # which has too little slow noise if it still holds a pull that restores the phase
            other, freedom[batch] = _spectrum(residual[batch], data.is_known[batch], memory)
            spectrum = other.maximum(_OWN_SHARE * spectrum)
        waves = torch.fft.rfft(z, 2 * spectrum.shape[1] - 2) * spectrum[:, None].sqrt().float()
        waves = torch.view_as_real(waves).flatten(2)
        # Where the differences never change, rounding alone would set the coefficients.
        scatter = (waves @ waves.mT).double() + jitter * count / (10 * data.length) ** 2
        blocks[:, batch] = (inverses.flatten(2, 3) @ scatter).view_as(inverses) @ inverses.mT

    def by_pair(values: Tensor) -> Tensor:
        used, rows = columns[is_used], is_used.nonzero()[:, 0]
        full = values.new_zeros(orders, n, n, *values.shape[2:])
        return full.index_put_((used // n, rows, used % n), values[is_used])

    return [
        Regression(by_pair(solution[..., 0]), by_pair(block), own_residual, freedom)
        for solution, block in zip(solutions, blocks, strict=True)
    ]


def _inverse(moments: Tensor, is_control: Tensor) -> Tensor:
    """Give the rows `(B, C, 2, 2C)` that solve for each pair beside the controls, after Schur."""
    identity = torch.eye(moments.shape[1], dtype=moments.dtype, device=moments.device)
    both = is_control.repeat_interleave(2, 1)
    both = both[:, None] & both[..., None]
    inverse = torch.linalg.inv_ex(moments.where(both, identity)).inverse * both
    rest = (identity - moments @ inverse).unflatten(1, (-1, 2))
    own = rest @ moments.unflatten(2, (-1, 2)).transpose(1, 2)
    added = torch.linalg.inv_ex(own).inverse @ rest
    return inverse.view_as(added).where(is_control[..., None, None], added)


def _powers(theta: Tensor, orders: int) -> Tensor:
    """Turn `(P, N, I)` into e^(ipθ), `(P, H·N, I)`, which is 0 for NaN."""
    powers = theta.new_empty(len(theta), orders, *theta.shape[1:], dtype=torch.complex64)
    for own, phases in zip(powers, theta, strict=True):
        angle = wrapped(phases).float()
        own[0] = torch.complex(angle.cos().nan_to_num_(), angle.sin().nan_to_num_())
        for order in range(1, orders):
            torch.mul(own[order - 1], own[0], out=own[order])
    return powers.flatten(1, 2)


def _differences(powers: Tensor, senders: Tensor, receivers: Tensor, gain: Tensor) -> Tensor:
    """Give sin pφ and cos pφ, `(B, 2C, I)`, as means over the first axis of the powers."""
    z = powers[0][senders].mul_(powers[0].conj()[receivers])
    for point in powers[1:]:
        z.addcmul_(point[senders], point.conj()[receivers])
    return torch.stack([z.imag, z.real], 2).mul_(gain[..., None, None] / len(powers)).flatten(1, 2)


def _blind_to_a_constant(z: Tensor, mask: Tensor) -> Tensor:
    """Give instruments that add up to 0 over time, and yet know only their own past.

    Subtracting the mean would bring in the future, and a phase that only wanders would then seem to
    be pulled back to its mean. These are the forward deviations of Arellano and Bover (1995).
    """
    done = mask.cumsum(-1)
    to_come = done[..., -1:] - done
    z -= z.cumsum(-1).mul_(mask / done.clamp(min=1))
    z /= to_come + 1
    return (z * (to_come + 1)).sub_(z.cumsum(-1)).mul_(mask)


def autocovariance(residual: Tensor, is_known: Tensor) -> Tensor:
    """Give that of each channel, up to a tenth of the intervals, or as far as most trials reach."""
    count = residual.shape[1]
    sums, pairs = (
        torch.fft.irfft(torch.fft.rfft(x, 2 * count).abs().square())[:, : count // 10 + 2]
        for x in (residual, is_known.to(residual.dtype))
    )
    return sums / pairs.maximum(pairs[:, :1] / 4).clamp(min=1)


def memory_of(residual: Tensor, is_known: Tensor, least: float = 0.0) -> int:
    """Give the number of intervals over which the residuals of all the channels are correlated."""
    covariance = autocovariance(residual, is_known)
    correlation = (covariance / covariance[:, :1]).nanmean(0, keepdim=True)
    return int(_reach(correlation, is_known.sum().view(1), least))


def _reach(correlation: Tensor, count: Tensor, least: float = 0.0) -> Tensor:
    """Find the lag after which nothing stands out of the scatter, by the rule of Politis (2003)."""
    count = count.clamp(min=2).to(correlation.dtype)
    stands_out = correlation.abs() > (2 * (count.log10() / count).sqrt()).clamp(min=least)[:, None]
    ahead = torch.nn.functional.pad(stands_out[:, 1:], (0, _QUIET_LAGS)).unfold(1, _QUIET_LAGS, 1)
    return ahead.any(-1).byte().argmin(1)


def _spectrum(residual: Tensor, is_known: Tensor, memory: int) -> tuple[Tensor, Tensor]:
    """Give the weights of the frequencies in Parseval's sum, and their degrees of freedom."""
    from scipy.fft import next_fast_len  # slow to import

    covariance, count = _tapered(residual, is_known, memory)
    size = 2 * next_fast_len(math.ceil((residual.shape[1] + covariance.shape[1]) / 2), True)
    spectrum = 2 * torch.fft.rfft(covariance, size).real - covariance[:, :1]
    spectrum = spectrum.maximum(covariance[:, :1] / 20) * (2 / size)
    spectrum[:, [0, -1]] /= 2
    return spectrum, count


def _tapered(residual: Tensor, is_known: Tensor, memory: int) -> tuple[Tensor, Tensor]:
    """Keep the autocovariance whole as far as it reaches, and let it fade over as many lags."""
    covariance, count = autocovariance(residual, is_known), is_known.sum(1)
    reach = _reach(covariance / covariance[:, :1], count).clamp(min=memory)[:, None]
    lags = torch.arange(covariance.shape[1], device=residual.device)
    taper = ((2 * reach + 1 - lags) / (reach + 1)).clamp(0, 1).to(residual.dtype)
    return covariance * taper, (count / (2 * taper.square().sum(1) - 1)).clamp(min=1)


def noise_in(data: Intervals, residual: Tensor) -> Tensor:
    """Give how fast each phase diffuses. An error of measurement does not add up, and drops out."""
    covariance, _ = _tapered(residual, data.is_known, memory_of(residual, data.is_known))
    return ((2 * covariance.sum(1) - covariance[:, 0]) * data.length / 2).clamp(min=0)
