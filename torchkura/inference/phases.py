"""The phases of a recording's channels, from raw signals or as they were given."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkura.model.system import wrapped

_SEGMENTS = 8  # whose spectra are averaged, besides those that overlap them
_PROMINENCE, _CANDIDATES = 4, 30  # of a peak over the spectrum beside it; how many peaks are tried
_LOWEST_BIN = 3

# A window lasts one period, which leaves out all the other harmonics of a waveform. It lasts more
# where the noise would otherwise give the phase more than this variance.
_MOST_VARIANCE, _MOST_PERIODS = 0.07, 16
_SMOOTHER = 4  # times as long: the windows that find the trend, and that count the whole turns
_BRIDGED = 0.5  # of a window: the longest gap that a straight line fills


@dataclass(frozen=True, eq=False)
class Recorded:
    """The trials end to end, with NaN between them, and wherever a channel's phase is unknown."""

    theta: Tensor
    """`(T, N)`, and unwrapped within each stretch that has no NaN."""
    dt: float
    reach: int
    """The phases that lie this many samples apart share no sample of the signal."""
    variance: Tensor
    """Of the error of each channel's phase, `(N,)`."""
    window: float = 0.0
    """The typical time over which a phase is averaged."""
    band: tuple[float, float] | None = None


def of_phases(trials: list[Tensor], dt: float) -> Recorded:
    """Take phases. If they lie within one turn, unwrap them about each channel's usual step."""
    theta = _end_to_end(trials)
    known = theta[theta.isfinite()]
    if len(known) and known.abs().max() <= 360 and (theta.diff(dim=0).abs() > 180).any():
        raise ValueError("the phases seem to be in degrees; give them in radians")
    if not len(known) or known.max() - known.min() <= math.tau + 1e-6:
        steps = theta.diff(dim=0)
        usual = torch.atan2(steps.sin().nansum(0), steps.cos().nansum(0))
        turns = (usual + wrapped(steps - usual) - steps).nan_to_num().cumsum(0)
        theta = torch.cat([theta[:1], theta[1:] + turns])
    return Recorded(theta, dt, 0, torch.zeros_like(theta[0]))


