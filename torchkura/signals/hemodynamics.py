"""The Balloon–Windkessel model, which turns activity into the BOLD signal.

The state is s, f − 1, v − 1 and q − 1 in float64, so that a response far below 1 keeps its digits.
The linear part of the equations is solved exactly for each sample, however fast the activity. What
remains is of second order, and changes slowly. It is evaluated once in each block of samples, and
taken to be linear in between.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchkura import kernels
from torchkura.base.arguments import (
    Array,
    Scalar,
    as_float,
    as_scalar,
    double,
    needs_gradient,
    plain,
)
from torchkura.base.memory import require_memory
from torchkura.base.times import require_steps
from torchkura.base.transforms import solver
from torchkura.signals.checks import as_signal

if TYPE_CHECKING:
    from torchkura.kernels.balloon import Samples, Vessels

KAPPA, GAMMA, TAU, ALPHA, RHO, V0 = 0.65, 0.41, 0.98, 0.32, 0.34, 0.02
"""The constants of Friston, Harrison and Penny (2003), in seconds."""

_LONGEST_BLOCK = 0.025  # seconds
_BLOCK_RELAXATION = 0.3  # the most that the fastest rate may be, times a block's length
_OVERSHOOT = 2  # times its steady value, to which the flow may rise
_MOST_SAMPLES = 64  # in a block
_PIECE = 2**17  # values that are worked on at a time
_SAMPLE_BYTES = 64  # for each of them

# The places in the augmented state: the model's own four values, the two remainders and their
# slopes, and the activity and its slope.
_STATE, _REMAINDER, _SLOPE, _INPUT, _INPUT_SLOPE = slice(0, 4), slice(4, 6), slice(6, 8), 8, 9


class Constants(NamedTuple):
    """The constants of the model, each a float64 tensor without axes."""

    kappa: Tensor
    gamma: Tensor
    tau: Tensor
    alpha: Tensor
    rho: Tensor
    v0: Tensor

    @classmethod
    def of(cls, values: tuple[Scalar, ...], device: torch.device) -> "Constants":
        """Convert and check the constants, in the order of the fields."""
        named = zip(cls._fields, values, strict=True)
        given = {name: as_scalar(name, value, sign="positive") for name, value in named}
        for name in ("alpha", "rho"):
            if plain(given[name]) >= 1:
                raise ValueError(f"{name} must lie between 0 and 1, got {plain(given[name]):g}")
        return cls(*(double(value, device) for value in given.values()))

    def longest_block(self, activity: float) -> float:
        """Give the time for which the remainder is linear, under activity of at most this size."""
        kappa, gamma, tau, alpha = map(plain, self[:4])
        flow = 1 + _OVERSHOOT * activity / gamma
        fastest = max(flow ** (1 - alpha) / (alpha * tau), kappa, gamma**0.5)
        halvings = math.ceil(math.log2(fastest * _LONGEST_BLOCK / _BLOCK_RELAXATION))
        return _LONGEST_BLOCK / 2 ** max(halvings, 0)

    def linear_part(self) -> Tensor:
        """Give the matrix of the augmented state's equation, `(10, 10)`."""
        kappa, gamma, tau, alpha, rho, _ = self
        matrix = kappa.new_zeros(_INPUT_SLOPE + 1, _INPUT_SLOPE + 1)
        matrix[0, 0], matrix[0, 1], matrix[0, _INPUT] = -kappa, -gamma, 1
        matrix[1, 0] = 1
        matrix[2, 1], matrix[2, 2] = 1 / tau, -1 / (alpha * tau)
        matrix[3, 1] = (1 + (1 - rho) * (-rho).log1p() / rho) / tau
        matrix[3, 2], matrix[3, 3] = (1 - 1 / alpha) / tau, -1 / tau
        matrix[2, 4] = matrix[3, 5] = 1 / tau
        matrix[4, 6] = matrix[5, 7] = matrix[_INPUT, _INPUT_SLOPE] = 1
        return matrix

    def remainder(self, state: Tensor) -> Tensor:
        """Give what τv' and τq' have beyond their linear parts. `kernels.balloon` has a twin."""
        (_, f, v, q), alpha, rho = state, self.alpha, self.rho
        outflow = (v.log1p() / alpha).expm1()
        washout, exponent = (outflow - v) / (1 + v), -(-rho).log1p() * f
        intake = (1 - rho) / rho * (exponent - (1 + f) * (exponent / (1 + f)).expm1())
        return torch.stack([v / alpha - outflow, intake - washout * (1 + q) + (1 / alpha - 1) * v])

    def signal(self, v: Tensor, q: Tensor) -> Tensor:
        """Give BOLD from v − 1 and q − 1."""
        return self.v0 * (2 * (v - q) / (1 + v) - 7 * self.rho * q - (2 * self.rho - 0.2) * v)


