"""The model that `fit` changes: its parameters, their scales, and its connectivity."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchkura.base.arguments import Array, as_float, plain, require_non_negative
from torchkura.base.errors import collecting
from torchkura.base.seeds import Seed
from torchkura.dynamics.simulate import simulate
from torchkura.linalg.bounds import largest_singular_value
from torchkura.model.rates import of_network
from torchkura.network import Network, as_number_or_node_values, matrix_of
from torchkura.network.edge_values import as_edge_values

_ABOVE_THRESHOLD = 1.75
_GAUSSIAN_THRESHOLD = math.sqrt(8 / math.pi)  # k0 over the standard deviation. For noise it is 2
_DELAY_TURN = 0.3  # radians in the mean delay, at a speed that is ours to choose
_FIRST_SPREAD = 0.2  # of the noise. Frequencies that are all equal would have no gradient
_RANGES = {"k": 7, "speed": 4, "noise": 4, "weight": 7, "omega": 20}
"""How far a parameter may move: in its logarithm or, for a frequency, in the model's own rate."""

# The step is within 1/(these times the strongest pull, the largest noise and the detuning).
_PULL_STEPS, _NOISE_STEPS, _DETUNING_STEPS = 2.5, 2, 2

_FRESH_RUNS, _TRANSIENT, _DURATION = 16, 50, 1000  # the last two in the model's unit of time


@dataclass(frozen=True, eq=False)
class NoisyNetwork:
    """Noisy oscillators on one network. The tensors are in float64."""

    net: Network
    k: Tensor
    noise: Tensor
    omega: Tensor
    """Both are `(N,)`."""
    speed: Tensor
    lengths: Tensor | None

    @property
    def delay(self) -> Tensor | float:
        """That of each edge."""
        return 0.0 if self.lengths is None else self.lengths / self.speed

    @property
    def longest_delay(self) -> float:
        """That of any edge."""
        return 0.0 if self.lengths is None else plain((self.lengths / self.speed).max())

    def unit(self) -> float:
        """Give the time in which the oscillators lose their phases, or their signals travel."""
        rate = plain(self.noise.detach().median() + self.omega.detach().std())
        rate = rate or abs(plain(self.k)) * _eigenvalue(self.net)
        return max(1 / rate, self.longest_delay / 2)

    def step(self) -> float:
        """Give a step of RK4 over which the noise may be held."""
        pull = abs(plain(self.k)) * plain(matrix_of(self.net).strengths().max())
        detuning = plain((self.omega - self.omega.median()).abs().max())
        noise = _NOISE_STEPS * plain(self.noise.max())
        return 1 / max(_PULL_STEPS * pull + _DETUNING_STEPS * detuning, noise)

    def connectivities(self, seed: Seed) -> Tensor:
        """Give ⟨cos(θ_n − θ_m)⟩ of some independent runs, `(R, N, N)`, as `simulate` finds it."""
        omega, unit = self.omega.float().expand(_FRESH_RUNS, -1), self.unit()
        with collecting():  # of the single runs. Their scatter gives the error of the mean
            run = simulate(
                self.net,
                omega,
                self.k,
                noise=self.noise,
                delay=self.delay,
                transient=_TRANSIENT * unit,
                duration=_DURATION * unit,
                pairs=True,
                seed=seed,
            )
        assert run.phase_locking is not None
        return run.phase_locking.real.double()


def starting_model(
    net: Network,
    learn: tuple[str, ...],
    k: float | None,
    noise: Array,
    omega: Array,
    speed: float | None,
    lengths: Array,
) -> NoisyNetwork:
    """Convert and check what the caller gave, and choose the rest to suit it."""
    omega = _for_each_node("omega", omega, net)
    spread, eigenvalue = float(omega.std()), _eigenvalue(net)
    k = None if k is None else as_float("k", k, sign="positive")
    if noise is None:
        noise = spread or (1.0 if k is None else k * eigenvalue / (2 * _ABOVE_THRESHOLD))
    noise = _for_each_node("noise", noise, net)
    require_non_negative("noise", noise)
    if not bool(noise.all()) and ("noise" in learn or not (spread or bool(noise.any()))):
        raise ValueError(
            "noise must be positive, if it is learned or if all the frequencies are equal"
        )
    threshold = 2 * float(noise.mean()) + _GAUSSIAN_THRESHOLD * spread
    k = k or _ABOVE_THRESHOLD * threshold / eigenvalue

    if lengths is None:
        if speed is not None or "speed" in learn:
            raise ValueError("a speed needs lengths: each delay is length/speed")
        speed = math.inf
    else:
        lengths = as_edge_values("lengths", lengths, net, complete=True).detach()
        require_non_negative("lengths", lengths)
        if speed is None and "speed" not in learn:
            raise ValueError("lengths need a speed, or 'speed' among those to learn")
        if speed is None:
            speed = float(lengths.mean()) * (abs(float(omega.mean())) + threshold) / _DELAY_TURN
        speed = as_float("speed", speed, sign="positive")
    weight = matrix_of(net).values
    net = net.reweighted(weight.detach()) if weight.requires_grad else net
    return NoisyNetwork(net, omega.new_tensor(k), noise, omega, omega.new_tensor(speed), lengths)


def _for_each_node(name: str, given: Array, net: Network) -> Tensor:
    return as_number_or_node_values(name, given, net).detach().expand(net.n_nodes).clone()


def _eigenvalue(net: Network) -> float:
    """Give ‖|A|‖₂, which is λ on an undirected network, and is never 0."""
    return float(of_network(matrix_of(net), largest_singular_value))


class Learner(torch.nn.Module):
    """How far each parameter has moved from its start, in units in which all are of order 1."""

    def __init__(
        self, start: NoisyNetwork, learn: tuple[str, ...], rng: np.random.Generator
    ) -> None:
        super().__init__()
        self.start, self.rate, net = start, 1 / start.unit(), start.net
        shapes: dict[str, tuple[int, ...]] = {"k": (), "speed": ()}
        shapes |= dict.fromkeys(("noise", "omega"), (net.n_nodes,))
        if "weight" in learn:  # the two entries of an undirected edge share one parameter
            ends = net.adjacency.indices()
            ends = ends if net.directed else ends.sort(0).values
            edges, self.edge_of_entry = (ends[0] * net.n_nodes + ends[1]).unique(
                return_inverse=True
            )
            shapes["weight"] = edges.shape
        self.moves = torch.nn.ParameterDict({x: start.k.new_zeros(shapes[x]) for x in learn})
        if "omega" in learn and not float(start.omega.std()):
            spread = torch.from_numpy(rng.normal(0, _FIRST_SPREAD, net.n_nodes))
            self.moves["omega"].data.copy_(spread - spread.mean())

    @property
    def count(self) -> int:
        """The number of parameters."""
        return sum(x.numel() for x in self.parameters())

    def model(self) -> NoisyNetwork:
        """Give the model as it is now."""
        start = self.start
        changed: dict[str, Any] = {}
        for name, move in self.moves.items():
            if name == "weight":
                weight = matrix_of(start.net).sparse().values * move.exp()[self.edge_of_entry]
                changed["net"] = start.net.reweighted(weight)
            elif name == "omega":
                changed[name] = start.omega + self.rate * move
            else:
                changed[name] = getattr(start, name) * move.exp()
        return replace(start, **changed)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        """Hold back a parameter that would run away, as the steps would have to follow it."""
        for name, move in self.moves.items():
            move.clamp_(-_RANGES[name], _RANGES[name])
