"""Every two parts of the model run in every call, and agree with the plain route."""

from dataclasses import dataclass
from itertools import combinations

import pytest
import torch

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, random_matrix, same_phases
from torchkura.model.dynamics import declared
from torchkura.model.part import Term

NET = tk.Network(random_matrix(5, 0.7, directed=True))
OMEGA, THETA, EDGES = 2 + normal(5), normal(5, seed=1), len(NET.adjacency.values())
DT, END = 1 / 64, 1 / 2
STEPPED = {"transient": 0, "duration": END, "dt": DT}

PARTS = {
    "lag": {"lag": 0.3},
    "edge lags": {"lag": normal(EDGES) / 2},
    "noise": {"noise": 0.1},
    "drive": {"drive": lambda t: (3 * t).sin() * torch.arange(5)},
    "delay": {"delay": 0.1 + normal(EDGES).abs() / 9},
    "inertia": {"inertia": 0.4},
    "terms": {"terms": [lambda t, theta, k: k * (t - theta).sin()]},
    "coupling": {"coupling": lambda x: x.sin() - (2 * x).cos() / 2},
    "rough coupling": {"coupling": lambda x: x.sin() * x.sin().abs() ** 3},
    "harmonics": {"coupling": tk.Harmonics([1, 0, 0.3], [0.2, -0.5], 0.1)},
    "pulses": {"coupling": tk.PulseCoupling(torch.sin, tk.Harmonics([0.3], [1, 0.4], 0.5))},
    "node term": {"terms": [tk.NodeTerm(lambda x: x.cos().exp(), lambda t: t * THETA)]},
    "edges": {"terms": [tk.Edges(tk.Network(random_matrix(5, 0.8, seed=1)), 0.7, lag=0.3)]},
    "ramp": {"ramp": lambda t: 1.5 - 2 * t},
    "forcing": {"terms": [tk.Forcing(normal(5, seed=2), 3, normal(5, seed=3), harmonic=2)]},
    "triads": {"terms": [tk.Triads([[0, 1, 2], [4, 1, 3]], 0.8, [1, 2], "asymmetric", True)]},
    "plasticity": {"plasticity": tk.Plasticity(0.7, 0.4, normal(EDGES, seed=4))},
    "switching": {
        "switching": tk.Switching([1 / 8, 3 / 16], [tk.Network(random_matrix(5, 0.6)), None], 1 / 4)
    },
    "annealing": {"noise": lambda t: 0.3 - t / 2},
}
ON_EACH_EDGE = {"edge lags", "delay", "plasticity"}
QUICK = [("noise", "terms"), ("delay", "coupling"), ("pulses", "edges")]
PAIRS = [
    pytest.param(a, b, marks=[pytest.mark.slow] * ((a, b) not in QUICK))
    for a, b in combinations(PARTS, 2)
    if not PARTS[a].keys() & PARTS[b].keys() - {"terms"}
]


def plain(model, theta0=THETA):
    options = {"dt": DT, "backend": "torchdiffeq", "seed": 0} | model
    return tk.trajectory(NET, OMEGA, 0.5, theta0, [0, END], **options)[-1]


