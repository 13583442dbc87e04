"""How long each run is integrated: a transient, then windows that double until r has settled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchkura.dynamics import noise
from torchkura.dynamics.averages import BLOCKS, Averages
from torchkura.dynamics.flow import Flow
from torchkura.dynamics.order_parameter import shares
from torchkura.dynamics.scales import Scales

FIRST_WINDOW, LAST_WINDOW = 100, 800  # in each run's unit of time
_MAX_STEPS = 2**31
_CACHE_BYTES = 2**21
_CHUNK_BYTES, _CHUNK_WORK = 2**23, 2**31  # of samples held, and of edge updates between reports


@dataclass(frozen=True)
class Protocol:
    """What the caller fixed; None is chosen for each run."""

    transient: float | None
    duration: float | None
    dt: float | None
    tolerance: float
    max_duration: float | None


class Runs:
    """Runs under way. `theta` is in the flow's frame, and `results` holds their last windows."""

    def __init__(
        self,
        flow: Flow,
        scales: Scales,
        theta: Tensor,
        counters: Tensor,
        advance: Callable[..., Tensor],
        bar: Any,
    ) -> None:
        self.flow, self.scales, self.advance, self.bar = flow, scales, advance, bar
        self.theta, self.counters = theta.clone(), counters.clone()
        self.weight = shares(flow.matrix)
        self.elapsed = torch.zeros_like(scales.unit)
        self.prior = self.elapsed.new_zeros(2, *self.elapsed.shape)
        self.results: dict[str, Tensor] = {}

    def complete(self, protocol: Protocol) -> None:
        """Take every run through its transient and its averaging."""
        unit, dt = self.scales.unit, protocol.dt
        cap = (
            LAST_WINDOW * unit
            if protocol.max_duration is None
            else protocol.max_duration + 0 * unit
        )
        length = torch.minimum(FIRST_WINDOW * unit, cap)
        if protocol.transient != 0:
            self._window(
                length if protocol.transient is None else protocol.transient + 0 * unit, dt, False
            )
        while None in (protocol.transient, protocol.duration) and bool(length.any()):
            self._window(length, dt, True)
            done = self.results["stationary"].clone()
            if protocol.duration is None:
                done &= self.results["r_error"] <= protocol.tolerance
            length = torch.minimum(2 * length, cap) * ~(done | (length >= cap))
        if protocol.duration is not None:
            self._window(protocol.duration + 0 * unit, dt, True)

    def _window(self, length: Tensor, max_step: float | None, measure: bool) -> None:
        """Integrate each run for its own `length`, which may be 0."""
        live = length.any(0)[0].nonzero()[:, 0]
        flow, scales, length = self.flow.select(live), self.scales.select(live), length[..., live]
        steps = (length / (scales.step if max_step is None else max_step) * (1 - 1e-12)).ceil()
        if not (most := float(steps.max())) <= _MAX_STEPS:
            raise ValueError(f"a run would take {most:.1e} steps; check k, dt and the times")
        dt = length / steps.clamp(min=1)
        # Powers of two, so that a run's samples fall on the rows of any batch that it is part of.
        wanted = (length / scales.sampling).clamp(min=2 * BLOCKS).log2().ceil()
        samples = (
            (2 ** torch.minimum(wanted, (steps.clamp(min=1) + 0.5).log2().floor())).round().long()
        )
        steps, rows = steps.long(), int(samples.max())
        stride = rows // samples

        theta, counters = self.theta[..., live], self.counters[..., live]
        averages = Averages(self.weight, theta, self.prior[..., live])
        work = most / rows * flow.matrix.nnz * len(live)
        size = int(max(1, min(_CHUNK_BYTES // theta.nbytes, _CHUNK_WORK // work, 4096)))
        self.bar.total += rows
        for start in range(0, rows, size):
            row = torch.arange(start + 1, min(start + size, rows) + 1, device=theta.device)
            block, row = (row - 1) * BLOCKS // rows, row[:, None, None, None]
            marks, done = row * steps // rows, start * steps // rows
            now = noise.advanced(counters, done, flow.matrix.n)
            phases = self.advance(flow, theta, dt, marks - done, now)
            span = (marks - (row - stride) * steps // rows) * (row % stride == 0) * dt
            piece = max(1, _CACHE_BYTES // theta.nbytes) if theta.device.type == "cpu" else size
            for part in zip(*(x.split(piece) for x in (phases, span, block)), strict=True):
                averages.add(part[0], part[1], part[2], measure)
            theta = phases[-1].contiguous()
            self.bar.update(len(row))

        self.theta[..., live] = theta
        self.counters[..., live] = noise.advanced(counters, steps, flow.matrix.n)
        self.prior[..., live] = averages.recent()
        if measure:
            times = {"dt": dt, "transient": self.elapsed[..., live], "duration": length}
            for name, value in (averages.results(flow.matrix) | times).items():
                kept = self.results.setdefault(name, value)  # the first window has every run
                kept[..., live] = torch.where(length > 0, value, kept[..., live])
        self.elapsed[..., live] += length
