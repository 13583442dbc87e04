"""How far each result of a run is from being as good as the tolerance asks.

A doubt is an error over its goal. Windows double while any doubt exceeds 1, and one that ends
above `FAR_ABOVE` earns a warning.
"""

import torch
from torch import Tensor

from torchkura.base.errors import Note, ValidityWarning, pass_on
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
    pass_on(notes_on_doubts(run.stationary, run.r_error, run._doubts, settings))


def notes_on_doubts(
    stationary: Tensor, r_error: Tensor, doubts: Tensor, settings: Settings
) -> list[Note]:
    """Say all that in one note, if there is anything to say. A run counts for its worst fault."""
    *of_results, of_step = doubts.unbind(-1)
    drifting = ~stationary
    scattered = stationary & (r_error > FAR_ABOVE * settings.tolerance)
    is_open = (torch.stack(of_results) > FAR_ABOVE) & stationary & ~scattered
    runs = {"drifting": drifting, "scattered": scattered, "partly_settled": is_open.any(0)}
    counts = {name: int(x.sum()) for name, x in (runs | {"step_dependent": of_step > 1}).items()}

    if settings.duration is None:
        when, advice = "in their longest window", "raise max_duration"
    else:
        when, advice = "in the duration that was given", "try a longer transient and duration"
    faults = []
    if counts["drifting"]:
        faults.append(
            f"$drifting of $total runs were still drifting {when}, so their r may be off by more "
            "than r_error"
        )
    if counts["scattered"]:
        faults.append(
            f"$scattered of $total runs reached an r_error of up to {r_error[scattered].max():.2g} "
            f"{when}, far above the tolerance of {settings.tolerance:g}"
        )
    if names := [name for name, x in zip(RESULTS, is_open, strict=True) if x.any()]:
        errors = [f"{name}_error" for name in names if hasattr(Simulation, f"{name}_error")]
        see = f" (see {' and '.join(errors)})" if errors else ""
        faults.append(
            f"in $partly_settled of $total runs r has settled, but {' or '.join(names)} has "
            f"not{see} {when}"
        )
    if faults:
        faults.append(advice)
    if counts["step_dependent"]:
        faults.append(
            "$step_dependent of $total runs still depend on their step after it was made finer "
            "(see step_error). Their motion is sensitive to the smallest change, so compare "
            "several starts, or give a small dt"
        )
    if not faults:
        return []
    return [
        Note.of("unsettled", "; ".join(faults), ValidityWarning, total=stationary.numel(), **counts)
    ]
