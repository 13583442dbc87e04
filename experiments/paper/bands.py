"""Figs. 3 and 4 over many realizations, with each theory's distance from the simulation."""

import torch

import torchkura as tk
from experiments.paper.common import (
    GAMMAS,
    THEORIES,
    G,
    Outcome,
    Setup,
    agreement,
    name_of,
    panels,
    spread,
)


def run(setup: Setup) -> Outcome:
    figure, axes = panels(2, 3, sharey=True)
    numbers = {}
    for panel, gamma in zip(axes, (None, *GAMMAS), strict=False):
        count = setup.size(20 if gamma is None else 6, 2)
        many = tk.ensemble.run(
            setup.model(gamma), G, count, tolerance=0.006, device=setup.device, **setup.options
        )
        many.plot(name_of(gamma), axes=panel)
        x, simulated = many["k_over_kc"], many["r_simulation"]
        errors = torch.stack(
            [((many[f"r_{t}"] ** 2 - simulated**2) ** 2).mean(1).sqrt() for t in THEORIES]
        )
        numbers[name_of(gamma)] = {
            "rms_error_in_r_squared": dict(zip(THEORIES, map(spread, errors), strict=True)),
            "times_closest": dict(
                zip(THEORIES, errors.argmin(0).bincount(minlength=4), strict=True)
            ),
            "pt_agrees_up_to": spread(agreement(x, many["r_pt"], simulated)),
            "observed_over_kc": spread(many["observed_threshold"] / many["critical_coupling"]),
            "k_over_kc": x[0],
            "r_squared": {t: spread(many[f"r_{t}"] ** 2) for t in ("simulation", *THEORIES)},
        }
    axes[-1].axis("off")
    return figure, numbers
