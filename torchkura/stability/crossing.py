"""The least k at which any mode of the incoherent state crosses the imaginary axis.

At s = iΩ, a mode is marginal where its gain ν(Ω) = μ(Ω)·Response(s) is real and positive,
and then k = 2/ν. Bands of Ω wait in a queue by the largest gain that they could hold, so the search
ends, and has missed nothing, when none could beat the best crossing so far.
"""

import heapq
import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq, linear_sum_assignment
from torch import Tensor

from torchkura.base.arguments import CPU, double, needs_gradient, plain
from torchkura.base.errors import ConvergenceError
from torchkura.frequencies import Identical
from torchkura.frequencies.marginal import landmarks
from torchkura.linalg.implicit import first_order
from torchkura.stability.delayed_modes import Modes
from torchkura.stability.response import Response

# Across a band whose modes are followed, delays turn them by at most this angle, and the average
# over g changes by at most this share. A gain within it then exceeds those at its ends by little.
_TURN, _CHANGE, _MARGIN = 0.25, 0.2, 1.05
_FAR = 1e7  # in units of the width plus the noise: beyond every crossing
_BLUR = 1e-12  # of the width: noise that takes the singularities off the edges of g

_GRAZING = 0.03  # radians: a gain that comes this near the axis may cross it and come back
_MOST_HALVINGS, _MOST_BANDS, _HOPELESS_BANDS = 10, 50_000, 10**7
_FIRST_COUNT, _MORE = 4, 4  # of the strongest modes, and the factor by which that grows
_TOLERANCE = 1e-7  # radians off the axis


class _Band(NamedTuple):
    """Frequencies, measured from the centre of g."""

    low: float
    high: float
    modes: int = _FIRST_COUNT
    halvings: int = 0

    def halves(self, counted: bool) -> list["_Band"]:
        middle, halvings = (self.low + self.high) / 2, self.halvings + counted
        own = self._replace(halvings=halvings)
        return [own._replace(high=middle), own._replace(low=middle)]


class Crossing(NamedTuple):
    """Where the first mode turns unstable."""

    coupling: Tensor
    """Infinite if none ever does."""
    coherence: float = 1.0
    """The r of that mode's pattern of phases."""


def first_crossing(modes: Modes, response: Response) -> Crossing:
    """Find the critical coupling."""
    g, noise = response.g, response.noise
    never = torch.full_like(noise, torch.inf).detach()
    if modes.bound <= 0:
        return Crossing(never)
    if isinstance(g, Identical) and not plain(noise):  # any mode that attracts grows at once
        values = modes.largest(plain(g.mean), modes.matrix.n)
        fastest = values[values.real.argmax()]
        if fastest.real <= 1e-9 * modes.bound:
            return Crossing(never)
        return Crossing(torch.zeros_like(never), modes.coherence(plain(g.mean), fastest))
    search = _Search(modes, response)
    with torch.no_grad():
        search.run()
    if not search.best:
        return Crossing(never)
    gain = torch.full_like(never, search.best)
    if needs_gradient(
        modes.matrix.values,
        modes.delay,
        modes.lag,
        response.rates,
        response.shares,
        g.width,
        g.mean,
    ):
        gain = first_order(gain, search.gain_to_first_order())
    return Crossing(2 / gain, modes.coherence(*search.mode))


