"""What a sweep has found, in numbers and in plain words."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchkura.base.errors import ConvergenceError, Note, collecting
from torchkura.base.progress import log_stage
from torchkura.base.result import Result, listed
from torchkura.dynamics import Simulation
from torchkura.locking import locking_coupling
from torchkura.model.inertia import INERTIA
from torchkura.network import Network
from torchkura.workflows.passages import LEVELS, is_on_the_way_down, near_miss
from torchkura.workflows.predictions import predictions
from torchkura.workflows.starts import differs
from torchkura.workflows.verdict import Verdict, quoted, verdict

if TYPE_CHECKING:
    from torchkura.workflows.onset_result import Onset

THEORIES = {
    "prt": "the phase-resolved theory",
    "tat": "the time-averaged theory",
    "fda": "the frequency distribution approximation",
    "pt": "perturbation theory",
    "mf": "the mean field",
    "oa": "the Ott–Antonsen theory",
    "clusters": "the theory of clusters",
    "hysteresis": "the theory of hysteresis",
}
_ABBREVIATED = ("prt", "tat", "fda", "pt", "mf", "oa")

_FALLS_BACK = 0.05  # below a level that r has passed
_TRUSTED = 0.05  # the largest error in r of a theory that is worth trusting


@dataclass(frozen=True, repr=False, eq=False)
class Answer(Result):
    """`Onset.answer` describes the fields. In a batch, those of type `Any` gain an axis."""

    kind: str
    coupling: Any
    sentences: tuple[str, ...]
    coupling_at: dict[str, Tensor]
    coupling_at_from_equal_phases: dict[str, Tensor] | None
    hysteresis: Tensor | None
    locking_coupling: Any
    locking_note: Any
    theory_errors: dict[str, float]
    notes: tuple[Note, ...]

    @property
    def sentence(self) -> str:
        """The first of the sentences."""
        return self.sentences[0]

    def __str__(self) -> str:
        return "\n".join(self.sentences)


def answer_of(result: "Onset") -> Answer:
    """Work out the answer. That of a batch leaves the details of each sweep to its numbers."""

    def passages(start: str) -> dict[str, Tensor]:
        return {f"{level:g}": result.coupling_at(level, start) for level in LEVELS}

    net, errors, is_batch = result.net, theory_errors(result), result.simulation.r.ndim > 1
    if is_batch:
        omega = result.omega.expand(len(result.simulation.r), -1)
        nets = [net] * len(omega) if net.realizations is None else [*net]
        ks, reasons = zip(
            *(_locking(result, *x) for x in zip(nets, omega, strict=True)), strict=True
        )
        locking: tuple[Any, Any] = torch.tensor(ks, dtype=torch.float64), list(reasons)
        kind, coupling, lines = _of_batch([verdict(result, i) for i in range(len(omega))])
    else:
        locking, (kind, coupling, lines) = _locking(result, net, result.omega), verdict(result)
    loop = result.hysteresis() if result._goes_up_and_down else None
    if not is_batch:
        lines += _of_the_sweep(result, loop, *locking) + predictions(result)
    lines += advice(result, errors)
    if result.ending:
        lines.append(f"The sweep ended because {result.ending}.")
    from_equal = None if result.from_equal_phases is None else passages("equal")
    notes = tuple(note for note in result.notes if _bears_on_it(note, kind, trusted(errors)))
    numbers = passages("random"), from_equal, loop, *locking, errors
    return Answer(kind, coupling, tuple(lines), *numbers, notes)


def short_name(curve: str) -> str:
    """Give the name that heads a curve's column."""
    return curve.upper() if curve in _ABBREVIATED else curve


def _of_batch(verdicts: list[Verdict]) -> tuple[str, Any, list[str]]:
    kinds = {x.kind for x in verdicts}
    couplings = torch.tensor([x.coupling for x in verdicts], dtype=torch.float64)
    found = couplings[couplings.isfinite()]
    what = "The loss of synchrony" if "lost" in kinds else "An onset"
    sentence = f"{what} is placed in {len(found)} of the {len(verdicts)} realizations"
    if len(found):
        sentence += f", from k = {found.min():.3g} to {found.max():.3g}"
    return kinds.pop() if len(kinds) == 1 else "mixed", couplings, [f"{sentence}."]


def _locking(result: "Onset", net: Network, omega: Tensor) -> tuple[float, str | None]:
    """Give the coupling from which every node of one network can lock, or why there is none."""
    # Inertia can shake a locked state only where the edges have directions.
    if set(result._parts) - (set() if net.directed else {INERTIA}):
        return math.nan, None
    log_stage("finding where every node locks")
    try:
        with collecting() as reasons:
            return float(locking_coupling(net, omega)), next(iter(reasons), None)
    except ConvergenceError as error:
        return math.nan, str(error)


