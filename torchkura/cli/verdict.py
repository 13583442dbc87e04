"""The first sentence of an answer: the best estimate of the onset that the simulation bears out."""

import math
from typing import NamedTuple

import torchkura as tk
from torchkura.base.arguments import Scalar
from torchkura.stability.threshold import UNSEEN_MODE
from torchkura.workflows.evidence import Evidence, predicted_onset
from torchkura.workflows.onset import LEFT_OUT


class Verdict(NamedTuple):
    """What is known of the onset."""

    kind: str
    """One of "predicted", "simulated", "lost", "gradual", "unseen" and "none"."""
    coupling: float
    """The best estimate, or NaN."""
    sentences: list[str]


def verdict(result: tk.Onset) -> Verdict:
    """Set the theory's threshold beside the simulation, on its way up if it has one."""
    k_c = float(result.critical_coupling)
    for note in result.notes:
        if note.startswith(LEFT_OUT):
            parts = note.removeprefix(LEFT_OUT).split(":")[0].strip()
            return Verdict("none", math.nan, [f"No threshold applies to a model with {parts}."])
    if k_c == 0:
        return Verdict("none", 0.0, ["There is no threshold: incoherence is unstable at any k."])
    if k_c == math.inf:
        return Verdict(
            "none", math.nan, ["There is no threshold: incoherence never turns unstable."]
        )
    if UNSEEN_MODE in result.notes:
        what = f"Incoherence turns unstable at k_c = {k_c:.3g}, in a pattern that r does not see."
        return Verdict("unseen", k_c, [what])

    predicted = predicted_onset(result.critical_coupling, result.sparse_critical_coupling)
    theory = f"k_c = {k_c:.3g}" if predicted == k_c else quoted(result, predicted)
    shown = Evidence.of(result.net, result.simulation, *result._rising(), predicted)
    if result._only_falls:
        return _on_the_way_down(shown, theory)
    if not shown.contradicts_theory:
        check = (
            ", as the simulation confirms"
            if shown.confirms_theory
            else " by the theory's estimate, which this sweep does not test"
        )
        return Verdict("predicted", predicted, [f"{_subject(result)} at {theory}{check}."])

    doubt = f"The theory's threshold, {theory}, does not describe this."
    if shown.is_too_small:
        what = "This network has no sharp onset, as it is so small that r is large by chance."
        return Verdict("gradual", math.nan, [what, doubt])
    if shown.is_gradual:
        ends = shown.on_the_rise[[0, -1]]
        first, last = (f"{shown.r[i]:.2f} at k = {shown.k[i]:.3g}" for i in ends)
        what = f"This network has no sharp onset: its r creeps up from {first} to {last}."
        return Verdict("gradual", math.nan, [what, doubt])
    return _by_simulation(shown, doubt)


def quoted(result: tk.Onset, k: Scalar) -> str:
    """Write a coupling for a sentence, also in units of k_c if there is one."""
    k_c = float(result.critical_coupling)
    return f"k = {k:.3g}" + (f" ({k / k_c:.3g} k_c)" if 0 < k_c < math.inf else "")


def _by_simulation(shown: Evidence, doubt: str) -> Verdict:
    before, after = shown.gap_at(shown.begun)
    if after == math.inf:
        what = f"The simulation shows no onset up to k = {before:.3g}."
        return Verdict("none", math.nan, [what, doubt])
    if after == shown.k[0]:
        what = f"The network is partly in step already at k = {after:.3g}, where the sweep begins."
        return Verdict("none", math.nan, [what, doubt])
    where = f"between k = {before:.3g} and {after:.3g}, where r passes {shown.begun:.2g}"
    return Verdict("simulated", (before + after) / 2, [f"Synchrony sets in {where}.", doubt])


def _on_the_way_down(shown: Evidence, theory: str) -> Verdict:
    """Synchrony can outlast the coupling that it needs to arise, so this tests no threshold."""
    caveat = f"A falling sweep does not test the theory's threshold for the way up, {theory}."
    is_scattered = shown.r < shown.begun
    if is_scattered[-1]:
        what = f"There is no synchrony to lose at k = {shown.k[-1]:.3g}, where the sweep begins."
        return Verdict("none", math.nan, [what, caveat])
    if not is_scattered.any():
        what = f"Synchrony is not lost down to k = {shown.k[0]:.3g}, where the sweep ends."
        return Verdict("none", math.nan, [what, caveat])
    place = int(is_scattered.nonzero()[0][-1])
    after, before = shown.k[place : place + 2]
    where = f"between k = {before:.3g} and {after:.3g}, where r falls below {shown.begun:.2g}"
    return Verdict("lost", (before + after) / 2, [f"Synchrony is lost {where}.", caveat])


def _subject(result: tk.Onset) -> str:
    harmonic = 1 if result.first_harmonic is None else int(result.first_harmonic)
    return "Synchrony sets in" if harmonic == 1 else f"Harmonic {harmonic} sets in"
