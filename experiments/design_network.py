"""Reweight a network's edges, at fixed total weight, until FDA gives a target r; then simulate."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchkura as tk


def main(out: Path, target: float = 0.6) -> dict[str, float]:
    net, g = (
        tk.generators.configuration_model(
            tk.generators.uniform_degrees(2000, 50, 149, seed=0), seed=0
        ),
        tk.Parabolic(),
    )
    k = 0.9 * tk.critical_coupling(net, g)  # too weak for the network as it is
    rows, columns = net.adjacency.indices()
    strength = (
        0.3 * net.degree.log()
    ).requires_grad_()  # starts past onset, where r has a gradient

    def design() -> tk.Network:
        weight = (strength[rows] + strength[columns]).exp()
        return net.reweighted(weight / weight.mean())

    with torch.no_grad():
        while tk.critical_coupling(design(), g) > 0.98 * k:
            strength *= 1.5
    optimizer = torch.optim.LBFGS([strength], max_iter=60, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        miss = 1e4 * (tk.theory.frequency_distribution(design(), g, k).r - target) ** 2
        miss.backward()
        return miss

    optimizer.step(loss)
    strength.requires_grad_(False)

    figure = Figure(figsize=(4.8, 3.4), layout="constrained")
    axes, ratio, omega = (
        figure.subplots(),
        torch.linspace(0.8, 1.4, 13, dtype=torch.float64),
        g.sample((4, 2000), seed=0),
    )
    found: dict[str, float] = {}
    for name, own in (("before", net), ("after", design())):
        predicted = tk.theory.frequency_distribution(own, g, k * ratio).r
        simulated = tk.simulate(own, omega, k * ratio, transient=150, duration=100, seed=0).r
        (line,) = axes.plot(ratio, predicted, label=f"{name}: FDA and simulation")
        axes.errorbar(
            ratio,
            simulated.mean(0),
            simulated.std(0) / 2,
            fmt="o",
            markersize=3,
            color=line.get_color(),
        )
        found |= {
            f"fda {name}": float(predicted[4]),
            f"simulation {name}": float(simulated[:, 4].mean()),
        }
    axes.plot(1, target, "k+", markersize=14, label="target")
    axes.set(xlabel="k / the design's k", ylabel="r")
    axes.legend(frameon=False, loc="lower right", fontsize=8)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "design_network.png", dpi=110)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    for name, r in main(parser.parse_args().out).items():
        print(f"r, {name}: {r:.3f}")
