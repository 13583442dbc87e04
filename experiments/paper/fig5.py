"""Fig. 5: r² and the growth rate, for N = 500 and every degree 20, 50 or 100."""

import torch

import torchkura as tk
from experiments.paper.common import G, Outcome, Setup, panels, spread


def run(setup: Setup) -> Outcome:
    figure, (single, mean) = panels(1, 2, sharey=True)
    numbers, onsets = {}, []
    for degree in setup.size((20, 50, 100), (10, 20, 40)):
        model = tk.ensemble.Model("regular", setup.size(500, 100), degree=degree)
        one = tk.onset(
            model.draw(0).to(setup.device), G, continuation=True, fluctuations=True, **setup.options
        )
        x, growth = one.k.cpu() / one.critical_coupling.cpu(), one.columns()["growth_rate"]
        (line,) = single.plot(x, one.simulation.r.cpu() ** 2, label=f"d = {degree}")
        single.plot(x, torch.as_tensor(growth).cpu(), "--", color=line.get_color())

        # The seed gives every degree the same frequencies, so their onsets compare in pairs.
        many = tk.ensemble.run(model, G, setup.size(40, 2), device=setup.device, **setup.options)
        square = spread(many["r_simulation"] ** 2)
        mean.errorbar(x, square["mean"], square["std"] / square["count"] ** 0.5, capsize=2)
        onsets.append(many["observed_threshold"] / many["critical_coupling"])
        numbers[f"d = {degree}"] = {
            "corrected_over_kc": torch.as_tensor(one.corrected_critical_coupling)
            / one.critical_coupling,
            **one.columns(),
            "r_squared": square,
        }
    found = torch.stack(onsets, 1)
    found = found[found.isfinite().all(1)]
    numbers["observed_over_kc"], numbers["shift_from_densest"] = (
        spread(found),
        spread(found - found[:, -1:]),
    )
    single.set(xlabel="$k/k_c$", ylabel="$r^2$ (solid), Re $s$ (dashed)", title="one realization")
    mean.set(xlabel="$k/k_c$", title=f"mean $r^2$ of {many.realizations}, with standard error")
    single.legend(frameon=False)
    return figure, numbers
