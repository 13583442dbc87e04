"""Appendix B: for γ > 3, λ grows with N while ⟨d²⟩/⟨d⟩ does not."""

from experiments.paper.common import Outcome, Setup, name_of, panels
from experiments.paper.fig2 import both_estimates, draw


def run(setup: Setup) -> Outcome:
    realizations = setup.size({10**3: 10, 10**4: 10, 10**5: 5, 10**6: 2}, {300: 2, 3000: 2})
    figure, axes = panels(1, 2, sharey=True)
    numbers = {}
    for panel, gamma in zip(axes, (3.5, 4.0), strict=True):
        found = {n: both_estimates(setup, n, gamma, count) for n, count in realizations.items()}
        draw(panel, list(found), list(found.values()))
        panel.set(xscale="log", xlabel="N", title=name_of(gamma))
        numbers[name_of(gamma)] = found
    return figure, numbers
