"""The fits behind one `Fit`: to all the data, to the part that is not held back, and shuffled."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchkura.base import seeds
from torchkura.brain.descent import descend
from torchkura.brain.linear import start_linearized
from torchkura.brain.noisy_network import Learner, NoisyNetwork
from torchkura.brain.target import Target
from torchkura.jobs.chunk import Chunk
from torchkura.jobs.runner import Job
from torchkura.network import Network, matrix_of

SHUFFLES = 4

_NUMBERS = ("k", "speed", "noise", "omega")


@dataclass(frozen=True, eq=False)
class FitJob(Job):
    """Its pieces are a fit to each of the `targets`, and then the shuffled fits to the last."""

    title, pieces = "fitting", "fits"

    start: NoisyNetwork
    targets: list[Target]
    learn: tuple[str, ...]
    rounds: int
    learning_rate: float
    seed: int

    def identity(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("rounds", "learning_rate", "seed")}
        own |= {"kind": "fit", "learn": [*self.learn]}
        for index, target in enumerate(self.targets):
            own |= {f"target {index}'s {x}": getattr(target, x) for x in ("matrix", "pairs")}
        return own | vars(self.start)

    def compute(self, start: int, stop: int) -> Chunk:
        (rng,) = seeds.streams((self.seed, start), "fit", None)
        model, target = self.start, self.targets[min(start, len(self.targets) - 1)]
        effort = 1.0
        if start >= len(self.targets):
            effort /= SHUFFLES  # as their scores are averaged
            model = _shuffled(model, torch.from_numpy(rng.permutation(model.net.n_nodes)))
        with torch.inference_mode(False), torch.enable_grad():
            learner = Learner(model, self.learn)
            penalty = start_linearized(learner, target)
            learner.spread_frequencies(rng)
            history = descend(learner, target, penalty, self.rounds, self.learning_rate, rng)
        with torch.no_grad():
            model = learner.model()
            found = {name: getattr(model, name) for name in _NUMBERS}
            found |= {"weight": matrix_of(model.net).sparse().values, "history": history}
            found |= {"penalty": history.new_tensor(penalty)}
            found["runs"] = model.connectivities(int(rng.integers(2**62)), effort)
        return Chunk.of(start, stop, {name: x[None] for name, x in found.items()})

    def model_in(self, results: dict[str, Tensor]) -> NoisyNetwork:
        """Give the model that was fitted to all the data."""
        net = self.start.net
        if "weight" in self.learn:
            net = net.reweighted(results["weight"][0].to(net.adjacency.dtype))
        numbers: dict[str, Any] = {name: results[name][0] for name in _NUMBERS}
        return replace(self.start, net=net, **numbers)


def _shuffled(model: NoisyNetwork, order: Tensor) -> NoisyNetwork:
    """Give the connectome and its lengths to other regions. Their noises and frequencies stay."""
    a, lengths = model.net.adjacency, model.lengths
    ends = order.to(a.device)[a.indices()]
    places = (ends[0] * len(order) + ends[1]).argsort()
    net = Network.from_edge_index(ends.flip(0), a.values(), len(order))
    lengths = lengths[places] if lengths is not None and lengths.ndim else lengths
    return replace(model, net=net, lengths=lengths)
