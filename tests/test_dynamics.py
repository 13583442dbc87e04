"""Each field of the model reaches every call, folder and threshold, or is refused there by name."""

import inspect
import pickle
from dataclasses import FrozenInstanceError, fields

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, random_matrix
from tests.test_reference import METHODS, NAMES
from torchkura.base.errors import collecting

pytestmark = outside_the_theory

NET, G = tk.Network(random_matrix(6, 0.9)), tk.Lorentzian(0.3, mean=1.0)
OMEGA, THETA, K = 1 + normal(6) / 5, normal(6, seed=1), 0.9
EDGES, WEIGHT = NET.adjacency.indices().flip(0), NET.adjacency.values()
RUN = {"transient": 0, "duration": 0.5, "dt": 0.05, "seed": 0, "backend": "torchdiffeq"}
TARGET = np.corrcoef(normal(6, 20))

# A value of each field, and what it needs in order to act.
SAMPLES = {
    "ramp": ([0.5, 0.7], {}),
    "coupling": (tk.Harmonics([0.7, 0.2]), {}),
    "noise": (0.1, {}),
    "lag": (0.3, {}),
    "delay": (0.2, {}),
    "past": ("constant", {"delay": 0.2}),
    "inertia": (0.4, {}),
    "velocity0": (normal(6, seed=2), {"inertia": 0.4}),
    "plasticity": (tk.Plasticity(0.7, -1.5), {}),
    "drive": (normal(2, 6, seed=3) / 5, {}),
    "terms": ([tk.Forcing(0.2, 1.0)], {}),
    "switching": (tk.Switching([0.2], [NET.reweighted(WEIGHT / 2)], 0.4), {}),
}
STARTS = {"past", "velocity0"}
"""No threshold depends on these, and a basin starts from its locked state."""


def basin(**model):
    options = {"kicks": 2, "nodes": [0], "duration": 0.5, "seed": 0, "backend": "torchdiffeq"}
    return tk.stability.basin(NET, OMEGA, K, **options, **model)


def ensemble(**model):
    return tk.ensemble.run(NET, G, 1, omega=OMEGA, k=[K], **RUN, **model)


def scan(**model):
    return tk.scan(NET, G, [K], omega=OMEGA, **RUN, **model)


def layer(**model):
    return tk.nn.Kuramoto(NET, OMEGA, K, duration=0.5, dt=0.05, **model)


def bold(**model):
    return tk.signals.bold(NET, OMEGA, K, tr=0.25, **RUN, **model)


CALLS = {
    "simulate": lambda **m: tk.simulate(NET, OMEGA, K, **RUN, **m).theta,
    "trajectory": lambda **m: tk.trajectory(NET, OMEGA, K, THETA, [0, 0.5], dt=0.05, seed=0, **m),
    "onset": lambda **m: tk.onset(NET, G, omega=OMEGA, k=[K], check=False, **RUN, **m).simulation.r,
    "scan": lambda **m: scan(**m).r,
    "fit": lambda **m: tk.fit(NET, TARGET, ["k"], rounds=1, seed=0, **m).noise,
    "ensemble.run": lambda **m: ensemble(**m)["r_simulation"],
    "signals.bold": bold,
    "stability.lyapunov": lambda **m: tk.stability.lyapunov(NET, OMEGA, K, **RUN, **m).theta,
    "stability.line_trips": lambda **m: (
        tk.stability.line_trips(NET, OMEGA, K, lines=[0], duration=0.5, **m).load
    ),
    "nn.Kuramoto": lambda **m: layer(**m)(THETA, seed=0),
    "nn.Kuramoto.forward": lambda **m: layer(delay=0.2, inertia=0.4)(THETA, **m),
    "nn.kuramoto": lambda **m: tk.nn.kuramoto(THETA, EDGES, OMEGA, K, WEIGHT, dt=0.05, seed=0, **m),
    "critical_coupling": lambda **m: tk.critical_coupling(NET, G, **m),
    "stability.dispersion": lambda **m: tk.stability.dispersion(NET, G, K, **m),
    "theory.sparse_critical_coupling": lambda **m: tk.theory.sparse_critical_coupling(
        tk.generators.complete(30), G, **m
    ),
    "theory.phase_resolved": lambda **m: tk.theory.phase_resolved(NET, OMEGA, K, **m).r,
    "theory.hysteresis": lambda **m: tk.theory.hysteresis(NET, OMEGA, 0.1, g=G, **m).rising,
    "theory.clusters": lambda **m: tk.theory.clusters(NET, OMEGA, K, seed=0, **m).r,
    "theory.ott_antonsen": lambda **m: tk.theory.ott_antonsen(NET, G, K, 0.3, [0, 0.3], **m),
    "theory.time_averaged": lambda **m: tk.theory.time_averaged(NET, OMEGA, K, **m).r,
    "theory.frequency_distribution": lambda **m: tk.theory.frequency_distribution(NET, G, K, **m).r,
    "theory.perturbation": lambda **m: tk.theory.perturbation(NET, G, K, **m).r,
    "theory.mean_field": lambda **m: tk.theory.mean_field(NET, G, K, **m).r,
}
FOLDERS = {"ensemble.run": ensemble, "scan": scan, "stability.basin": basin}
LINEAR = {"critical_coupling", "stability.dispersion"}
SLOW = {"fit", "onset", "scan", "ensemble.run", "stability.basin", "signals.bold"}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in names]


