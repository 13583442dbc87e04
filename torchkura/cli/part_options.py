"""The options for harmonics, a forcing, triads and plasticity. They need nothing to be loaded."""

import argparse

from torchkura.base.choices import TRIAD_FORMS
from torchkura.cli.shared_options import number_or_file

NEEDS = {
    "forcing_frequency": "forcing",
    "forcing_harmonic": "forcing",
    "triad_form": "triads",
    "relative_triads": "triads",
    "plasticity_shift": "plasticity",
}
"""Options that mean nothing without another."""


def add_parts(command: argparse.ArgumentParser, integrates: bool) -> None:
    """Add the options. A command that does not integrate takes only those that change k_c."""
    add = command.add_argument_group("more of the model").add_argument
    add(
        "--harmonics",
        type=_numbers,
        metavar="A1,A2…",
        help="the coupling is A1·sin φ + A2·sin 2φ + …; write --harmonics=-1,2 if A1 is negative",
    )
    add("--cos-harmonics", type=_numbers, metavar="B1,B2…", help="adds B1·cos φ + B2·cos 2φ + …")
    if not integrates:
        return
    add(
        "--forcing",
        type=number_or_file,
        metavar="F",
        help="adds F·sin(harmonic·(frequency·t − θ)): a rate, or a file with one for each node",
    )
    add(
        "--forcing-frequency",
        type=float,
        metavar="Ω",
        help="its frequency (default: 0, which pins the phases)",
    )
    add("--forcing-harmonic", type=int, metavar="P", help="its harmonic (default: 1)")
    add(
        "--triads",
        type=float,
        metavar="STRENGTH",
        help="couples the triples of a hypergraph FILE, or else the network's closed triangles",
    )
    add("--triad-form", choices=TRIAD_FORMS, help="the form of that term (default: symmetric)")
    add("--relative-triads", action="store_true", default=None, help="multiply that strength by k")
    add("--plasticity", type=float, metavar="RATE", help="the edges adapt at this rate")
    add(
        "--plasticity-shift",
        type=float,
        metavar="RADIANS",
        help="the phase shift of their rule (default: −π/2, which is Hebbian)",
    )


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers like 1,0.5; got {text!r}") from None