@outside_the_theory
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_two_parts_run_in_every_call(first, second):
    model = PARTS[first] | PARTS[second]
    model["terms"] = [term for name in (first, second) for term in PARTS[name].get("terms", ())]
    if second == "switching" and first in ON_EACH_EDGE:
        with pytest.raises(ValueError, match="switching does not cover"):
            plain(model)
        return
    end = plain(model)
    for alone in (first, second):  # so neither is dropped
        assert (end - plain(PARTS[alone])).abs().max() > 1e-3

    close(tk.trajectory(NET, OMEGA, 0.5, THETA, [0, END], dt=DT, seed=0, **model)[-1], end, 1e-9)
    same_phases(
        tk.simulate(NET, OMEGA, 0.5, theta0=THETA, seed=0, **STEPPED, **model).theta, end, 1e-9
    )

    held = {name: x for name, x in model.items() if name != "drive"}
    layer = tk.nn.Kuramoto(NET, OMEGA, 0.5, duration=END, dt=DT, **held)
    close(layer(THETA, drive=model.get("drive"), seed=0), end, 1e-6)
    inputs = THETA, layer.edge_index, OMEGA, 0.5, NET.adjacency.values()
    close(tk.nn.kuramoto(*inputs, duration=END, dt=DT, seed=0, **model), end, 1e-6)

    options = {"omega": OMEGA, "k": [0.5], "seed": 0} | STEPPED | model
    r = tk.simulate(NET, backend="torchdiffeq", **options).r
    close(tk.onset(NET, tk.Gaussian(), check=False, **options).r["simulation"], r, 1e-9)
    found = tk.ensemble.run(NET, tk.Gaussian(), 1, dtype=torch.float64, **options)
    close(found["r_simulation"][0], r, 1e-9)

    if "delay" in model:
        with pytest.raises(ValueError, match="whose state is the whole past"):
            tk.stability.lyapunov(NET, OMEGA, 0.5, **model)
        return
    # All the exponents add up to the rate at which the flow shrinks a volume of states.
    plastic = EDGES * ("plasticity" in model)
    count = 5 + 5 * ("inertia" in model) + plastic
    found = tk.stability.lyapunov(
        NET, OMEGA, 0.5, theta0=THETA, count=count, seed=0, **STEPPED, **model
    )
    same_phases(found.theta, end, 1e-9)
    if "inertia" in model:
        close(found.exponents.sum(), -5 / 0.4 - 0.7 * plastic, 1e-4)
    else:
        close(found.exponents.sum(), jacobian_of(model, plastic).logdet() / END, 1e-4)


def jacobian_of(model, plastic):
    """Nudge each phase and each plastic weight of the start, in a run of its own."""
    nudges = 1e-6 * torch.eye(6 + plastic, 5 + plastic, dtype=torch.float64)
    options = model | {"dt": DT, "backend": "torchdiffeq", "seed": 0}
    if rule := model.get("plasticity"):
        options["plasticity"] = tk.Plasticity(0.7, 0.4, (rule.start + nudges[:, 5:])[None])
    ends = tk.trajectory(
        NET,
        OMEGA,
        0.5,
        (THETA + nudges[:, :5])[None],
        [0, END],
        return_weight=bool(rule),
        **options,
    )
    ends = torch.cat([ends[0][-1, 0], ends[1][0]], 1) if rule else ends[-1, 0]
    return (ends[:-1] - ends[-1]) / 1e-6


@dataclass(frozen=True, eq=False)
class Tilt(Term):
    """The worked example of docs/architecture.md."""

    keyword, differentiable = "tilt", ("given",)

    given: torch.Tensor

    @classmethod
    def of(cls, net, tilt=None):
        return None if tilt is None else cls(torch.as_tensor(tilt))

    @property
    def name(self):
        return "a tilt"

    def add_rate(self, system, theta, stage, rate):
        return rate + self.given * (theta.roll(1, 1) - theta).sin()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tilted(tk.Dynamics):
    tilt: float | None = declared(Tilt, None)


@outside_the_theory
def test_a_keyword_that_is_only_declared_reaches_the_calls_or_is_refused_by_name(tmp_path):
    tilted, options = Tilted(tilt=0.7), {"omega": OMEGA, "k": [0.5], "seed": 0} | STEPPED
    run = tk.simulate(NET, OMEGA, 0.5, theta0=THETA, dynamics=tilted, **STEPPED)
    as_a_term = {"terms": [lambda t, x, k: torch.tensor(0.7) * (x.roll(1, -1) - x).sin()]}
    same_phases(run.theta, plain(as_a_term), 1e-12)
    assert run.settings["backend"] == "torchdiffeq"
    for named in ({"backend": "fused"}, {"method": "chebyshev"}):
        with pytest.raises(ValueError, match="does not cover a tilt"):
            tk.simulate(NET, OMEGA, 0.5, dynamics=tilted, **STEPPED, **named)
    with pytest.raises(ValueError, match="does not cover tilt"):
        tk.critical_coupling(NET, tk.Gaussian(), dynamics=tilted)
    found = tk.onset(NET, dynamics=tilted, check=False, **options)
    assert found.answer.sentence == "No threshold applies to a model with a tilt."
    tk.ensemble.run(NET, None, 1, dynamics=tilted, out=tmp_path, **options)
    with pytest.raises(ValueError, match=r"tilt is 0\.[67]\d* there"):
        tk.ensemble.run(NET, None, 2, dynamics=Tilted(tilt=0.6), out=tmp_path, **options)