def test_the_tables_here_hold_every_field_and_every_call():
    assert set(SAMPLES) == {field.name for field in fields(tk.Dynamics)}
    public = {name.removeprefix("torchkura."): x for name, x in (NAMES | METHODS).items()}
    taken = {
        name: set(inspect.signature(x).parameters)
        for name, x in public.items()
        if "Attributes:" not in x.__doc__ and not name.endswith("Warning")
    }
    no_calls = {"Dynamics", "Edges", "swing_equation"}
    of_the_model = {name for name, keys in taken.items() if keys & set(SAMPLES)} - no_calls
    assert of_the_model == {name for name, keys in taken.items() if "dynamics" in keys}
    assert of_the_model == CALLS.keys() | FOLDERS.keys()


@pytest.mark.parametrize("name", marked(CALLS))
def test_each_field_changes_the_result_or_is_refused_by_name(name):
    call, plain = CALLS[name], CALLS[name]()
    for field, (value, needs) in SAMPLES.items():
        needs = {} if name.endswith("forward") else needs
        try:
            found = call(dynamics=tk.Dynamics(**needs, **{field: value}))
        except (ValueError, TypeError) as error:
            assert any(x in str(error) for x in (field, *needs)), error
            continue
        assert torch.equal(found, call(**needs, **{field: value})), field
        is_same = torch.equal(found, call(**needs) if needs else plain)
        assert is_same == (name in LINEAR and field in STARTS), field


@pytest.mark.parametrize("name", marked(FOLDERS))
def test_each_field_belongs_to_the_identity_of_a_folder(name, tmp_path):
    for field, (value, needs) in SAMPLES.items():
        out = tmp_path / "-".join(["with", *needs])
        FOLDERS[name](out=out, **needs)
        refusal = rf"other settings.*\b{field}s? (is|has)"
        if (name, field) == ("stability.basin", "switching"):
            refusal = "does not cover switching"
        with pytest.raises(ValueError, match=refusal):
            FOLDERS[name](out=out, dynamics=tk.Dynamics(**needs, **{field: value}))


@pytest.mark.slow
@pytest.mark.parametrize("field", sorted(SAMPLES.keys() - STARTS))
def test_each_field_moves_the_threshold_of_a_sweep_or_a_note_names_it(field):
    def thresholds(**model):
        found = tk.onset(NET, G, omega=OMEGA, k=[K], check=False, **RUN, **model)
        return torch.stack([found.critical_coupling, scan(**model).critical_coupling])

    with collecting() as notes:
        found = thresholds(dynamics=tk.Dynamics(**{field: SAMPLES[field][0]}))
    close(found[0], found[1])
    left_out = [note for note in notes if note.code == "beyond_threshold"]
    assert len(left_out) == 2 or (found - thresholds()).abs().min() > 1e-3


def test_a_keyword_may_repeat_or_add_but_not_contradict():
    noisy = tk.Dynamics(noise=0.1)
    expected = (2 * (0.3 + 0.1)) / 4  # 2(Δ + D)/λ
    net = tk.generators.complete(5)
    close(tk.critical_coupling(net, G, dynamics=noisy, noise=np.float64(0.1), lag=0), expected)
    both = tk.critical_coupling(net, G, dynamics=noisy, lag=0.3)
    close(both, expected / np.cos(0.3))
    for other in (0.2, 0, torch.tensor(0.3)):
        with pytest.raises(ValueError, match=r"noise is .* contradicts the 0\.1 in dynamics"):
            tk.critical_coupling(net, G, dynamics=noisy, noise=other)
    with pytest.raises(TypeError, match="unexpected keyword argument 'nose'"):
        tk.simulate(NET, OMEGA, K, nose=0.1)
    with pytest.raises(TypeError, match=r"must be a tk\.Dynamics"):
        tk.simulate(NET, OMEGA, K, dynamics={"noise": 0.1})
    with pytest.raises(ValueError, match="noise must"):
        tk.Dynamics(noise=-1)


def test_it_is_a_frozen_value_that_prints_as_its_equation():
    model = tk.Dynamics(inertia=2, delay=0.5, terms=(x for x in [tk.Forcing(1.0)]))
    assert str(model).splitlines()[0] == (
        "inertia·θ''_n + θ'_n = ω_n + k Σ_m A[n, m]·sin(θ_m(t − delay) − θ_n) + terms_n(t, θ)"
    )
    assert len(model.terms) == 1 and model.replace(delay=0).delay == 0 and model.delay == 0.5
    with pytest.raises(FrozenInstanceError):
        model.delay = 1
    noisy = tk.Dynamics(noise=torch.arange(3.0))
    assert pickle.loads(pickle.dumps(noisy)) == noisy != tk.Dynamics(noise=[0, 1, 3])
    assert repr(noisy) == "Dynamics(noise=[0, 1, 2])"


def test_gradients_pass_through_it():
    def end(lag):
        model = tk.Dynamics(lag=lag)
        return tk.trajectory(NET, OMEGA, K, THETA, [0, 0.2], dt=0.1, dynamics=model)[-1]

    assert torch.autograd.gradcheck(end, torch.zeros((), dtype=torch.float64, requires_grad=True))
