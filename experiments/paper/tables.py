"""Tables II and III, from the runs of Figs. 3 and 4.

Table II: a theory is good (G) if `observed_threshold` of its curve is within 10 % of the
simulation's. Table III: how far past k_c it agrees, by `agreement`; + means to the end of the
sweep. As in the paper, – stands where Table II has NG, and for PT on a power law.
"""

import torchkura as tk
from experiments.paper.common import (
    GAMMAS,
    THEORIES,
    Outcome,
    Setup,
    agreement,
    name_of,
    panels,
    papers_run,
)


def run(setup: Setup) -> Outcome:
    gaps: dict[str, dict[str, float]] = {}
    second: dict[str, dict[str, str]] = {}
    third: dict[str, dict[str, str]] = {}
    for gamma in (None, *GAMMAS):
        result, row = papers_run(setup, gamma), name_of(gamma)
        x, simulated = result.k / result.critical_coupling, result.simulation.r
        observed = tk.ensemble.observed_threshold(x, simulated)
        gaps[row], second[row], third[row] = {}, {}, {}
        for name in THEORIES:
            curve = result.r[name]
            assert curve is not None
            gaps[row][name] = float(tk.ensemble.observed_threshold(x, curve) / observed - 1)
            good, reach = abs(gaps[row][name]) <= 0.1, agreement(x, curve, simulated)
            second[row][name] = "G" if good else "NG"
            judged = good and (name != "pt" or gamma is None)
            third[row][name] = f"{reach - 1:.2f}{'+' * bool(reach == x[-1])}" if judged else "–"

    figure, axes = panels(1, 2)
    figure.set_figheight(2)
    for panel, title, table in zip(axes, ("Table II", "Table III"), (second, third), strict=True):
        cells, columns = (
            [list(row.values()) for row in table.values()],
            [name.upper() for name in THEORIES],
        )
        panel.table(cells, rowLabels=list(table), colLabels=columns, loc="center", cellLoc="center")
        panel.set_title(title)
        panel.axis("off")
    return figure, {"table_2": second, "table_3": third, "threshold_gap": gaps}
