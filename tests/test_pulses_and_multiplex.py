"""`PulseCoupling`, `NodeTerm` and `Edges`, against SciPy's integrator and closed forms."""

import pickle

import networkx as nx
import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchkura as tk
from tests.reference import array, close, normal, outside_the_theory, random_matrix, same_phases

N, TIMES = 8, [0, 1, 3]
A, B = (random_matrix(N, 0.5, seed=seed, directed=True) for seed in (0, 1))
NET, THETA, OMEGA = tk.Network(A), array(2 * normal(N)), array(1 + normal(N, seed=1) / 3)
ETA = array(normal(N, seed=2) / 2)

WINFREE = tk.PulseCoupling(tk.Harmonics(sin=[-1]), tk.Harmonics(cos=[1], constant=1))
NEURONS = {
    "coupling": tk.PulseCoupling(lambda x: 1 + x.cos(), lambda x: 2 / 3 * (1 - x.cos()) ** 2),
    "terms": [tk.NodeTerm(torch.cos, ETA - 1)],
}


def differences(x):
    return x[None] - x[:, None]


def rough(x):
    """It has a kink in its third derivative, and so no short series."""
    sin = x.sin() if torch.is_tensor(x) else np.sin(x)
    return sin * abs(sin) ** 3


MODELS = {
    "Winfree": (
        OMEGA,
        {"coupling": WINFREE},
        lambda t, x: -0.4 * np.sin(x) * (A @ (1 + np.cos(x))),
    ),
    "fast Winfree": (
        OMEGA + 9,
        {"coupling": WINFREE, "lag": 0.5},
        lambda t, x: -0.4 * np.sin(x) * (A @ (1 + np.cos(x - 0.5))),
    ),
    "theta neurons": (
        1 + ETA,
        NEURONS,
        lambda t, x: (
            1
            - np.cos(x)
            + (1 + np.cos(x)) * (ETA + 0.4 * A @ (2 / 3 * (1 - np.cos(x)) ** 2))
            - (1 + ETA)
        ),
    ),
    "multiplex": (
        OMEGA,
        {"terms": [tk.Edges(tk.Network(B), -0.7, lag=0.3, relative=True)], "ramp": torch.cos},
        lambda t, x: (
            0.4
            * np.cos(t)
            * (A * np.sin(differences(x)) - 0.7 * B * np.sin(differences(x) - 0.3)).sum(1)
        ),
    ),
    "stimulus": (
        OMEGA + 3,
        {"coupling": None, "terms": [tk.NodeTerm(tk.Harmonics([1, 0.5], [0.2], 0.3), torch.sin)]},
        lambda t, x: np.sin(t) * (0.3 + np.sin(x) + 0.5 * np.sin(2 * x) + 0.2 * np.cos(x)),
    ),
    "rough functions": (
        OMEGA,
        {
            "coupling": tk.PulseCoupling(torch.cos, rough),
            "lag": torch.as_tensor(B),
            "terms": [
                tk.NodeTerm(rough, ETA),
                tk.Edges(tk.Network(B), 0.3, rough, 0.2),
                tk.Edges(tk.Network(B), 0.2, tk.PulseCoupling(rough, torch.sin), 0.1),
            ],
        },
        lambda t, x: (
            0.4 * np.cos(x) * (A * rough(x[None] - B)).sum(1)
            + ETA * rough(x)
            + 0.3 * (B * rough(differences(x) - 0.2)).sum(1)
            + 0.2 * rough(x) * (B @ np.sin(x - 0.1))
        ),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_defaults_follow_an_independent_integrator(name):
    omega, model, pull = MODELS[name]
    options = {"method": "DOP853", "t_eval": TIMES, "rtol": 1e-12, "atol": 1e-12}
    expected = solve_ivp(lambda t, x: omega + pull(t, x), (0, 3), THETA, **options).y.T
    close(tk.trajectory(NET, omega, 0.4, THETA, TIMES, atol=1e-8, **model), expected, 1e-5)
    close(tk.trajectory(NET, omega, 0.4, THETA, TIMES, method="rk4", **model), expected, 1e-5)
    run = tk.simulate(NET, omega, 0.4, theta0=THETA, transient=0, duration=3, **model)
    same_phases(run.theta, expected[-1], 1e-3)
    assert run.settings["backend"] == ("torchdiffeq" if name == "rough functions" else "fused")


@pytest.mark.parametrize("backend", ["fused", "torchdiffeq"])
def test_a_delayed_pulse_arrives_from_the_past(backend):
    """Node 0 turns freely and drives node 1, for which its delayed pulse is a known input."""
    delay, options = 0.37, {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}

    def rate(t, x):
        return 2 - 0.8 * np.sin(x) * (1 + np.cos(0.5 + 3 * (t - delay)))

    chain, model = tk.Network([[0, 0], [1, 0]]), {"coupling": WINFREE, "delay": delay}
    path = tk.trajectory(chain, np.array([3.0, 2]), 0.8, [0.5, 1], [0, 2], backend=backend, **model)
    close(path[-1, 1], solve_ivp(rate, (0, 2), [1.0], **options).y[0, -1], 1e-6)


@pytest.mark.slow
@outside_the_theory
def test_a_lone_theta_neuron_fires_at_twice_the_root_of_its_input():
    eta = np.array([-0.5, 0.04, 0.25, 1, 4, 9, 30, 3000])
    model = {"coupling": NEURONS["coupling"], "terms": [tk.NodeTerm(torch.cos, eta - 1)]}
    run = tk.simulate(NET, 1 + eta, 0, transient=10, duration=100, seed=0, **model)
    close(run.node_frequency, 2 * np.sqrt(eta.clip(0)), np.pi * 2 / 100)


@outside_the_theory
@pytest.mark.parametrize("backend", ["fused", "torchdiffeq"])
def test_a_node_too_fast_to_follow_sends_the_mean_of_its_pulse(backend):
    """It drives one node, which then comes to rest where ω = k·sin θ."""
    a = np.zeros((400, 400))
    a[1, 0] = 1
    a[2:, 2:] = np.roll(np.eye(398), 1, 0)
    omega = np.r_[1e5, 0.5, np.linspace(0.4, 0.6, 398)]
    options = {"transient": 20, "duration": 5, "seed": 0, "backend": backend}
    run = tk.simulate(tk.Network(a), omega, 1, coupling=WINFREE, **options)
    assert run.dt > 0.01
    close(run.theta[1].sin(), 0.5, 1e-4)


def test_a_multiplex_of_sines_is_one_network_with_the_sum_of_their_weights():
    nets, ring = tk.Network(np.stack([A, A.T, B])), tk.generators.ring(N, lambda x: 1 / x)
    further = [
        tk.Edges(tk.Network(B), [[0.1], [0.2], [0.3]]),
        tk.Edges(nets, 0.2),
        tk.Edges(ring, 0.1),
    ]
    shares = np.array([0.1, 0.2, 0.3])[:, None, None]
    whole = tk.Network(0.7 * array(nets.adjacency) + shares * B + 0.1 * array(ring.adjacency))
    expected = tk.trajectory(whole, OMEGA, 1, THETA, TIMES, dt=0.05)
    for backend in ("fused", "torchdiffeq"):
        options = {"dt": 0.05, "terms": further, "backend": backend}
        close(tk.trajectory(nets, OMEGA, 0.5, THETA, TIMES, **options), expected)
    on_edges = [tk.Edges(tk.Network(B), 0.3, rough, normal(int((B != 0).sum())))]
    alone = tk.trajectory(nets[1], OMEGA, 0.5, THETA, TIMES, dt=0.05, terms=on_edges)
    close(tk.trajectory(nets, OMEGA, 0.5, THETA, TIMES, dt=0.05, terms=on_edges)[:, 1], alone)


def labelled(a, order):
    graph = nx.DiGraph()
    graph.add_nodes_from(f"n{i}" for i in order)
    graph.add_weighted_edges_from(
        (f"n{m}", f"n{n}", a[n, m]) for n, m in zip(*a.nonzero(), strict=True)
    )
    return tk.Network(graph)


def test_the_nodes_of_further_edges_are_matched_by_their_labels():
    order, lags = [3, 1, 0, 7, 6, 2, 5, 4], array(normal(N, N))
    shuffled = tk.Edges(labelled(B, order), 0.5, lag=lags[np.ix_(order, order)])
    expected = tk.trajectory(
        NET, OMEGA, 0.4, THETA, TIMES, dt=0.1, terms=[tk.Edges(tk.Network(B), 0.5, lag=lags)]
    )
    close(
        tk.trajectory(labelled(A, range(N)), OMEGA, 0.4, THETA, TIMES, dt=0.1, terms=[shuffled]),
        expected,
    )


def test_a_layer_owns_their_parameters_and_takes_harmonics_for_each_sample():
    def parameter(x):
        return torch.nn.Parameter(torch.as_tensor(x, dtype=torch.float64))

    sines = normal(3, 2)
    model = {
        "coupling": tk.PulseCoupling(tk.Harmonics(parameter(sines)), torch.cos),
        "terms": [tk.NodeTerm(torch.sin, parameter(ETA)), tk.Edges(tk.Network(B), parameter(0.3))],
    }
    layer = pickle.loads(
        pickle.dumps(tk.nn.Kuramoto(NET, torch.tensor(OMEGA), 0.4, dt=0.1, **model))
    )
    phases = layer(torch.tensor(THETA).expand(3, N))
    phases.sum().backward()
    assert len([x for x in layer.parameters() if x.grad.abs().min() > 0]) == 5
    for own, found in zip(sines, phases, strict=True):
        alone = model | {"coupling": tk.PulseCoupling(tk.Harmonics(own), torch.cos)}
        close(found, tk.trajectory(NET, OMEGA, 0.4, THETA, [0, 1], dt=0.1, **alone)[-1], 1e-7)


@pytest.mark.parametrize("others", [{}, {"plasticity": tk.Plasticity(0.5, 0.3)}])
def test_each_network_of_a_batch_has_its_own_harmonics(others):
    nets, sin, constant = tk.Network(np.stack([A, B])), normal(2, 3), normal(2)
    inputs, options = (OMEGA, [0.2, 0.4], THETA, [0, 1]), {"dt": 0.1, "lag": 0.2} | others
    both = tk.trajectory(nets, *inputs, coupling=tk.Harmonics(sin, [0.3], constant), **options)
    for i in range(2):
        own = tk.Harmonics(sin[i], [0.3], constant[i])
        close(both[:, i], tk.trajectory(nets[i], *inputs, coupling=own, **options))
    close(tk.Harmonics(sin)(normal(2, 5))[1], tk.Harmonics(sin[1])(normal(2, 5)[1]))


def test_torch_func_differentiates_them():
    def loss(x):
        terms = [tk.NodeTerm(torch.cos, x[0]), tk.Edges(tk.Network(B), x[1], tk.Harmonics(x[2:]))]
        coupling = tk.PulseCoupling(tk.Harmonics(x[1:]), lambda phase: x[0] * phase.cos())
        return tk.trajectory(
            NET, OMEGA, 0.4, THETA, [0, 0.2], dt=0.1, coupling=coupling, terms=terms
        ).sum()

    x = normal(4).requires_grad_()
    close(torch.func.grad(loss)(x.detach()), torch.autograd.grad(loss(x), x)[0])


@outside_the_theory
def test_a_folder_resumes_with_the_same_parts_and_refuses_others(tmp_path):
    def run(weights=B, function=torch.cos):
        terms = [tk.Edges(tk.Network(weights), 0.2), tk.NodeTerm(function, 0.1)]
        options = {"k": [0.3], "transient": 0, "duration": 1, "seed": 0, "out": tmp_path}
        return tk.ensemble.run(NET, tk.Gaussian(), 2, coupling=WINFREE, terms=terms, **options)

    close(run()["r_simulation"], run()["r_simulation"], 0)
    assert " at 0x" not in "".join(x.read_text() for x in tmp_path.glob("*.json"))
    for change in ({"weights": A}, {"function": torch.sin}):
        with pytest.raises(ValueError, match="terms"):
            run(**change)


def test_dropped_loops_would_have_sent_pulses():
    net, loops = tk.Network(A + np.eye(N)), torch.tensor([[0, 1], [1, 1]])
    with pytest.warns(tk.ValidityWarning, match="feels its own pulse"):
        tk.trajectory(net, OMEGA, 0.4, THETA, [0, 0.1], dt=0.1, coupling=WINFREE)
    with pytest.warns(tk.ValidityWarning, match="would have acted"):
        tk.nn.kuramoto(THETA, loops, OMEGA, 0.4, dt=0.1, coupling=WINFREE)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda: {"coupling": tk.PulseCoupling(1.0, torch.cos)}, TypeError, "response of Pulse"),
        (
            lambda: {"coupling": tk.PulseCoupling(torch.cos, torch.exp)},
            ValueError,
            "pulse of Pulse.* not periodic",
        ),
        (lambda: {"terms": [WINFREE]}, TypeError, "belongs in coupling="),
        (lambda: {"coupling": tk.NodeTerm(torch.cos)}, TypeError, "belongs in terms="),
        (lambda: {"terms": [tk.NodeTerm(torch.cos, [1, 2])]}, ValueError, "strength of NodeTerm"),
        (lambda: {"terms": [tk.NodeTerm(WINFREE)]}, TypeError, "function of NodeTerm"),
        (lambda: {"terms": [tk.Edges(B, 1)]}, TypeError, "net of Edges must be a Network"),
        (lambda: {"terms": [tk.Edges(NET, OMEGA)]}, ValueError, "strength of Edges"),
        (lambda: {"terms": [tk.Edges(NET, 1, None)]}, ValueError, "needs a coupling"),
        (lambda: {"terms": [tk.Edges(tk.generators.complete(3), 1)]}, ValueError, "has 3 nodes"),
        (lambda: {"terms": [tk.Edges(tk.Network(np.stack([A, B])), 1)]}, ValueError, "batch of 2"),
        (lambda: {"coupling": tk.Harmonics(normal(2, 2), normal(3, 2))}, ValueError, "R of each"),
    ],
)
def test_bad_input_names_its_cause(model, error, message):
    with pytest.raises(error, match=message):
        tk.trajectory(NET, OMEGA, 0.4, THETA, TIMES, **model())


@pytest.mark.parametrize(
    ("coupling", "message"),
    [(WINFREE, "sine and Harmonics"), (tk.Harmonics(normal(2, 2)), "not one for each")],
)
def test_the_theories_refuse_them(coupling, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tk.critical_coupling(tk.generators.complete(50), tk.Gaussian(), coupling=coupling)
