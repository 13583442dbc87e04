"""What a rising sweep shows about the onset, and which couplings it lacks to show more."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchkura.dynamics import Simulation
from torchkura.network import Network, matrix_of, per_network, shares

# r has begun to rise at the first level, and at least at this multiple of what random phases give.
_BEGUN, _ABOVE_CHANCE = 0.2, 2.5
_RISE = 0.3  # by which it has then risen further
_FEW_NODES = 0.45  # a network in which r has only begun to rise here is too small to have an onset

# A rise that takes over this factor in k is no sharp onset. Only a much steeper one marks an onset
# by itself, where no theory says that it begins there.
_CREEPING, _STEEP = 1.5, 1.2
_EARLY, _LATE = 0.85, 1.15  # times a predicted onset: r must begin to rise between these
_CLOSE = 1.07  # the ratio of two couplings that need none between them
_PARTS = 4  # into which a wider gap is cut


def predicted_onset(k_c: Tensor, k_sparse: Tensor | None) -> float:
    """Give the best of the theory's thresholds."""
    return float(k_c if k_sparse is None or k_sparse.isnan() else k_sparse)


@dataclass(frozen=True, eq=False)
class Evidence:
    """One network's r at rising couplings, beside the onset that the theory predicts."""

    k: np.ndarray
    r: np.ndarray
    """The largest of any harmonic."""
    begun: float
    """The r at which the rise has begun."""
    predicted: float

    @classmethod
    def of(
        cls,
        net: Network,
        run: Simulation,
        k: Tensor,
        places: Tensor,
        predicted: float,
        realization: int | tuple[()] = (),
    ) -> "Evidence":
        """Take the rising couplings `k`, which have these `places` in the sweep."""
        r = run.r if run.r_harmonics is None else torch.maximum(run.r, run.r_harmonics.amax(-1))
        squares = per_network(net, shares(matrix_of(net)).square().sum((1, 2))).expand(r.shape[:-1])
        begun = max(_BEGUN, _ABOVE_CHANCE * math.sqrt(math.pi / 4 * float(squares[realization])))
        k, r = k[realization], r.gather(-1, places)[realization]
        return cls(k.cpu().numpy(), r.cpu().numpy(), begun, predicted)

    @property
    def is_too_small(self) -> bool:
        """Whether the network's r is large by chance."""
        return self.begun >= _FEW_NODES

    @property
    def on_the_rise(self) -> np.ndarray:
        """The places at which r has begun to rise, and is not yet well under way."""
        is_short = np.maximum.accumulate(self.r) < self.begun + _RISE
        return np.flatnonzero((self.r >= self.begun) & is_short)

    @property
    def contradicts_theory(self) -> bool:
        """Whether r rises too early, too late or too slowly. More couplings cannot undo that."""
        has_begun, ratio = self.r >= self.begun, self.k / self.predicted
        is_off = (has_begun & (ratio <= _EARLY)) | (~has_begun & (ratio >= _LATE))
        return self.is_too_small or bool(is_off.any()) or self._width > _CREEPING

    @property
    def is_gradual(self) -> bool:
        """Whether r rises too slowly to mark an onset."""
        return self.is_too_small or (self.contradicts_theory and self._width > _STEEP)

    @property
    def confirms_theory(self) -> bool:
        """Whether couplings close to the prediction on both sides show a sharp rise there."""
        gap = before, after = self.gap_at(self.begun)
        is_near = _EARLY * self.predicted <= before and after <= _LATE * self.predicted
        if self.contradicts_theory or not (is_near or _is_close(gap)):
            return False
        # Above an onset r grows as a square root, so a sweep that ends early can show its pace too.
        share = np.log(self.k[self.k >= after] / before) / math.log(_CREEPING)
        is_steep = (share <= 1) & (self.r[self.k >= after] >= self.begun + _RISE * np.sqrt(share))
        return bool(is_steep.any()) or _is_close(self.gap_at(self.begun + _RISE))

    def gap_at(self, level: float) -> tuple[float, float]:
        """Give the couplings between which r first reaches a level; 0 or infinity past an end."""
        place = int(np.argmax(np.append(self.r >= level, True)))
        before, after = np.concatenate([[0], self.k, [math.inf]])[place : place + 2]
        return float(before), float(after)

    def lacking(self) -> list[float]:
        """Give further couplings within the sweep, if those could change what it shows."""
        if self.confirms_theory or self.is_gradual:
            return []
        gaps = sorted({self.gap_at(self.begun), self.gap_at(self.begun + _RISE)})
        wide = [gap for gap in gaps if gap[0] > 0 and gap[1] < math.inf and not _is_close(gap)]
        return [k for gap in wide for k in np.geomspace(*gap, _PARTS + 1)[1:-1].tolist()]

    @property
    def _width(self) -> float:
        """A factor in k that the rise takes at least."""
        k = self.k[self.on_the_rise]
        return float(k[-1] / k[0]) if len(k) and k[0] > 0 else 1.0


def _is_close(gap: tuple[float, float]) -> bool:
    return gap[1] <= _CLOSE * gap[0]
