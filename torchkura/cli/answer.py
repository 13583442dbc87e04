"""What `torchkura onset` found, in plain words."""

import math
import re
from collections.abc import Iterator
from typing import Any

from torch import Tensor

import torchkura as tk
from torchkura.base.arguments import as_real
from torchkura.base.errors import ConvergenceError, collecting
from torchkura.base.progress import log_stage
from torchkura.cli.output import listed
from torchkura.cli.verdict import quoted, verdict
from torchkura.workflows.onset import LEFT_OUT
from torchkura.workflows.starts import differs

LEVELS = (0.5, 0.9)
THEORIES = {
    "prt": "the phase-resolved theory",
    "tat": "the time-averaged theory",
    "fda": "the frequency distribution approximation",
    "pt": "perturbation theory",
    "mf": "the mean field",
    "oa": "the Ott–Antonsen theory",
}

_UNLOCKING = ("noise", "lag", "delay")  # terms that `locking_coupling` does not cover
_OTHER_PARTS = ("coupling", "terms", "plasticity")  # nor these
_FALLS_BACK = 0.05  # below a level that r has passed
_TRUSTED = 0.05  # the largest error in r of a theory that is worth trusting
_ON_A_THEORY = re.compile(r"\b(PRT|TAT|FDA|PT|MF)\b|second-order expansion|theories of r do not")


def findings(result: tk.Onset) -> dict[str, Any]:
    """Give the answer's numbers, by their keys in the JSON."""
    (k, note), found = locking(result, result.net, result.omega), verdict(result)
    return of_the_sweep(result) | {
        "onset": {"kind": found.kind, "coupling": found.coupling, "sentence": found.sentences[0]},
        "locking_coupling": k,
        "locking_note": note,
    }


