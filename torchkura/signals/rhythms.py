"""The phases and the frequencies of a recording, within a band."""

import math

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, as_real, needs_gradient
from torchkura.base.errors import warn
from torchkura.base.memory import require_memory
from torchkura.signals.checks import as_signal, require_variation

BAND = (0.04, 0.07)
"""In Hz: the band in which the phases of resting-state BOLD are usually taken."""

_ORDER = 2  # of the Butterworth filter
_PADDING = 3 * (2 * _ORDER + 1)  # samples at each end, as in SciPy's `sosfiltfilt`
_FINER = 8  # times as many frequencies as a recording resolves, among which a peak is sought
_VALUE_BYTES = 64  # for each value of a signal, while it is transformed

# The power in a band, over the mean power. A band is empty if that is as low as a window's leakage,
# or if it is faint and also hardly above the floor of the spectrum.
_LEAKAGE, _FAINT, _ABOVE_FLOOR = 1e-4, 1 / 3, 2


def phases(x: Array, tr: float, band: tuple[float, float] = BAND) -> Tensor:
    """Give the phase of each region within a band of frequencies.

    The signal goes forwards and backwards through a Butterworth filter of order 2, which shifts no
    phase. The phase is then the angle of the analytic signal, so that cos θ has the phase θ. Pass
    the result to `order_parameter` for the r of a recording. Its standard deviation over time is
    the metastability. Discard both ends, for about 1/(the band's width) each. There is a warning if
    the band holds no rhythm, or if time seems to lie along the last axis.

    Args:
        x: A signal `(T, ..., N)`, with time along the first axis.
        tr: The time between two samples, in seconds.
        band: The lowest and the highest frequency, in Hz. The default suits resting-state fMRI.

    Returns:
        Phases in [−π, π], with the shape of `x`.

    Example:
        >>> import math
        >>> import torch
        >>> import torchkura as tk
        >>> t = torch.arange(1000.0)[:, None]
        >>> round(float(tk.signals.phases((math.tau * 0.05 * t + 1).cos(), tr=1)[500]), 2)
        1.0
    """
    from scipy import signal  # slow to import

    x, tr, band = _checked(x, tr, band, "it has no phase")
    if len(x) <= _PADDING:
        raise ValueError(f"the filter needs more than {_PADDING} samples, and x has {len(x)}")
    sections = signal.butter(_ORDER, band, "bandpass", fs=1 / tr, output="sos")
    if x.device.type == "cpu" and not needs_gradient(x):
        filtered = signal.sosfiltfilt(sections, x.detach().double().numpy(), 0, padlen=_PADDING)
        return torch.from_numpy(np.angle(signal.hilbert(filtered, axis=0))).to(x.dtype)
    response = signal.sosfilt(sections, signal.unit_impulse(len(x) + 2 * _PADDING))
    filtered = _filtered_both_ways(x.double().movedim(0, -1), torch.from_numpy(response))
    return _analytic(filtered).angle().movedim(-1, 0).to(x.dtype)


def peak_frequencies(x: Array, tr: float, band: tuple[float, float] = BAND) -> Tensor:
    """Give the frequency within a band at which each region has the most power.

    The power is that of the whole recording under a Hann window. One recording of a noisy signal
    has many peaks of about equal height, so take the mean over several subjects.

    Args:
        x: A signal `(T, ..., N)`, with time along the first axis.
        tr: The time between two samples, in seconds.
        band: The lowest and the highest frequency, in Hz.

    Returns:
        Frequencies in Hz, `(..., N)`. Multiply them by 2π for the model's `omega`.

    Example:
        >>> import math
        >>> import torch
        >>> import torchkura as tk
        >>> t = torch.arange(1000.0)[:, None]
        >>> round(float(tk.signals.peak_frequencies((math.tau * 0.0537 * t).sin(), tr=1)), 5)
        0.0537
    """
    x, tr, (low, high) = _checked(x, tr, band, "it has no frequency")
    series, count = x.double().movedim(0, -1), _FINER * len(x)
    size = _VALUE_BYTES * _FINER * x.numel()
    require_memory(f"the fine spectra of {x.numel():,} values", size, x.device)
    window = torch.hann_window(len(x), dtype=torch.float64, device=x.device)
    power = torch.fft.fft(window * (series - series.mean(-1, keepdim=True)), count).abs().square()
    spacing = 1 / (count * tr)
    first, last = math.floor(low / spacing), math.ceil(high / spacing)
    place = first + power[..., first : last + 1].argmax(-1, keepdim=True)

    # The peak is the top of a parabola through the highest value and its neighbours.
    before, at, after = (power.gather(-1, place + shift) for shift in (-1, 0, 1))
    is_peak = (at > before) & (at >= after)
    offset = (after - before) / (2 * (2 * at - before - after).where(is_peak, torch.inf))
    if outside := int((~is_peak).sum()):
        warn(
            "peak_at_edge",
            f"in {outside} of {is_peak.numel()} signals the power is highest at an edge of the "
            "band, which is given in the place of a peak; try a wider band",
        )
    return ((place + offset) * spacing).clamp(low, high)[..., 0].to(x.dtype)


