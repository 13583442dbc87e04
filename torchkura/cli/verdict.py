"""The first sentence of an answer: the best estimate of the onset that the simulation bears out."""

import math
from typing import NamedTuple

import numpy as np
import torch

import torchkura as tk
from torchkura.base.arguments import Scalar
from torchkura.network import matrix_of, shares
from torchkura.stability.threshold import UNSEEN_MODE
from torchkura.workflows.onset import LEFT_OUT

# r has begun to rise at the first level, and at least at this multiple of what random phases give.
_BEGUN, _ABOVE_CHANCE = 0.2, 2.5
_RISE = 0.3  # by which it has then risen further
_FEW_NODES = 0.45  # a network in which r has only begun to rise here is too small to have an onset

# A rise that takes over this factor in k is no sharp onset. Only a much steeper one marks an onset
# by itself, where no theory says that it begins there.
_CREEPING, _STEEP = 1.5, 1.2
_EARLY, _LATE = 0.85, 1.15  # times a predicted onset: r must begin to rise between these


class Verdict(NamedTuple):
    """What is known of the onset."""

    kind: str
    """One of "predicted", "simulated", "gradual", "unseen" and "none"."""
    coupling: float
    """The best estimate, or NaN."""
    sentences: list[str]


def verdict(result: tk.Onset) -> Verdict:
    """Set the theory's threshold beside the simulation, on its way up."""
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

    predicted, theory = _prediction(result)
    (k, r), (low, high) = _rise(result), _levels(result.net)
    is_early, is_late = (r >= low) & (k <= _EARLY * predicted), (r < low) & (k >= _LATE * predicted)
    rising = k[(r >= low) & (np.maximum.accumulate(r) < high)]
    width = rising[-1] / rising[0] if len(rising) and rising[0] > 0 else 1
    if low < _FEW_NODES and not (width > _CREEPING or is_early.any() or is_late.any()):
        is_tested = bool((r < low).any() and (r >= low).any())
        check = "as the simulation confirms" if is_tested else "which this sweep does not test"
        return Verdict("predicted", predicted, [f"{_subject(result)} at {theory}, {check}."])

    doubt = f"The theory's threshold, {theory}, does not describe this."
    if low >= _FEW_NODES:
        what = "This network has no sharp onset, as it is so small that r is large by chance."
        return Verdict("gradual", math.nan, [what, doubt])
    if width > _STEEP:
        first, last = (f"{r[k == x][0]:.2f} at k = {x:.3g}" for x in (rising[0], rising[-1]))
        what = f"This network has no sharp onset: its r creeps up from {first} to {last}."
        return Verdict("gradual", math.nan, [what, doubt])
    return _by_simulation(k, r, low, doubt)


def quoted(result: tk.Onset, k: Scalar) -> str:
    """Write a coupling for a sentence, also in units of k_c if there is one."""
    k_c = float(result.critical_coupling)
    return f"k = {k:.3g}" + (f" ({k / k_c:.3g} k_c)" if 0 < k_c < math.inf else "")


def _by_simulation(k: np.ndarray, r: np.ndarray, low: float, doubt: str) -> Verdict:
    if not (r >= low).any():
        what = f"The simulation shows no onset up to k = {k[-1]:.3g}."
        return Verdict("none", math.nan, [what, doubt])
    if (place := int(np.argmax(r >= low))) == 0:
        what = f"The network is partly in step already at k = {k[0]:.3g}, where the sweep begins."
        return Verdict("none", math.nan, [what, doubt])
    before, after = k[place - 1 : place + 1]
    what = f"Synchrony sets in between k = {before:.3g} and {after:.3g}, where r passes {low:.2g}."
    return Verdict("simulated", (before + after) / 2, [what, doubt])


def _prediction(result: tk.Onset) -> tuple[float, str]:
    """Give the best of the theory's thresholds, and name it."""
    k_c, sparse = float(result.critical_coupling), result.sparse_critical_coupling
    if sparse is None or math.isnan(k := float(sparse)):
        return k_c, f"k_c = {k_c:.3g}"
    return k, quoted(result, k)


def _subject(result: tk.Onset) -> str:
    harmonic = 1 if result.first_harmonic is None else int(result.first_harmonic)
    return "Synchrony sets in" if harmonic == 1 else f"Harmonic {harmonic} sets in"


def _rise(result: tk.Onset) -> tuple[np.ndarray, np.ndarray]:
    """Give the rising couplings, and at each the largest r of any harmonic."""
    (k, order), run = result._rising(), result.simulation
    r = run.r if run.r_harmonics is None else torch.maximum(run.r, run.r_harmonics.amax(-1))
    return k.cpu().numpy(), r[order].cpu().numpy()


def _levels(net: tk.Network) -> tuple[float, float]:
    """Give the r at which the rise has begun, and the one at which it is well under way."""
    by_chance = math.sqrt(math.pi / 4 * float((shares(matrix_of(net)) ** 2).sum()))
    low = max(_BEGUN, _ABOVE_CHANCE * by_chance)
    return low, low + _RISE
