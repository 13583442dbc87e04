"""What `torchkura onset` found, in plain words."""

import math
from typing import Any

from torch import Tensor

import torchkura as tk
from torchkura.base.arguments import as_real
from torchkura.base.errors import ConvergenceError, collecting
from torchkura.base.progress import log_stage
from torchkura.stability.threshold import UNSEEN_MODE
from torchkura.workflows.onset import LEFT_OUT

LEVELS = (0.5, 0.9)
_UNLOCKING = ("noise", "lag", "delay")  # terms that `locking_coupling` does not cover
_OTHER_PARTS = ("coupling", "terms", "plasticity")  # nor these
_TWISTED = 0.1  # a shortfall in r that shows a locked state other than the best
_TRUSTED = 0.05  # the largest error in r of a theory that is worth trusting


def findings(result: tk.Onset) -> dict[str, Any]:
    """Give the answer's numbers, by their keys in the JSON."""
    k, note = locking(result, result.net, result.omega)
    loop = result.hysteresis().tolist() if result._goes_up_and_down else None
    return {
        "first_harmonic": result.first_harmonic,
        "hysteresis": loop,
        "coupling_at": {f"{level:g}": float(result.coupling_at(level)) for level in LEVELS},
        "locking_coupling": k,
        "locking_note": note,
        "theory_errors": theory_errors(result),
        "ending": result.ending,
    }


def locking(result: tk.Onset, net: tk.Network, omega: Tensor) -> tuple[float, str | None]:
    """Give the coupling from which every node of one network can lock, or why there is none."""
    k, reasons = math.nan, []
    # Inertia can shake a locked state only where the edges have directions.
    uncovered = _UNLOCKING + ("inertia",) * net.directed
    is_plain = not result.settings.keys() & _OTHER_PARTS
    if is_plain and not any(
        as_real(name, result.settings.get(name, 0)).any() for name in uncovered
    ):
        log_stage("finding where every node locks")
        try:
            with collecting() as reasons:
                k = float(tk.locking_coupling(net, omega))
        except ConvergenceError as error:
            reasons = [str(error)]
    return k, reasons[0] if reasons else None


def in_words(result: tk.Onset, found: dict[str, Any]) -> list[str]:
    """Give the answer as sentences."""
    k_c = float(result.critical_coupling)

    def at(k: float) -> str:
        return f"k = {k:.3g}" + (f" ({k / k_c:.3g} k_c)" if 0 < k_c < math.inf else "")

    if k_c == 0:
        lines = ["Incoherence is unstable at any coupling: k_c = 0."]
    elif k_c == math.inf:
        lines = ["Incoherence never turns unstable: there is no k_c."]
    else:
        # With delays, the first mode to grow need not be one that r sees.
        may_be_unseen = "delay" in result.settings or UNSEEN_MODE in result.notes
        what = "Incoherence turns unstable" if may_be_unseen else "Synchrony sets in"
        if found["first_harmonic"] > 1:
            what = f"Harmonic {int(found['first_harmonic'])}, which r does not see, sets in"
        lines = [f"{what} at k_c = {k_c:.3g}, by the theory."]
    for note in (note for note in result.notes if note.startswith(LEFT_OUT)):
        parts = note.removeprefix(LEFT_OUT).split(":")[0].strip()
        lines = [f"No threshold is known with {parts}; without, k_c = {k_c:.3g}."]

    for level, k in zip(LEVELS, found["coupling_at"].values(), strict=True):
        if not math.isnan(k):
            lines.append(f"The simulated r passes {level:g} at {at(k)}.")
        elif float(result.simulation.r.max()) < level:
            lines.append(
                f"The simulated r stays below {level:g} up to {at(float(result.k.max()))}."
            )
        else:
            lines.append(
                f"The simulated r is above {level:g} already at {at(float(result.k.min()))}."
            )

    if found["hysteresis"] is not None:
        lower, upper = found["hysteresis"]
        if math.isnan(upper):
            lines.append("The way down agrees with the way up: there is no hysteresis.")
        else:
            reach = "the sweep's lowest coupling" if math.isnan(lower) else at(lower)
            lines.append(f"There is hysteresis: r depends on the way from {reach} to {at(upper)}.")
    if math.isfinite(found["locking_coupling"]):
        lines.append(f"Every node can lock from {at(found['locking_coupling'])}.")
    r = float(result.simulation.r[-1])
    in_phase = r if result.phase_resolved is None else float(result.phase_resolved.r[-1])
    if result.k[-1] > found["locking_coupling"] and r < in_phase - _TWISTED:
        lines.append(
            f"At the last k the run is caught in a twisted state, with r = {r:.2f}; the state that "
            f"PRT follows from equal phases has r = {in_phase:.2f}."
        )
    if note := found["locking_note"]:
        lines.append(f"{note[0].upper()}{note[1:]}.")
    lines += advice(result, found["theory_errors"])
    return lines + ([f"The sweep ended because {result.ending}."] if result.ending else [])


def theory_errors(result: tk.Onset) -> dict[str, float]:
    """Give each theory's largest error where r has risen and settled, best first."""
    if result.phase_resolved is None:
        return {}
    run, solved = result.simulation, result.phase_resolved.converged
    risen = (run.r >= LEVELS[0]) & run.stationary
    compared = {name: (r, risen) for name, r in result.r.items() if name != "simulation"}
    if bool((risen & ~solved).any()):
        compared["converged prt"] = (result.r["prt"], risen & solved)
    errors = {
        name: float((r - run.r).abs().nan_to_num(1)[where].max())
        for name, (r, where) in compared.items()
        if r is not None and bool(where.any())
    }
    return dict(sorted(errors.items(), key=lambda item: item[1]))


def advice(result: tk.Onset, errors: dict[str, float]) -> list[str]:
    """Say which theory to trust."""
    if result.phase_resolved is None:
        return ["No theory of r covers this model, so trust the simulation."]
    if not errors:
        return [f"No theory could be checked, as no settled run reached r = {LEVELS[0]:g}."]
    names = {name: name.upper().replace("CONVERGED", "converged") for name in errors}
    listed = ", ".join(f"{names[name]} {error:.3f}" for name, error in errors.items())
    trusted = [names[name] for name, error in errors.items() if error <= _TRUSTED]
    if "PRT" in trusted and "converged PRT" in trusted:
        trusted.remove("converged PRT")
    choice = trusted[0] if trusted else "only the simulation"
    return [f"Trust {choice} here.", f"Largest errors past r = {LEVELS[0]:g}: {listed}."]