def _checked(
    given: Array, tr: float, band: tuple[float, float], consequence: str
) -> tuple[Tensor, float, tuple[float, float]]:
    x, tr, ends = as_signal("x", given), as_float("tr", tr, sign="positive"), as_real("band", band)
    if ends.shape != (2,) or not 0 < ends[0] < ends[1]:
        raise ValueError(f"band must be two rising, positive frequencies in Hz, got {band}")
    low, high = ends.tolist()
    if high >= 0.5 / tr:
        raise ValueError(
            f"the band reaches {high:g} Hz, and samples that are {tr:g} s apart show only "
            f"frequencies below {0.5 / tr:g} Hz"
        )
    if len(x) * tr * low < 1:
        raise ValueError(
            f"the recording lasts {len(x) * tr:g} s, which is less than one period at {low:g} Hz; "
            "time must lie along the first axis"
        )
    require_variation("x", x, consequence)
    require_memory(f"the spectra of {x.numel():,} values", _VALUE_BYTES * x.numel(), x.device)
    _warn_of_band_or_axis(x.detach().double(), tr, low, high)
    return x, tr, (low, high)


def _warn_of_band_or_axis(x: Tensor, tr: float, low: float, high: float) -> None:
    """A filter makes a plausible rhythm out of anything, so look at what the signal holds."""
    series = (x - x.mean(0)).reshape(len(x), -1).T
    window = torch.hann_window(len(x), dtype=x.dtype, device=x.device)
    power = torch.fft.rfft(window * series).abs().square()
    power, spacing = power / power.mean(1, keepdim=True), 1 / (len(x) * tr)
    in_band = power[:, math.floor(low / spacing) : math.ceil(high / spacing) + 1]

    if x.ndim > 1 and x.shape[-1] > _PADDING and 2 * in_band.sum() < power.sum():
        own = x - x.mean(0) - x.mean(-1, keepdim=True) + x.mean((0, -1), keepdim=True)
        in_time, across = (own.diff(dim=i).square().mean() / own.square().mean() for i in (0, -1))
        if in_time > (2 * across).clamp(min=1):  # it is 2 for independent samples
            warn(
                "transposed_signal",
                f"x is much smoother along its last axis, of {x.shape[-1]:,}, than along its "
                f"first, of {len(x):,}; time must lie along the first axis, so is it transposed?",
            )
            return
    level, typical = in_band.mean(1), power.mean(0)
    is_floor = level.mean() < min(_FAINT, _ABOVE_FLOOR * float(typical.quantile(0.5)))
    if count := len(level) if is_floor else int((level < _LEAKAGE).sum()):
        warn(
            "no_rhythm",
            f"{count:,} of {len(level):,} signals hold no rhythm between {low:g} and {high:g} Hz, "
            f"and the power is highest at {float(typical.argmax()) * spacing:.3g} Hz; pass the "
            "band that you mean, and check that tr is in seconds",
        )


def _filtered_both_ways(x: Tensor, impulse_response: Tensor) -> Tensor:
    """Do what `sosfiltfilt` does along the last axis, for a filter that blocks a constant."""
    before = 2 * x[..., :1] - x[..., 1 : _PADDING + 1].flip(-1)
    after = 2 * x[..., -1:] - x[..., -_PADDING - 1 : -1].flip(-1)
    x, count = torch.cat([before, x, after], -1), len(impulse_response)
    gain = torch.fft.rfft(impulse_response.to(x.device), 2 * count)
    for _ in range(2):
        x = torch.fft.irfft(gain * torch.fft.rfft(x - x[..., :1], 2 * count))[..., :count].flip(-1)
    return x[..., _PADDING:-_PADDING]


def _analytic(x: Tensor) -> Tensor:
    """Give x + i·(its Hilbert transform) along the last axis."""
    spectrum, count = torch.fft.rfft(x), x.shape[-1]
    gain = x.new_ones(spectrum.shape[-1])
    gain[1 : (count + 1) // 2] = 2
    return torch.fft.ifft(gain * spectrum, count)
