"""How far each result of a run is from being as good as the tolerance asks.

A doubt is an error over its goal. Windows double while any doubt exceeds 1, and one that ends
above `FAR_ABOVE` earns a warning.
"""

import torch
from torch import Tensor

from torchkura.base.errors import warn
from torchkura.dynamics.settings import Settings
from torchkura.dynamics.simulation import Simulation
from torchkura.model.rates import Rates

FAR_ABOVE = 3

RESULTS = ("metastability", "r_groups", "r_harmonics", "node_frequency", "phase_locking")
"""Those besides r whose doubts are kept, in this order. That of the step follows them."""

# The goals, in units of the tolerance. A mean frequency is known only to about one slip in a
# window, and the phase locking of a drifting pair to about one over the root of its slips.
_FREQUENCY_GOAL, _PAIR_GOAL = 30, 10
_NOISE_SIGMAS = 3
_BY_LAG = 0.2  # of the pull: about how far a lag sets even equal oscillators apart in frequency


def doubts_of(results: dict[str, Tensor], rates: Rates, tolerance: float) -> Tensor:
    """Give the doubts about the `RESULTS` of one window, `(B, 5, C)`.

    What only serves as evidence for them is taken out of `results`.
    """
    doubts = dict.fromkeys(RESULTS, torch.zeros_like(results["r"]))
    doubts["metastability"] = results.pop("metastability_error") / tolerance
    for name in results.keys() & {"r_groups", "r_harmonics"}:
        worst = torch.maximum(results[f"{name}_error"], results.pop(f"{name}_drift"))
        doubts[name] = worst.nan_to_num().amax(1, keepdim=True) / tolerance
    if "phase_locking" in results:
        doubts["phase_locking"] = results.pop("phase_locking_error") / (_PAIR_GOAL * tolerance)

    # Frequencies are judged against how much they differ. No window removes the scatter that noise
    # gives them, which `node_frequency_error` reports.
    scale = rates.spread + _BY_LAG * (rates.pull * rates.skew + rates.push)
    scale = scale.where(scale > 0, 1 / rates.unit)
    from_noise = _NOISE_SIGMAS * (2 * rates.noise / results["duration"]).sqrt()
    goal = _FREQUENCY_GOAL * tolerance * scale + from_noise
    doubts["node_frequency"] = results["node_frequency_error"].amax(1, keepdim=True) / goal
    return torch.cat([*doubts.values()], 1).nan_to_num()


def warn_if_unsettled(run: Simulation, settings: Settings) -> None:
    """Warn of runs that ended drifting, or with some result far from its goal."""
    assert run._doubts is not None
    warn_of_doubts(run.stationary, run.r_error, run._doubts, settings)


def warn_of_doubts(stationary: Tensor, r_error: Tensor, doubts: Tensor, settings: Settings) -> None:
    """Do the same from the fields of a `Simulation` that tell it."""
    if settings.duration is None:
        when, advice = "in their longest window", "raise max_duration"
    else:
        when, advice = "in the duration that was given", "try a longer transient and duration"
    drifting, total = ~stationary, stationary.numel()
    if count := int(drifting.sum()):
        warn(
            f"{count} of {total} runs were still drifting {when}, so their r may be off by more "
            f"than r_error; {advice}"
        )
    scattered = ~drifting & (r_error > FAR_ABOVE * settings.tolerance)
    if count := int(scattered.sum()):
        worst = float(r_error[scattered].max())
        warn(
            f"{count} of {total} runs reached an r_error of up to {worst:.2g} {when}, far above "
            f"the tolerance of {settings.tolerance:g}; {advice}"
        )

    *of_results, of_step = doubts.unbind(-1)
    has_sound_r = ~drifting & ~scattered
    for name, doubt in zip(RESULTS, of_results, strict=True):
        if count := int(((doubt > FAR_ABOVE) & has_sound_r).sum()):
            see = f" (see {name}_error)" if hasattr(Simulation, f"{name}_error") else ""
            warn(
                f"in {count} of {total} runs r has settled, but {name} has not{see} {when}; "
                f"{advice}"
            )
    if count := int((of_step > 1).sum()):
        warn(
            f"{count} of {total} runs still depend on their step after it was made finer (see "
            "step_error). Their motion is sensitive to the smallest change, so compare several "
            "starts, or give a small dt"
        )
