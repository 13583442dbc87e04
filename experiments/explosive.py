"""Explosive synchronization: triads make the onset abrupt, and give it a hysteresis loop."""

import argparse
from pathlib import Path

import numpy as np
from scipy import stats

import torchkura as tk

NODES, TRIAD_COUPLING = 300, 5.0  # K₂, for a Lorentzian of width 1


def main(out: Path) -> dict[str, float]:
    """Sweep the all-to-all model up and down, and set its loop beside the closed form."""
    net = tk.Network(np.ones((NODES, NODES)))
    omega = stats.cauchy.ppf((np.arange(NODES) + 0.5) / NODES)  # a sample without scatter
    triads = tk.Triads("network", TRIAD_COUPLING / NODES**2, form="asymmetric")
    up = np.linspace(0.5, 1.25, 16)
    result = tk.onset(
        net,
        tk.Lorentzian(),
        omega=omega,
        sweep=np.append(up, up[::-1]),
        terms=[triads],
        continuation=True,
        transient=30,
        duration=30,
        check=False,
        seed=0,
    )

    # The branches are a parabola in r², which is easiest to give as K = 2/(1 − r²) − K₂·r².
    square = np.linspace(0, 0.7, 100)
    coupling = 2 / (1 - square) - TRIAD_COUPLING * square
    figure = result.plot(f"All-to-all triads, N = {NODES}", squared=True)
    axes = figure.axes[0]
    axes.plot(coupling / 2, square, color="#0072B2", zorder=1, label="closed form")
    axes.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    axes.set_xlim(up[0] - 0.02, up[-1] + 0.02)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "explosive.png")

    lower, upper = (result.hysteresis() / result.critical_coupling).tolist()
    return {
        "going up, it jumps at": upper,
        "going down, it holds until": lower,
        "the closed form's fold is at": coupling.min() / 2,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m experiments.explosive", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    for name, ratio in main(parser.parse_args().out).items():
        print(f"{name} {ratio:.3f} k_c")