def of_the_sweep(result: tk.Onset) -> dict[str, Any]:
    """Give those of them that a batch has too."""

    def passages(start: str) -> dict[str, Tensor]:
        return {f"{level:g}": result.coupling_at(level, start) for level in LEVELS}

    return {
        "first_harmonic": result.first_harmonic,
        "hysteresis": result.hysteresis().tolist() if result._goes_up_and_down else None,
        "coupling_at": passages("random"),
        "coupling_at_from_equal_phases": result.from_equal_phases and passages("equal"),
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
    lines, equal = verdict(result).sentences, result.from_equal_phases
    if equal is None:
        lines += [f"The simulated r {x}." for x in _passages(result, result.simulation, "random")]
    else:
        apart = result.k[differs(equal, result.simulation)]
        lines.append(
            f"The state depends on the start at {len(apart)} of the {len(result.k)} couplings"
            + (
                f", from {quoted(result, apart.min())} to {quoted(result, apart.max())}."
                if len(apart)
                else "."
            )
        )
        for start, run in (("equal", equal), ("random", result.simulation)):
            lines += [f"From {start} phases, r {x}." for x in _passages(result, run, start)]

    if found["hysteresis"] is not None:
        lower, upper = found["hysteresis"]
        if math.isnan(upper):
            lines.append("The way down agrees with the way up: there is no hysteresis.")
        else:
            reach = "the sweep's lowest coupling" if math.isnan(lower) else quoted(result, lower)
            top = quoted(result, upper)
            lines.append(f"There is hysteresis: r depends on the way from {reach} to {top}.")
    if math.isfinite(found["locking_coupling"]):
        lines.append(f"Every node can lock from {quoted(result, found['locking_coupling'])}.")
    if note := found["locking_note"]:
        lines.append(f"{note[0].upper()}{note[1:]}.")
    lines += advice(result, found["theory_errors"])
    return lines + ([f"The sweep ended because {result.ending}."] if result.ending else [])


def _passages(result: tk.Onset, run: tk.Simulation, start: str) -> Iterator[str]:
    """Say what r does at each level, on the way up if the sweep has one."""
    k, order = result._rising()
    r = run.r[order]
    if result._only_falls:
        yield from (_fall(result, k, r, level) for level in LEVELS[::-1])
        return
    for level in LEVELS:
        if r[0] >= level:
            passage, said = k[0], f"is above {level:g} already at {quoted(result, k[0])}"
        elif (passage := result.coupling_at(level, start)).isnan():
            yield f"stays below {level:g} up to {quoted(result, k[-1])}"
            return
        else:
            said = f"passes {level:g} at {quoted(result, passage)}"
        lowest = r.where(k >= passage, 1).argmin()
        if r[lowest] < level - _FALLS_BACK:
            said += f", but falls back to {r[lowest]:.2f} at {quoted(result, k[lowest])}"
        yield said


def _fall(result: tk.Onset, k: Tensor, r: Tensor, level: float) -> str:
    if r[0] >= level:
        return f"is still above {level:g} at {quoted(result, k[0])}"
    if (passage := result.coupling_at(level)).isnan():
        return f"is below {level:g} all the way down from {quoted(result, k[-1])}"
    return f"falls below {level:g} at {quoted(result, passage)}"


def theory_errors(result: tk.Onset) -> dict[str, float]:
    """Give each theory's largest error where r has risen and settled, best first.

    The theories describe the state that is reached from equal phases, if there are several.
    """
    run = result.from_equal_phases or result.simulation
    risen = (run.r >= LEVELS[0]) & run.stationary
    compared = {name: (r, risen) for name, r in result.r.items() if name != "simulation"}
    if result.phase_resolved is not None:
        solved = result.phase_resolved.converged
        if bool((risen & ~solved).any()):
            compared["converged prt"] = (result.r["prt"], risen & solved)
    errors = {
        name: float((r - run.r).abs().nan_to_num(1)[where].max())
        for name, (r, where) in compared.items()
        if r is not None and bool(where.any())
    }
    return dict(sorted(errors.items(), key=lambda item: item[1]))


def trusted(errors: dict[str, float]) -> str | None:
    """Give the best of the theories, if any is good enough."""
    good = [name for name, error in errors.items() if error <= _TRUSTED]
    return next((x for x in good if x != "converged prt" or "prt" not in good), None)


def advice(result: tk.Onset, errors: dict[str, float]) -> list[str]:
    """Say which theory to trust, and spell out the name of each once."""
    names = {
        x: f"{words} ({x.upper()})" for x, words in THEORIES.items() if result.r.get(x) is not None
    }
    if not names:
        return ["No theory of r covers this model, so trust the simulation."]
    if not errors:
        return [
            f"No theory could be checked, as no settled run reached r = {LEVELS[0]:g}.",
            f"The predictions of r are those of {listed([*names.values()])}.",
        ]
    state = " from equal phases" * (result.from_equal_phases is not None)
    lines, others = [], {x: error for x, error in errors.items() if x in names}
    if (best := trusted(errors)) is None:
        lines.append(
            f"No theory predicts r{state} to within {_TRUSTED:g}, so trust the simulation."
        )
    else:
        name, bound = names.pop(best.removeprefix("converged ")), max(errors[best], 0.001)
        runs = f"In settled runs past r = {LEVELS[0]:g}"
        lines.append(f"{runs}, {name} predicts r{state} to within {bound:.3f}.")
        if best not in others:
            lines[-1] = (
                f"{lines[-1][:-1]} where it has converged. Elsewhere its estimate is off by up to "
                f"{errors['prt']:.3f}."
            )
    if rest := [f"{error:.3f} for {names[x]}" for x, error in others.items() if x in names]:
        lines.append(f"The {'other ' * bool(best)}errors reach {listed(rest)}.")
    return lines


def bearing_on_it(warnings: list[str], result: tk.Onset, found: dict[str, Any]) -> list[str]:
    """Leave out the warnings that the answer repeats, or that concern a theory it does not trust.

    The diagnosis explains why a theory fails, and so is given only if one that matters has.
    """
    problems = {} if result.diagnosis is None else result.diagnosis.problems
    best = (trusted(found["theory_errors"]) or "none").split()[-1].upper()
    needs_reasons = best == "NONE" or found.get("onset", {}).get("kind") != "predicted"

    def bears_on_it(message: str) -> bool:
        if message in problems.values():
            return needs_reasons and message != problems.get("mean_field")
        if message in result.notes and _ON_A_THEORY.search(message) and "k_c" not in message:
            return message.startswith(best)
        return "onset" not in found or not message.startswith(LEFT_OUT)

    return [*filter(bears_on_it, warnings)]