def of_signals(trials: list[Tensor], dt: float, band: tuple[float, float] | None) -> Recorded:
    """Give the phase of each channel's fundamental. That of a channel without a rhythm is NaN.

    The fundamental of any waveform turns evenly, so this needs no correction of a protophase. The
    window is finite, so that a phase is sure to know nothing of the noise beyond its reach.
    """
    peaks: list[float] = []
    windows: list[float] = []
    theta = _end_to_end(trials)
    variance, length = torch.zeros_like(theta[0]), min(map(len, trials))
    length = min(length, sum(map(len, trials)) // _SEGMENTS)
    for channel in range(theta.shape[1]):
        own = [_filled(trial[:, channel].cpu().numpy()) for trial in trials]
        power = _spectrum([x for x, _ in own], length)
        if (place := _peak(power, None if band is None else np.array(band) * dt * length)) is None:
            theta[:, channel] = torch.nan
            continue
        frequency, window, variance[channel] = _window(power, place, length)
        own = [(_without_other_rhythms(x, power, place, length), gap) for x, gap in own]
        found = [_phase(x, gap > _BRIDGED * window, frequency, window) for x, gap in own]
        theta[:, channel] = _end_to_end([*map(torch.from_numpy, found)]).to(theta.device)
        windows.append(window)
        peaks.append(frequency / dt)
    if not peaks:
        return Recorded(theta, dt, 0, variance)
    typical, band = dt * float(np.median(windows)), (min(peaks), max(peaks))
    return Recorded(theta, dt, math.ceil(max(windows)), variance, typical, band)


def scatter_of(turns: Tensor) -> float:
    """Give the typical change of a difference of two phases, from the turns `(T, N)` of each."""
    return float((2 * (turns - turns.nanmean(1, keepdim=True)).square().nanmean()).sqrt())


def _end_to_end(trials: list[Tensor]) -> Tensor:
    pieces = [x for trial in trials for x in (trial, torch.full_like(trial[:1], torch.nan))]
    return torch.cat(pieces[:-1]).nan_to_num(torch.nan, torch.nan, torch.nan)


def _filled(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Draw straight lines across the gaps. Also give the length of the gap at each sample."""
    is_known, time = np.isfinite(x), np.arange(len(x))
    if not is_known.any():
        return np.zeros_like(x), np.full(len(x), np.inf)
    gap = is_known.cumsum()
    sizes = np.bincount(gap, ~is_known)[gap] * ~is_known
    return np.interp(time, time[is_known], x[is_known]), sizes


def _spectrum(trials: list[np.ndarray], length: int) -> np.ndarray:
    """Give Welch's estimate over all the trials. It is nowhere below their rounding."""
    from scipy.signal import welch  # slow to import

    if length <= 2 * _LOWEST_BIN:
        return np.zeros(0)
    spectra = [len(x) * welch(x, nperseg=length, detrend="linear")[1] for x in trials]
    rounding = 1e-20 * max(np.abs(x).max() for x in trials) ** 2
    return (np.sum(spectra, 0) / sum(map(len, trials))).clip(min=rounding)


def _peak(power: np.ndarray, band: np.ndarray | None) -> int | None:
    """Give the place of the highest peak that stands out of the spectrum on both sides."""
    bins = np.arange(_LOWEST_BIN, len(power) - 1)
    if band is not None:
        bins = bins[(band[0] <= bins + 0.5) & (bins - 0.5 <= band[1])]
    bins = bins[(power[bins] >= power[bins - 1]) & (power[bins] > power[bins + 1])]
    highest = bins[np.argsort(-power[bins])][:_CANDIDATES].tolist()
    return next((x for x in highest if power[x] > _PROMINENCE * max(_beside(power, x))), None)


def _beside(power: np.ndarray, place: int) -> list[float]:
    """Give the level of the spectrum in the octaves below and above a place."""
    return [np.median(power[place // 2 : place]), np.median(power[place + 1 : 2 * place + 1])]


def _window(power: np.ndarray, place: int, length: int) -> tuple[float, float, float]:
    """Give a rhythm's cycles per sample, its window in samples, and the variance of its phase."""
    bins, floor = np.arange(len(power)), min(_beside(power, place))
    line = (power - floor).clip(min=0) * (np.abs(bins - place) <= max(place // 4, 1))
    frequency = float(bins @ line**2 / (line @ line)) / length
    noise = floor * length / (2 * line.sum())  # the variance of a phase from a single sample
    # Near half the rate of the samples, the window must also tell the rhythm from its mirror image.
    periods = frequency * max(1 / (1 - 2 * frequency), noise / _MOST_VARIANCE)
    window = min(math.ceil(periods), _MOST_PERIODS) / frequency
    return frequency, window, noise / window


def _without_other_rhythms(x: np.ndarray, power: np.ndarray, place: int, length: int) -> np.ndarray:
    """Take out the trend, and the peaks that lie too far from the rhythm to be part of it."""
    from scipy.signal import detrend  # slow to import

    bins, limit = np.arange(len(power)), _PROMINENCE**2 * max(_beside(power, place))
    gain = np.where((2 * bins > place) & (3 * np.abs(bins - place) > place), limit / power, 1)
    if gain.min() >= 1:
        return detrend(x)
    gain = np.interp(np.fft.rfftfreq(2 * len(x)), bins / length, gain.clip(max=1))
    return np.fft.irfft(gain * np.fft.rfft(detrend(x), 2 * len(x)))[: len(x)]


def _phase(x: np.ndarray, is_missing: np.ndarray, frequency: float, window: float) -> np.ndarray:
    """Average the signal against a steady wave. Where that meets a gap or an end, give NaN."""
    from scipy.signal import convolve  # slow to import

    def smoothed(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return convolve(values, weights, "same") / convolve(np.ones(len(x)), weights, "same")

    half = math.ceil(window / 2 - 0.5)
    box = (window / 2 + 0.5 - np.abs(np.arange(-half, half + 1))).clip(max=1)
    hann = np.hanning(2 * round(_SMOOTHER * window / 2) + 1)
    steady = math.tau * frequency * np.arange(len(x))
    z = smoothed((x - smoothed(x, hann)) * np.exp(-1j * steady), box)

    # Noise now and then takes z round 0, which a smoother z does not follow.
    guide = smoothed(z, hann[::2])
    theta = steady + np.unwrap(np.angle(guide)) + np.angle(z * guide.conj())
    is_near = convolve(np.pad(is_missing, half, constant_values=1), np.ones(len(box)), "valid")
    return np.where(is_near > 0.5, np.nan, theta)
