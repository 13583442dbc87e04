"""The first sentence of an answer: the best estimate of the onset that the simulation bears out."""

import math
from typing import TYPE_CHECKING, NamedTuple

from torchkura.base.arguments import Scalar
from torchkura.workflows.evidence import Evidence, predicted_onset

if TYPE_CHECKING:
    from torchkura.workflows.onset_result import Onset


class Verdict(NamedTuple):
    """What is known of the onset."""

    kind: str
    """One of "predicted", "simulated", "lost", "gradual", "unseen" and "none"."""
    coupling: float
    """The best estimate, or NaN."""
    sentences: list[str]


def verdict(result: "Onset", realization: int | tuple[()] = ()) -> Verdict:
    """Set one network's threshold beside its simulation, on the way up if that has one."""
    batch = result.simulation.r.shape[:-1]
    k_c, k_sparse, harmonic = (
        None if x is None else x.expand(batch)[realization]
        for x in (result.critical_coupling, result.sparse_critical_coupling, result.first_harmonic)
    )
    assert k_c is not None
    notes = {note.code: note for note in result.notes}
    if note := notes.get("beyond_threshold"):
        what = f"No threshold applies to a model with {note.data['parts']}."
        return Verdict("none", math.nan, [what])
    if k_c == 0:
        return Verdict("none", 0.0, ["There is no threshold: incoherence is unstable at any k."])
    if k_c == math.inf:
        return Verdict(
            "none", math.nan, ["There is no threshold: incoherence never turns unstable."]
        )
    if "unseen_mode" in notes:
        what = f"Incoherence turns unstable at k_c = {k_c:.3g}, in a pattern that r does not see."
        return Verdict("unseen", float(k_c), [what])

    predicted = predicted_onset(k_c, k_sparse)
    theory = f"k_c = {k_c:.3g}" if predicted == k_c else quoted(predicted, k_c)
    shown = Evidence.of(result.net, result.simulation, *result._rising(), predicted, realization)
    if result._only_falls:
        return _on_the_way_down(shown, theory)
    if not shown.contradicts_theory:
        check = (
            ", as the simulation confirms"
            if shown.confirms_theory
            else " by the theory's estimate, which this sweep does not test"
        )
        subject = "Synchrony" if harmonic is None or harmonic == 1 else f"Harmonic {harmonic}"
        return Verdict("predicted", predicted, [f"{subject} sets in at {theory}{check}."])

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


def quoted(k: Scalar, k_c: Scalar) -> str:
    """Write a coupling for a sentence, also in units of k_c if there is one."""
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