class BoldResponse:
    """Takes the activity of many regions piece by piece, and keeps BOLD at chosen samples."""

    def __init__(
        self,
        constants: Constants,
        dt: float,
        block: float,
        frames: np.ndarray,
        shape: torch.Size,
        backend: str = "auto",
    ) -> None:
        """`frames` counts the samples up to each time that is wanted. `shape` is that of one."""
        self.constants, self.dt, self.frames, self.shape = constants, dt, frames, shape
        self.may_take_kernel = backend != "torchdiffeq"
        self.block = min(max(int(block / dt), 1), _MOST_SAMPLES)
        matrix = constants.linear_part()
        times = dt * torch.arange(self.block + 1, dtype=matrix.dtype, device=matrix.device)
        flows = torch.linalg.matrix_exp(matrix * times[:, None, None])[:, _STATE]
        self.free = flows[..., :_INPUT].contiguous()
        """What the state and the remainder lead to, after each number of samples."""
        of_mean, of_slope = flows[1, :, _INPUT], flows[1, :, _INPUT_SLOPE]
        self.forced = flows[..., _STATE] @ torch.stack([of_mean, of_slope / dt - of_mean / 2], 1)
        """What a sample's mean and its rise lead to, after each number of further samples."""

        self.state, self.driven = (matrix.new_zeros(4, shape.numel()) for _ in range(2))
        """At the start of the present block, and what its samples so far will add by its end."""
        self.remainder = matrix.new_zeros(2, shape.numel())
        self.lowest_flow = matrix.new_zeros(shape.numel())
        self.taken = 0
        self.kept: list[Tensor] = []

    def suits_kernel(self, *inputs: Tensor) -> bool:
        """Tell whether the CPU kernel may take some input."""
        is_allowed = self.may_take_kernel and not needs_gradient(*inputs, self.free, self.state)
        return is_allowed and self.state.device.type == "cpu" and kernels.are_usable()

    def _place(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Count off the next samples, and say where they lie, as `kernels.balloon.Samples` does."""
        index, self.taken = self.taken + np.arange(count), self.taken + count
        frame = np.searchsorted(self.frames, index, side="right")
        to_frame = self.frames[frame] - 1 - index
        to_end = to_frame % self.block  # blocks are counted back from each frame
        since_frame = index + 1 - np.where(frame > 0, self.frames[frame - 1], 0)
        lengths = np.minimum(since_frame, self.block) * (to_end == 0)
        return to_end, lengths, np.where(to_frame == 0, frame - frame[0], -1)

    def take_in_torch(self, activity: Tensor) -> None:
        """Take samples `(S, 1 or 2, M)` in float64: the mean of each, and any rise within it."""
        to_end, lengths, slots = self._place(len(activity))
        cuts = np.union1d(np.flatnonzero(lengths) + 1, [0, len(activity)])
        pieces = activity.split(np.diff(cuts).tolist())
        for (first, end), samples in zip(pairwise(cuts), pieces, strict=True):
            forced = self.forced[to_end[end - 1] : to_end[first] + 1, :, : samples.shape[1]]
            self.driven = self.driven + torch.einsum("sji,sim->jm", forced.flip(0), samples)
            if length := int(lengths[end - 1]):
                self._end_block(length)
            if slots[end - 1] >= 0:
                self.kept.append(self.constants.signal(*self.state[2:, None]))

    def _end_block(self, length: int) -> None:
        free = self.free[length]
        guess = self.driven + free[:, _STATE] @ self.state + free[:, _REMAINDER] @ self.remainder
        remainder = self.constants.remainder(guess)
        slope = (remainder - self.remainder) / (length * self.dt)
        self.state, self.remainder = guess + free[:, _SLOPE] @ slope, remainder
        self.driven = torch.zeros_like(self.driven)
        self.lowest_flow = torch.fmin(self.lowest_flow, guess[1].detach())

    @contextmanager
    def in_kernel(self, count: int) -> Iterator[tuple["Vessels", "Samples"]]:
        """Give the arguments with which the CPU kernel is to take the next samples."""
        from torchkura.kernels.balloon import Samples, Vessels

        to_end, lengths, slots = self._place(count)
        kept = self.state.new_empty(slots.max() + 1, 2, self.shape.numel())
        tensors = self.free, self.forced, self.state, self.driven, self.remainder, self.lowest_flow
        numbers = self.dt, plain(self.constants.alpha), plain(self.constants.rho)
        model = Vessels._make([*(x.detach().numpy() for x in tensors), *numbers])
        yield model, Samples(to_end, lengths, slots, kept.numpy())
        self.kept.append(self.constants.signal(*kept.unbind(1)))

    def require_flow(self, cause: str, region_axis: int) -> None:
        """Refuse a response in which the blood has stopped."""
        if len(stopped := torch.atleast_1d(self.lowest_flow.view(self.shape) <= -1).nonzero()):
            raise ValueError(
                f"the blood flow falls to zero in region {int(stopped[0, region_axis])}, where the "
                "Balloon–Windkessel model has no meaning. That happens if the activity stays "
                f"below about −{plain(self.constants.gamma):.2g} for a few seconds; lower {cause}"
            )

    def result(self) -> Tensor:
        """Give BOLD at the frames."""
        return torch.cat(self.kept).view(-1, *self.shape)


@solver
def balloon(
    activity: Array,
    dt: float,
    *,
    kappa: Scalar = KAPPA,
    gamma: Scalar = GAMMA,
    tau: Scalar = TAU,
    alpha: Scalar = ALPHA,
    rho: Scalar = RHO,
    v0: Scalar = V0,
) -> Tensor:
    """Give the BOLD response to some activity x, by the Balloon–Windkessel model.

    The signal s, the blood flow f, the volume v and the deoxyhaemoglobin q start from rest, at
    s = 0 and f = v = q = 1, and obey:

        s' = x − κs − γ(f − 1)      τv' = f − v^(1/α)
        f' = s                      τq' = f·(1 − (1 − ρ)^(1/f))/ρ − q·v^(1/α − 1)

        BOLD = V₀·(7ρ(1 − q) + 2(1 − q/v) + (2ρ − 0.2)(1 − v))

    Gradients reach the activity and the constants.

    Args:
        activity: x, `(T, ..., N)`. Each sample is held for `dt`.
        dt: The time between two samples, in seconds. It may be of any length.
        kappa: κ, the rate at which the signal decays, per second.
        gamma: γ, the feedback from the flow, per second squared.
        tau: τ, the time that blood takes to pass, in seconds.
        alpha: α, Grubb's exponent.
        rho: ρ, the share of oxygen that is extracted at rest.
        v0: V₀, the blood's share of the volume at rest.

    Returns:
        BOLD, with the shape and the dtype of `activity`. Row i is at the end of sample i.

    Raises:
        ValueError: If the activity would drive the blood flow below zero.

    Example:
        >>> import torch
        >>> import torchkura as tk
        >>> round(float(tk.signals.balloon(torch.full((60, 1), 0.1), dt=1.0)[-1]), 4)
        0.0109
    """
    x, dt = as_signal("activity", activity), as_float("dt", dt, sign="positive")
    constants = Constants.of((kappa, gamma, tau, alpha, rho, v0), x.device)
    block = constants.longest_block(plain(x.abs().max()))
    parts = math.ceil(dt / block)  # of each sample
    require_steps(parts * len(x), "check dt")
    require_memory(
        f"the response to samples of {dt:g} s", _SAMPLE_BYTES * parts * x[0].numel(), x.device
    )
    response = BoldResponse(
        constants, dt / parts, block, parts * np.arange(1, len(x) + 1), x.shape[1:]
    )
    for piece in x.reshape(len(x), -1).split(max(_PIECE // (parts * x[0].numel()), 1)):
        samples = piece.double().repeat_interleave(parts, 0).contiguous()
        if response.suits_kernel(samples):
            from torchkura.kernels.balloon import respond

            with response.in_kernel(len(samples)) as arguments:
                respond(*arguments, samples.detach().numpy())
        else:
            response.take_in_torch(samples[:, None])
    response.require_flow("its size", region_axis=-1)
    return response.result().to(x.dtype)