def _of_the_sweep(
    result: "Onset", loop: Tensor | None, locking: float, locking_note: str | None
) -> list[str]:
    """Say how r rises from each start, whether it has a loop, and where all the nodes lock."""
    equal, k_c = result.from_equal_phases, result.critical_coupling
    if equal is None:
        lines = [f"The simulated r {x}." for x in _passages(result, result.simulation, "random")]
    else:
        apart = result.k[differs(equal, result.simulation)]
        where = f"at {len(apart)} of the {len(result.k)} couplings"
        if len(apart):
            where += f", from {quoted(apart.min(), k_c)} to {quoted(apart.max(), k_c)}"
        lines = [f"The state depends on the start {where}."]
        for start, run in (("equal", equal), ("random", result.simulation)):
            lines += [f"From {start} phases, r {x}." for x in _passages(result, run, start)]

    if loop is not None and loop[1].isnan():
        lines.append("The way down agrees with the way up: there is no hysteresis.")
    elif loop is not None:
        reach = "the sweep's lowest coupling" if loop[0].isnan() else quoted(loop[0], k_c)
        top = quoted(loop[1], k_c)
        lines.append(f"There is hysteresis: r depends on the way from {reach} to {top}.")
    if math.isfinite(locking):
        lines.append(f"Every node can lock from {quoted(locking, k_c)}.")
    if locking_note:
        lines.append(f"{locking_note[0].upper()}{locking_note[1:]}.")
    return lines


def _passages(result: "Onset", run: Simulation, start: str) -> Iterator[str]:
    """Say what r does at each level, on the way up if the sweep has one."""
    k, order = result._rising()
    r, k_c = run.r[order], result.critical_coupling
    if result._only_falls:
        yield from (_fall(result, k, r, level) for level in LEVELS[::-1])
        return
    for level in LEVELS:
        if r[0] >= level:
            passage, said = k[0], f"is above {level:g} already at {quoted(k[0], k_c)}"
        elif (passage := result.coupling_at(level, start)).isnan():
            yield f"stays below {level:g} up to {quoted(k[-1], k_c)}"
            return
        else:
            said = f"passes {level:g} at {quoted(passage, k_c)}"
        if (near := near_miss(r[k < passage], run.r_error[order][k < passage], level)) is not None:
            said += f", and comes within its error of that already at {quoted(k[near], k_c)}"
        lowest = r.where(k >= passage, 1).argmin()
        if r[lowest] < level - _FALLS_BACK:
            said += f", but falls back to {r[lowest]:.2f} at {quoted(k[lowest], k_c)}"
        yield said


def _fall(result: "Onset", k: Tensor, r: Tensor, level: float) -> str:
    k_c = result.critical_coupling
    if r[0] >= level:
        return f"is still above {level:g} at {quoted(k[0], k_c)}"
    if (passage := result.coupling_at(level)).isnan():
        return f"is below {level:g} all the way down from {quoted(k[-1], k_c)}"
    return f"falls below {level:g} at {quoted(passage, k_c)}"


def _predicted(result: "Onset") -> dict[str, Tensor]:
    """Give r by each theory. Of a loop, take the branch that each run follows once it has risen."""
    found = {name: r for name, r in result.r.items() if name in THEORIES and r is not None}
    if (loop := result.loop) is not None:
        is_falling = is_on_the_way_down(result.k, result.settings["continuation"])
        is_falling |= result.from_equal_phases is not None
        found["hysteresis"] = loop.falling.where(is_falling, loop.after_jump)
    return found


def theory_errors(result: "Onset") -> dict[str, float]:
    """Give each theory's largest error where r has risen and settled, best first.

    The theories describe the state that is reached from equal phases, if there are several.
    """
    run = result.from_equal_phases or result.simulation
    risen = (run.r >= LEVELS[0]) & run.stationary
    compared = {name: (r, risen) for name, r in _predicted(result).items()}
    if result.phase_resolved is not None:
        solved = result.phase_resolved.converged
        if bool((risen & ~solved).any()):
            compared["converged prt"] = (result.phase_resolved.r, risen & solved)
    errors = {
        name: float((r - run.r).abs().nan_to_num(1)[where].max())
        for name, (r, where) in compared.items()
        if bool(where.any())
    }
    return dict(sorted(errors.items(), key=lambda item: item[1]))


def trusted(errors: dict[str, float]) -> str | None:
    """Give the best of the theories, if any is good enough."""
    good = [name for name, error in errors.items() if error <= _TRUSTED]
    return next((x for x in good if x != "converged prt" or "prt" not in good), None)


def advice(result: "Onset", errors: dict[str, float]) -> list[str]:
    """Say which theory to trust, and spell out the name of each once."""
    predicted = _predicted(result)
    names = {
        x: f"{words} ({x.upper()})" if x in _ABBREVIATED else words
        for x, words in THEORIES.items()
        if x in predicted
    }
    if not names:
        return ["No theory of r covers this model, so trust the simulation."]
    if not errors:
        return [
            f"No theory could be checked, as no settled run reached r = {LEVELS[0]:g}.",
            f"The predictions of r are those of {listed([*names.values()])}.",
        ]
    errors = {name: max(error, 0.001) for name, error in errors.items()}  # so that none reads as 0
    state = " from equal phases" * (result.from_equal_phases is not None)
    lines, others = [], {x: error for x, error in errors.items() if x in names}
    if (best := trusted(errors)) is None:
        lines.append(
            f"No theory predicts r{state} to within {_TRUSTED:g}, so trust the simulation."
        )
    else:
        name, bound = names.pop(best.removeprefix("converged ")), errors[best]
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


def _bears_on_it(note: Note, kind: str, best: str | None) -> bool:
    """Leave out the notes that the answer repeats, or that concern a theory it does not trust.

    The diagnosis explains why a theory fails, and so is given only if one that matters has.
    """
    if note.code == "assumption":
        return (best is None or kind != "predicted") and note.data["name"] != "mean_field"
    if theory := note.data.get("theory"):
        return best in (theory, f"converged {theory}")
    return note.code != "beyond_threshold"
