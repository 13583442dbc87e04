"""Fig. 4: the simulation and the theories, for power laws with γ = 2, 2.5, 3 and 4."""

import torchkura as tk
from experiments.paper.common import GAMMAS, G, Outcome, Setup, name_of, panels, papers_run, spread


def run(setup: Setup) -> Outcome:
    figure, axes = panels(2, 2, sharey=True)
    numbers = {}
    for panel, gamma in zip(axes, GAMMAS, strict=True):
        result = papers_run(setup, gamma)
        result.plot(name_of(gamma), axes=panel)
        nets = setup.model(gamma).draw(0, setup.size(30, 2)).to(setup.device)
        shortfall = 1 - tk.theory.mean_field_critical_coupling(nets, G) / tk.critical_coupling(
            nets, G
        )
        numbers[name_of(gamma)] = {"k_mf_shortfall": spread(shortfall), **result.columns()}
    return figure, numbers
