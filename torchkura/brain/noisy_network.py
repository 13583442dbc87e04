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
from torchkura.brain.target import Target
from torchkura.dynamics.plan.fixed_steps import step_of_rounds
from torchkura.dynamics.simulate import simulate
from torchkura.linalg.bounds import largest_singular_value
from torchkura.model.dynamics import Dynamics
from torchkura.model.parts import Parts
from torchkura.model.problem import Problem
from torchkura.model.rates import of_network
from torchkura.network import Network, as_number_or_node_values, matrix_of
from torchkura.network.edge_values import as_edge_values
from torchkura.network.workload import work_of

_ABOVE_THRESHOLD = 1.75
_GAUSSIAN_THRESHOLD = math.sqrt(8 / math.pi)  # k0 over the standard deviation. For noise it is 2
_DELAY_TURN = 0.3  # radians in the mean delay, at a speed that is ours to choose
_FIRST_SPREAD = 0.2  # of the noise. Frequencies that are all equal would have no gradient
_RANGES = {"k": 7, "speed": 4, "noise": 4, "weight": 7, "omega": 20}  # of the moves
_LEAST_WEIGHT = 1e-3  # as a share of what it was

# A region that correlates with no other would get an endless noise, and a pair that correlates
# closely a huge weight. The steps would have to follow both, for next to no gain. So there is a
# penalty on the noises, and on a pull beyond this multiple of the mean at the start.
_STIFFNESS_PENALTY, _FREE_PULL = 1e-3, 6

CORRELATION_SHARE = 0.1
"""Of 1 − correlation in the loss, beside the mean squared error."""

# A fresh run lasts between these many units of time, as far as this many edge updates allow. This
# share of that is discarded first.
_FRESH_RUNS, _SHORTEST, _LONGEST, _WORK, _TRANSIENT = 16, 100, 1000, 3e8, 0.15
_DELAYED_WORK = 3  # edge updates that take as long as a delayed one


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
    def dynamics(self) -> Dynamics:
        """The noise and the delays."""
        delay = 0.0 if self.lengths is None else self.lengths / self.speed
        return Dynamics(noise=self.noise, delay=delay)

    @property
    def longest_delay(self) -> float:
        """That of any edge."""
        return 0.0 if self.lengths is None else plain((self.lengths / self.speed).max())

    def unit(self) -> float:
        """Give the time in which the oscillators lose their phases, or their signals travel."""
        rate = plain(self.noise.detach().median() + _spread_of(self.omega))
        rate = rate or abs(plain(self.k)) * _eigenvalue(self.net)
        return max(1 / rate, self.longest_delay / 2)

    def weights(self) -> Tensor:
        """Give A as a dense matrix."""
        matrix, n = matrix_of(self.net).sparse(), self.net.n_nodes
        flat = self.k.new_zeros(n * n).index_put((matrix.pattern.places,), matrix.values.double())
        return flat.view(n, n)

    def dephasing(self) -> Tensor:
        """Give a noise that would set the same threshold as the noise and the spread of ω do."""
        return self.noise + _GAUSSIAN_THRESHOLD / 2 * _spread_of(self.omega)

    def step(self) -> float:
        """Give the planner's step."""
        with torch.no_grad():
            parts = Parts.of(self.net, self.dynamics)
            return step_of_rounds(Problem.of(self.net, self.omega, self.k, parts).system())

    def connectivities(self, seed: Seed, effort: float = 1.0) -> Tensor:
        """Give ⟨cos(θ_n − θ_m)⟩ of some independent runs, `(R, N, N)`, as `simulate` finds it."""
        omega, unit, dt = self.omega.float().expand(_FRESH_RUNS, -1), self.unit(), self.step()
        work = work_of(self.net) * (1 if self.lengths is None else _DELAYED_WORK)
        duration = min(max(effort * _WORK / work * dt, _SHORTEST * unit), effort * _LONGEST * unit)
        with collecting():  # of the single runs. Their scatter gives the error of the mean
            run = simulate(
                self.net,
                omega,
                self.k,
                dynamics=self.dynamics,
                dt=dt,
                transient=_TRANSIENT * duration,
                duration=duration,
                pairs=True,
                seed=seed,
                progress=False,
            )
        assert run.phase_locking is not None
        return run.phase_locking.real.double()


