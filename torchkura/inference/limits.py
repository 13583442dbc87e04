"""Say why a recording cannot tell its edges, where that is so."""

import torch

from torchkura.base.errors import warn
from torchkura.inference.phases import Recorded, scatter_of
from torchkura.inference.result import Inference
from torchkura.inference.search import Search

_LOCKED = 0.85  # the phase-locking value from which a pair tells little
_COARSE = 1.5  # radians, by which differences of phase change between two samples
_CLEAR = 4.3  # errors, by which most edges must stand out if few are to have been missed
_INFLATED = 3  # times the least error that the noise allows
_AMPLE = 10  # intervals for each coefficient
_INPUTS = 6  # finding few edges means little if so many unseen ones could synchronize a channel

_EFFECT = "so the errors are large, and edges may be missing or have weights that are too high"


def warn_of_limits(state: Search, result: Inference, recorded: Recorded, has_settled: bool) -> None:
    """Name any common drive, and the chief cause of large errors."""
    if state.drive is not None:
        warn(
            "common_drive",
            f"the channels follow a common drive at {state.drive:.4g} radians per unit of time, "
            "which the model has as a forcing; if it is not steady, some edges may be false",
        )
    kept, n = result.oscillates, len(state.edges)
    noise, errors = result.dynamics.noise[kept], result.weight_error[kept][:, kept]
    threshold = 2 * noise.mean() + 1.6 * result.omega[kept].std()  # about k0, for a Gaussian
    sizes = (result.weight / result.weight_error)[result.edges].abs()
    is_blind = len(sizes) < n and _INPUTS * _CLEAR * errors[state.candidates].median() > threshold
    is_unclear = bool(is_blind or sizes.median() < _CLEAR)

    # Phases that drift freely past each other would give a weight the variance 4·noise/duration.
    intervals, turn = state.data.is_known[:n].sum(1), scatter_of(recorded.theta.diff(dim=0))
    inflation = errors / (4 * noise / (state.data.length * intervals)).sqrt()[:, None]
    is_inflated = inflation[state.candidates].median() > _INFLATED
    is_ample = intervals.median() >= _AMPLE * 2 * state.candidates.sum(1).max()

    if turn > _COARSE and (is_unclear or not len(sizes) or not has_settled):
        warn(
            "too_coarse",
            f"the samples are too coarse, as differences of phase change by {turn:.1f} radians "
            f"between two of them, {_EFFECT}",
        )
    elif is_unclear and not is_ample:
        warn("too_short", f"the recording is too short for so many channels, {_EFFECT}")
    elif 2 * _locked_channels(state) > n or (is_unclear and is_inflated):
        warn(
            "locked",
            "the channels are locked, or move too much alike, to show well who drives whom, "
            f"{_EFFECT}; record them while they recover from a disturbance",
        )
    elif is_unclear:
        warn("too_short", f"the recording is too short for its noise, {_EFFECT}")
    elif not has_settled:
        warn("not_converged", "the search for the edges has not settled, so they may be wrong")


def _locked_channels(state: Search) -> int:
    z = torch.exp(1j * state.data.start[: len(state.edges)]).nan_to_num()
    is_known = (z != 0).double()
    locking = (z.conj() @ z.T).abs() / (is_known @ is_known.T).clamp(min=1)
    return int(((locking > _LOCKED) & state.candidates).any(1).sum())
