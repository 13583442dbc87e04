"""Learn how features set frequencies and weights, from one number for each graph.

Each graph starts in step, and its label is r a little later. Needs `torch_geometric`.
"""

import argparse
from typing import Any

import torch
from torch import Tensor, nn
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GINEConv, global_mean_pool

import torchkura as tk

DURATION, WIDTH = 3.0, 32


def draw(nodes: int, seed: int) -> Data:
    """Make a graph with features, and label it by a law that the models are not told."""
    net = tk.generators.erdos_renyi(nodes, 3 + seed % 4, seed=seed)
    edge_index = net.adjacency.indices().flip(0)
    x = (0.3 + torch.rand(())) * torch.randn(nodes, 2)
    length = torch.rand(edge_index.shape[1], 1) + torch.rand(())
    omega, weight = x[:, 0] + 0.5 * x[:, 1].abs(), 0.8 * (-length[:, 0]).exp()
    net = net.reweighted(weight)
    theta = tk.trajectory(net, omega, 1.0, torch.zeros(nodes), [0, DURATION], dt=0.02)[-1]
    return Data(x, edge_index, length, y=tk.order_parameter(net, theta).abs()[None])


def perceptron(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.SiLU(), nn.Linear(WIDTH, outputs))


class Oscillators(nn.Module):
    """Two small encoders around `nn.kuramoto`."""

    def __init__(self) -> None:
        super().__init__()
        self.frequency, self.strength = perceptron(2, 1), perceptron(1, 1)

    def forward(self, graphs: Any) -> Tensor:
        omega, weight = (
            self.frequency(graphs.x)[:, 0],
            self.strength(graphs.edge_attr)[:, 0].sigmoid(),
        )
        z = tk.nn.kuramoto(
            torch.zeros_like(omega),
            graphs.edge_index,
            4 * omega,
            0.7,
            weight,
            duration=DURATION,
            dt=0.1,
            batch=graphs.batch,
            output="order_parameter",
        )
        return z.abs()


class MessagePassing(nn.Module):
    """The baseline: three graph convolutions that see the same features."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = perceptron(2, WIDTH), perceptron(WIDTH, 1)
        self.rounds = nn.ModuleList(
            GINEConv(perceptron(WIDTH, WIDTH), edge_dim=1) for _ in range(3)
        )

    def forward(self, graphs: Any) -> Tensor:
        x = self.first(graphs.x)
        for convolution in self.rounds:
            x = x + convolution(x, graphs.edge_index, graphs.edge_attr)
        return self.last(global_mean_pool(x, graphs.batch))[:, 0]


def train(model: nn.Module, graphs: list[Data], epochs: int) -> None:
    loader = DataLoader(graphs, batch_size=16, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for batch in loader:
            optimizer.zero_grad()
            nn.functional.smooth_l1_loss(model(batch), batch.y, beta=0.05).backward()
            optimizer.step()
        schedule.step()


def main(count: int = 256, epochs: int = 30) -> dict[str, float]:
    """Give each model's mean error in r, on graphs that it has not seen."""
    torch.manual_seed(0)
    graphs = [draw(int(torch.randint(10, 60, ())), seed) for seed in range(count + count // 2)]
    seen, unseen = graphs[:count], next(iter(DataLoader(graphs[count:], batch_size=count)))
    guesses = {"the mean label": torch.cat([graph.y for graph in seen]).mean()}
    for name, model in (("message passing", MessagePassing()), ("oscillators", Oscillators())):
        train(model, seen, epochs)
        guesses[name] = model(unseen).detach()
    return {name: float((guess - unseen.y).abs().mean()) for name, guess in guesses.items()}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    for name, error in main().items():
        print(f"{name}: {error:.4f}")