def loss_of(connectivity: Tensor, target: Target) -> Tensor:
    """Give the mean squared error over the pairs, and a share of 1 − correlation."""
    error = (connectivity[target.pairs] - target.values).square().mean()
    return error + CORRELATION_SHARE * (1 - target.correlation(connectivity).nan_to_num())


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
    spread, eigenvalue = float(_spread_of(omega)), _eigenvalue(net)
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


def _spread_of(omega: Tensor) -> Tensor:
    """Give the standard deviation, which for equal frequencies is 0 and not their rounding."""
    return (omega - omega[0]).detach().std()


def _for_each_node(name: str, given: Array, net: Network) -> Tensor:
    return as_number_or_node_values(name, given, net).detach().expand(net.n_nodes).clone()


def _eigenvalue(net: Network) -> float:
    """Give ‖|A|‖₂, which is λ on an undirected network, and is never 0."""
    return float(of_network(matrix_of(net), largest_singular_value))


class Learner(torch.nn.Module):
    """How far each parameter has moved from its start, in units in which all are of order 1.

    A frequency moves in the model's own rate, and the others in their logarithms. A weight moves in
    its asinh: in a logarithm, those far below the mean would have no gradient to speak of.
    """

    def __init__(self, start: NoisyNetwork, learn: tuple[str, ...]) -> None:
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
            self.weight = matrix_of(net).sparse().values.double()
            self.typical = self.weight.abs().mean()
            self.place = (self.weight.abs() / self.typical).asinh()
        self.moves = torch.nn.ParameterDict({x: start.k.new_zeros(shapes[x]) for x in learn})

    def spread_frequencies(self, rng: np.random.Generator) -> None:
        """Set frequencies apart that are to be learned, and are all equal."""
        if "omega" in self.moves and not float(_spread_of(self.start.omega)):
            spread = torch.from_numpy(rng.normal(0, _FIRST_SPREAD, len(self.start.omega)))
            self.moves["omega"].data.copy_(spread - spread.mean())

    def penalty(self, on_weights: float) -> Tensor:
        """Give what the loss gains for moving away from the start."""
        noise = self.moves.get("noise", self.start.k.new_zeros(()))
        stiffness = (noise.expm1() - noise).mean()
        if "weight" not in self.moves:
            return _STIFFNESS_PENALTY * stiffness
        now, before = (x.k * x.weights().abs().sum(1) for x in (self.model(), self.start))
        stiffness = stiffness + (now / before.mean() - _FREE_PULL).relu().square().mean()
        return _STIFFNESS_PENALTY * stiffness + on_weights * self.moves["weight"].square().mean()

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
                size = self.typical * (self.place + move[self.edge_of_entry]).sinh()
                changed["net"] = start.net.reweighted(self.weight.sign() * size)
            elif name == "omega":
                changed[name] = start.omega + self.rate * move
            else:
                changed[name] = getattr(start, name) * move.exp()
        return replace(start, **changed)

    @torch.no_grad()
    def keep_in_range(self) -> None:
        """Hold back a parameter that would run away, as the steps would have to follow it."""
        for name, move in self.moves.items():
            move.clamp_(*self.range_of(name))

    def range_of(self, name: str) -> tuple[Tensor, Tensor]:
        """Give the least and the largest move. A weight keeps its sign."""
        reach = torch.full_like(self.moves[name].detach(), _RANGES[name])
        if name != "weight":
            return -reach, reach
        return reach.index_put((self.edge_of_entry,), (_LEAST_WEIGHT - 1) * self.place), reach
