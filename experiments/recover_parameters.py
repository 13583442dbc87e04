"""Recover ω and k from phases that were observed with errors."""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchkura as tk


def main(out: Path) -> dict[str, float]:
    net, g = tk.generators.erdos_renyi(50, 10, seed=0), tk.Gaussian()
    omega, k = g.sample(50, seed=0, dtype=torch.float64), float(tk.critical_coupling(net, g))
    starts = tk.Uniform(torch.pi).sample((4, 50), seed=1)
    truth = tk.trajectory(net, omega, k, starts, torch.arange(41) / 2)
    observed = truth + tk.Gaussian(0.02).sample(truth.shape, seed=2)

    # Predicting each observation from the one before keeps chaos out of the fit.
    model = tk.nn.Kuramoto(net, torch.zeros_like(omega), 0.01, duration=0.5, dt=0.1)
    optimizer, path = (
        torch.optim.LBFGS(model.parameters(), max_iter=50, line_search_fn="strong_wolfe"),
        [],
    )

    def loss() -> torch.Tensor:
        optimizer.zero_grad()
        path.append(model.k.item())
        miss = (1 - (model(observed[:-1]) - observed[1:]).cos()).mean()
        miss.backward()
        return miss

    optimizer.step(loss)

    figure = Figure(figsize=(7.6, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axline((0, 0), slope=1, color="0.6", linewidth=0.8)
    left.plot(omega, model.omega.detach(), "o", markersize=3)
    left.set(xlabel="true ω", ylabel="recovered ω")
    right.axhline(k, color="0.6", linewidth=0.8)
    right.plot(path)
    right.set(xlabel="evaluation", ylabel="k (grey: true)")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "recover_parameters.png", dpi=110)
    return {
        "largest error in ω": (model.omega - omega).abs().max().item(),
        "relative error in k": abs(model.k.item() / k - 1),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR")
    for name, error in main(parser.parse_args().out).items():
        print(f"{name}: {error:.4f}")
