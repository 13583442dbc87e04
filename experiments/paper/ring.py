"""Section IV: a ring with f(x) = x^−γ, whose onset is at k0 over the row sum."""

import torchkura as tk
from experiments.paper.common import G, Outcome, Setup, panels, spread


def run(setup: Setup) -> Outcome:
    figure, axes = panels(1, 2, sharey=True)
    numbers = {}
    for panel, gamma in zip(axes, (0.25, 0.75), strict=True):
        net = tk.ensemble.Model("ring", setup.size(2000, 100), gamma=gamma).draw().to(setup.device)
        result = tk.onset(net, G, continuation=True, **setup.options)
        result.plot(f"ring, f(x) = x^−{gamma}", axes=panel)
        many = tk.ensemble.run(net, G, setup.size(8, 2), tolerance=0.006, **setup.options)
        numbers[f"γ = {gamma}"] = {
            "row_sum": net.degree[0],
            "eigenvalue": result.eigenvalue,
            "observed_over_kc": spread(many["observed_threshold"] / many["critical_coupling"]),
            **result.columns(),
        }
    return figure, numbers