class _Search:
    def __init__(self, modes: Modes, average: Response) -> None:
        self.modes, self.average, self.g, self.mean = (
            modes,
            average,
            average.g,
            plain(average.g.mean),
        )
        width = 0 if isinstance(self.g, Identical) else plain(self.g.width)
        self.blur, self.scale = _BLUR * width, width + plain(average.noise)
        self.best, self.offset = 0.0, 0.0
        self.queue: list[tuple[float, int, Callable[[], None]]] = []
        self.tickets = itertools.count()
        self.known: dict[float, complex] = {}

    def run(self) -> None:
        """Find the `best` gain, and the `offset` of its frequency."""
        bands = self.scale * self.modes.longest / _TURN  # within the spread of ω
        for low, high in itertools.pairwise(self._grid()):
            self._wait(_Band(low, high), self.modes.bound)
        while self.queue and -self.queue[0][0] > self.best:
            if next(self.tickets) > _MOST_BANDS or bands > _HOPELESS_BANDS:
                raise ConvergenceError(
                    "the search for the first unstable mode did not end: the delays are very long "
                    f"beside the spread of ω, which holds {bands:.1e} bands to search, so check "
                    "their unit"
                )
            heapq.heappop(self.queue)[-1]()

    @property
    def mode(self) -> tuple[float, complex]:
        """The frequency of the best crossing, and the eigenvalue that crosses there."""
        return self.mean + self.offset, self.best / self.response(self.offset)

    def gain_to_first_order(self) -> Tensor:
        """Give the best gain with its gradients, as the crossing moves along."""
        mode, device = self.modes.tracked(*self.mode), self.average.noise.device

        def gain(offset: float) -> Tensor:
            s = torch.complex(double(self.blur, device), double(offset, device))
            return mode(double(self.g.mean, device) + offset) * self.average(s)

        h = 1e-6 * min(self.scale, 1 / (self.modes.longest or 1 / self.scale))
        here, slope = gain(self.offset), (gain(self.offset + h) - gain(self.offset - h)).detach()
        return here.real - slope.real / slope.imag * here.imag

    def response(self, offset: float) -> complex:
        """Give the average over g at one frequency."""
        if offset not in self.known:
            self._responses(np.array([offset]))
        return self.known[offset]

    def _responses(self, offsets: np.ndarray) -> np.ndarray:
        s = torch.from_numpy(np.asarray(self.blur + 1j * offsets)).to(CPU)
        values = self.average(s).detach().numpy()
        self.known.update(zip(offsets.tolist(), values.tolist(), strict=True))
        return values

    def _grid(self) -> list[float]:
        """Give offsets between which the average over g changes little."""
        reach = np.arcsinh(_FAR)
        x = self.scale * np.sinh(np.linspace(-reach, reach, 2 * int(reach / _CHANGE)))
        if not (self.g.symmetric and self.g.unimodal):
            x = np.union1d(x, landmarks(self.g) * plain(self.g.width))
        values = self._responses(x)
        while True:
            sizes = np.maximum(np.abs(values[:-1]), np.abs(values[1:]))
            is_coarse = (np.abs(np.diff(values)) > _CHANGE * sizes) & (
                np.diff(x) > _BLUR * self.scale / 4
            )
            if not len(after := np.flatnonzero(is_coarse)):
                return x.tolist()
            middles = (x[after] + x[after + 1]) / 2
            x = np.insert(x, after + 1, middles)
            values = np.insert(values, after + 1, self._responses(middles))

    def _push(self, gain: float, job: Callable[[], None]) -> None:
        heapq.heappush(self.queue, (-_MARGIN * gain, next(self.tickets), job))

    def _wait(self, band: _Band, strength: float) -> None:
        """Queue a band in which no mode that is left to see exceeds a strength."""
        response = max(abs(self.response(end)) for end in band[:2])
        self._push(strength * response, partial(self._examine, band, strength))

    def _gains(self, offset: float, count: int, exactly: bool = False) -> np.ndarray:
        return self.modes.largest(self.mean + offset, count, exactly) * self.response(offset)

    def _examine(self, band: _Band, strength: float) -> None:
        """Follow the modes across a band, and queue those that cross or might."""
        if (band.high - band.low) * self.modes.longest > _TURN:
            for half in band.halves(counted=False):
                self._wait(half, strength)
            return
        before, after = (self._gains(end, band.modes) for end in band[:2])
        unseen = 0.0
        if not self.modes.has_all(band.modes):
            weakest = max(abs(self.modes.largest(self.mean + x, band.modes)[-1]) for x in band[:2])
            self._wait(band._replace(modes=_MORE * band.modes), min(_MARGIN * weakest, strength))
            unseen = max(abs(before[-1]), abs(after[-1]))
        ranks, partners = linear_sum_assignment(np.abs(before[:, None] - after))
        before, after = before[ranks], after[partners]
        sizes, angles = np.maximum(abs(before), abs(after)), np.angle([before, after])
        is_near = (np.abs(angles).sum(0) < np.pi) & (sizes > max(unseen, _BLUR * sizes.max()))
        crosses = is_near & (angles[0] * angles[1] <= 0)
        for i in np.flatnonzero(crosses):
            count = max(ranks[i], partners[i]) + 1
            self._push(sizes[i], partial(self._refine, band, strength, count, before[i], after[i]))
        grazes = is_near & ~crosses & (np.abs(angles).min(0) < _GRAZING / 4**band.halvings)
        if grazes.any() and band.halvings < _MOST_HALVINGS // 2:
            self._push(sizes[grazes].max(), partial(self._halve, band, strength))

    def _halve(self, band: _Band, strength: float) -> None:
        for half in band.halves(counted=True):
            self._examine(half, strength)

    def _refine(
        self, band: _Band, strength: float, count: int, before: complex, after: complex
    ) -> None:
        """Find where one mode crosses. If it was mistaken for another, look more closely."""
        count = band.modes if self.modes.has_all(band.modes) else count

        def gain(offset: float) -> complex:
            expected = before + (after - before) * (offset - band.low) / (band.high - band.low)
            gains = self._gains(offset, count, exactly=True)
            return gains[np.abs(gains - expected).argmin()]

        if gain(band.low).imag * gain(band.high).imag <= 0:
            precision = _BLUR * (band.high - band.low)
            offset = brentq(lambda x: gain(x).imag, band.low, band.high, xtol=precision)
            # At the edge of g, one rounding of the frequency may turn a gain by more than that.
            if abs(np.angle(gain(offset))) < _TOLERANCE or band.halvings >= _MOST_HALVINGS:
                if gain(offset).real > self.best:
                    self.best, self.offset = gain(offset).real, offset
                return
        if band.halvings < _MOST_HALVINGS:
            self._halve(band, strength)
