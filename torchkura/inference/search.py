"""Find the edges, the harmonics and any common drive, each in the light of the others."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkura.base.errors import collecting
from torchkura.dynamics.trajectory import trajectory
from torchkura.inference.function import SharedFunction, p_values
from torchkura.inference.phases import Recorded, scatter_of
from torchkura.inference.regression import (
    Intervals,
    Regression,
    autocovariance,
    memory_of,
    noise_in,
    regress,
)
from torchkura.network import Network

MOST_HARMONICS = 4

_TURN = 0.6  # radians, by which freely drifting differences of phase change in an interval
_LOOKS = 1000  # moments, from which the locking is judged
_INTERVALS_EACH = 20  # for each coefficient, which a longer interval must leave
_LONGEST_GAP, _CORRELATED = 4, 0.03  # intervals before given phases are independent of the noise
_CHANCE = 1e-3  # that a harmonic or a drive is accepted, where there is none
_BESIDE = 400  # frequencies on each side of a line, which show the level of the spectrum
_ROUNDS, _SETTLED = (
    8,
    0.3,
)  # the most; and the change of the weights, in their errors, that ends them
_FEW, _MANY = 0.05, 0.5  # shares of the edges, which change in a round
_KNOWN, _UNLIKELY = 4, 0.1  # errors, by which the typical edge stands out; a p-value
_BLURRED = 2  # times the errors without a harmonic
_BENDING = (
    0.3  # the pull times the time between two samples, from which the path between them bends
)

# No phase model is exact. A weight below about three times this share of the typical one could as
# well come from its flaws, however little noise there is.
_FLAWS = 0.02


@dataclass(eq=False)
class Search:
    """What is known so far. A common drive counts as one more channel, which is the last."""

    data: Intervals
    candidates: Tensor
    edges: Tensor
    """`(N, N)`, for the channels themselves."""
    leading: int = 1
    """The harmonic by which edges are tested."""
    harmonics: int = 1
    drive: float | None = None
    p_value: Any = None
    """Those by which the edges were chosen."""

    def wanted(self, tested: Tensor, harmonics: int) -> Tensor:
        """Ask for the leading harmonic of some pairs, and for the others of the edges."""
        wanted = self.edges.repeat(harmonics, 1, 1)
        wanted[self.leading - 1] |= tested
        if self.drive is not None:
            wanted = torch.nn.functional.pad(wanted, (0, 1, 0, 1))
            wanted[0, :-1, -1] = True
        return wanted

    def on_edges(self, harmonics: int | None = None) -> Regression:
        """Regress on the edges alone."""
        wanted = self.wanted(self.edges, harmonics or self.harmonics)
        return regress(self.data, wanted, [wanted])[0]

    def on_candidates(self, likely: Tensor, is_first: bool = False) -> list[Regression]:
        """Test each candidate beside the `likely` ones, and again beside the edges alone.

        The first test sees that a channel only stands in for a driver. The second is free of the
        bias that many controls bring to a short recording. An edge must pass both.
        """
        wanted, *controls = (
            self.wanted(x, self.harmonics) for x in (self.candidates, likely, self.edges)
        )
        found = regress(self.data, wanted, controls, None if is_first else self.on_edges().residual)
        sizes = self.of_channels(found[0]).coefficients[self.leading - 1, self.edges].norm(dim=-1)
        for own in found if len(sizes) else ():
            flaws = (_FLAWS * sizes.median()) ** 2 * torch.eye(2, device=sizes.device)
            own.covariance[own.covariance[..., 0, 0] > 0] += flaws
        return found

    def choose_edges(self, found: list[Regression], false_share: float) -> None:
        """Take the larger p-value of each pair, and apply the rule of Benjamini and Hochberg."""
        broad, narrow = (p_values(self.of_channels(x), self.edges, self.leading) for x in found)
        self.p_value = broad.maximum(narrow)
        ranked = self.p_value[self.candidates].sort().values
        limits = false_share * torch.arange(1, len(ranked) + 1, device=ranked.device) / len(ranked)
        self.edges = self.candidates & (self.p_value <= ranked.where(ranked <= limits, -1).max())

    def of_channels(self, found: Regression) -> Regression:
        """Leave any drive out."""
        n = len(self.edges)
        return Regression(*(x[:, :n, :n] for x in found[:2]), *(x[:n] for x in found[2:]))


def search(
    recorded: Recorded, candidates: Tensor, harmonics: int | None, false_share: float, bar: Any
) -> tuple[Search, Regression, bool]:
    """Give what was found, the regression that shows it, and whether the rounds have settled."""
    stride = _stride(recorded, candidates)
    data = Intervals.of(recorded, stride, recorded.reach or int(stride > 1))
    state = _first_look(data, candidates, harmonics, false_share)
    if not recorded.reach and (gap := _gap(data, state.on_edges().residual)):
        state.data = Intervals.of(recorded, stride, gap * stride)
    # A diffusing phase strays from its average over a window, or from a line between two samples.
    residual = state.on_edges().residual
    straying = noise_in(state.data, residual) * max(data.window, recorded.dt) / 3
    data = replace(state.data.without_common(residual), variance=data.variance - straying)
    state.data = data
    bar.update()

    likely, before = candidates, None
    for done in range(_ROUNDS):
        if harmonics is None:
            state.harmonics = _harmonics_shown(state)
        found = state.on_candidates(likely) if done else _with_any_drive(state)
        earlier, own = state.edges, state.of_channels(found[0])
        state.choose_edges(found, false_share)
        edges, function = state.edges, SharedFunction.of(own, state.edges, state.leading)
        weight, error = function.weights(own)
        bar.update()

        changed = int((edges != earlier).sum())
        bends = stride == 1 and float((weight * edges).abs().sum(1).max()) * data.length > _BENDING
        moved = (
            math.inf
            if before is None
            else float(((weight - before) / error)[candidates].square().mean())
        )
        # So many controls cost precision. Once most edges are known, the unlikely pairs are dropped
        # from them. Before that, a driver that was missed would lend its effect to other channels.
        is_known = edges.sum() >= len(edges) and (weight / error)[edges].abs().median() > _KNOWN
        if likely is candidates and is_known and changed <= _MANY * int(edges.sum()):
            likely = p_values(own, edges, state.leading) < _UNLIKELY
        elif changed <= max(_FEW * max(done, 1) * int(edges.sum()), done - 2) and (
            moved < _SETTLED**2 or not bends
        ):
            return state, found[0], True
        if bends and state.drive is None:
            state.data = _bent(data, weight * edges, function)
        before = weight
    return state, found[0], False


def _stride(recorded: Recorded, candidates: Tensor) -> int:
    """Take as many samples together as lose next to nothing."""
    known = recorded.theta.isfinite().sum(0)
    most = int(known.median()) // (_INTERVALS_EACH * 2 * int(candidates.sum(1).max()))
    # Locked phases only sway about their common one, so a small change already counts.
    z = torch.exp(1j * recorded.theta[:: len(recorded.theta) // _LOOKS + 1])
    z, count = z.nan_to_num(), z.isfinite().sum(0)
    coherence = (z * z.sum(1, keepdim=True).sgn().conj()).sum(0).abs() / count
    limit = _TURN * float((1 - coherence.square().nanmean()).clamp(min=0).sqrt())
    stride = max(recorded.reach // 2, 1)
    while stride < most:
        longer = stride + max(stride // 4, 1)
        turns = recorded.theta[::longer].diff(dim=0)
        is_mostly_known = turns.isfinite().sum() * longer > 0.8 * known.sum()
        if not (is_mostly_known and scatter_of(turns) < limit):
            break
        stride = longer
    return stride


def _first_look(data: Intervals, candidates: Tensor, harmonics: int | None, share: float) -> Search:
    """Try the first harmonic. The second leads only if it finds more edges, by a stricter test."""
    states = []
    for order, level in ((1, share), (2, share / 10))[:harmonics]:
        state = Search(data, candidates, torch.zeros_like(candidates), order, harmonics or order)
        state.choose_edges(state.on_candidates(candidates, is_first=True), level)
        states.append(state)
        if states[0].edges.sum() >= len(candidates):  # so the first shows enough
            break
    return max(states, key=lambda state: int(state.edges.sum()))


def _gap(data: Intervals, residual: Tensor) -> int:
    """Give the intervals over which an error of measurement, or a filter, ties phases together.

    Short trials can spare one at most, and only if their residuals show such an error.
    """
    covariance = autocovariance(residual, data.is_known).sum(0)
    memory = memory_of(residual, data.is_known, _CORRELATED)
    stretches = int((data.is_known[:, 1:] & ~data.is_known[:, :-1]).sum()) + len(residual)
    affordable = int(data.is_known.sum()) // stretches // _INTERVALS_EACH
    return min(memory, _LONGEST_GAP, max(affordable, int(covariance[1] < 0)))


def _harmonics_shown(state: Search) -> int:
    """Add harmonics to the edges until two in a row show nothing.

    Locked phases visit too little of the circle to tell harmonics apart. One that makes the errors
    of the weights much larger is therefore left out.
    """
    shown, usual = state.leading, None
    for order in range(shown, MOST_HARMONICS + 1):
        if order > shown + 2 or not bool(state.edges.any()):
            break
        found = state.of_channels(state.on_edges(order))
        function = SharedFunction.of(found, state.edges, state.leading)
        error = float(function.weights(found)[1][state.edges].median())
        if error > _BLURRED * (usual := usual or error):
            break
        is_large = function.coefficients[order - 1].norm() > _FLAWS
        if is_large and function.chi_square(order) > -2 * math.log(_CHANCE):
            shown = order
    return shown


def _with_any_drive(state: Search) -> list[Regression]:
    """Regress on all the candidates, and on a clock if one drives the channels.

    Otherwise the channels that follow it most closely would seem to drive the others. The most
    likely clock is the highest line in the spectrum of each channel's rate times its e^(iθ).
    """
    data, count = state.data, state.data.rate.shape[1]
    centre, size = float(data.rate.nanmean().nan_to_num()), 8 * count
    times = data.length * torch.arange(count, device=data.rate.device).double()
    power = times.new_zeros(size)
    for rate, theta in zip(data.rate, data.earlier, strict=True):
        pull = ((rate - rate.nanmean()) * torch.exp(1j * (theta - centre * times))).nan_to_num()
        power += (torch.fft.fft(pull, size).abs().square() / pull.abs().square().sum()).nan_to_num()
    lines = torch.fft.fftfreq(size, data.length / math.tau, dtype=times.dtype, device=times.device)
    frequency = centre + float(lines[power.argmax()])

    around = power.roll(_BESIDE - int(power.argmax()))[: 2 * _BESIDE].median()
    if size * _gamma_tail(len(state.edges), len(state.edges) * power.max() / around) > 1:
        return state.on_candidates(state.candidates)

    driven = replace(state, data=data.with_clock(frequency), drive=frequency)
    found, n = driven.on_candidates(state.candidates), len(state.edges)
    evidence = -torch.maximum(*(x.p_value(1)[:n, n] for x in found)).clamp(min=1e-300).log().sum()
    if size * _gamma_tail(n, evidence) < _CHANCE:
        state.data, state.drive = driven.data, frequency
        return found
    return state.on_candidates(state.candidates)


def _gamma_tail(count: int, total: Tensor) -> float:
    """Give the chance that so many standard exponential numbers add up to more than a total."""
    return float(torch.special.gammaincc(total.new_tensor(count), total))


def _bent(data: Intervals, weight: Tensor, function: SharedFunction) -> Intervals:
    """Let the phases follow the model between the samples, in the place of straight lines."""
    points, dynamics = data.inside.shape[-1], function.dynamics()
    shares = (torch.arange(points + 1, device=weight.device).double() + 0.5).clamp(
        max=points
    ) / points
    is_whole, net = data.is_known.all(0), Network(weight)
    if not bool(is_whole.any()):
        return data
    start, omega = data.start[:, is_whole].T, natural_frequencies(data, weight, function)
    with collecting():
        times = data.length * torch.cat([shares[:1] * 0, shares])
        path = trajectory(net, omega, 1.0, start, times, method="rk4", dynamics=dynamics)[1:]
    miss = start + data.length * data.rate[:, is_whole].T - path[-1]
    inside = data.inside.clone()
    inside[:, is_whole] = (path + shares[:, None, None] * miss)[:-1].permute(2, 1, 0)
    return replace(data, inside=inside)


def natural_frequencies(data: Intervals, weight: Tensor, function: SharedFunction) -> Tensor:
    """Give each channel's mean rate, less the mean pull of its edges."""
    n, pull = len(weight), torch.zeros_like(weight[0])
    for order, (a, b) in enumerate(function.coefficients, 1):
        z = torch.exp(1j * order * data.inside[:n].flatten(1)).nan_to_num()
        z *= (order**2 * data.variance[:n, None] / 2).exp()
        means = z.conj() @ z.T / (z != 0).sum(1, keepdim=True).clamp(min=1)
        pull += (weight * (a * means.imag + b * means.real)).sum(1)
    return data.rate[:n].nanmean(1).nan_to_num() - pull
