"""Terms and couplings of the caller's own, against closed forms and SciPy."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import (
    array,
    clique,
    close,
    delayed_phases,
    normal,
    outside_the_theory,
    random_matrix,
    same_phases,
    solved,
)
from torchkura.base.errors import collecting

A = random_matrix(6, 0.6, directed=True)
NET, PAIR = tk.Network(A), tk.Network(clique(2))
OMEGA, THETA = 3 + normal(6).numpy(), normal(6, seed=1).numpy()
STEPPED = {"transient": 0.5, "duration": 0.5, "dt": 0.05}


def two_harmonics(x):
    return x.sin() + 0.5 * (2 * x).sin()


def forcing(t, theta, k):
    return 0.7 * (2 * t - theta).sin()


def sine_by_hand(t, theta, k, net):
    z = torch.exp(1j * theta)
    return k * (net.neighbour_sum(z) * z.conj()).imag


class Pinning(torch.nn.Module):
    def __init__(self, strength=0.5):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(strength, dtype=torch.float64))

    def forward(self, t, theta, k):
        return -self.strength * theta.sin()


def test_the_sum_over_neighbours_is_a_product_with_a():
    x = torch.complex(normal(3, 2, 6), normal(3, 2, 6, seed=1))
    close(NET.neighbour_sum(x), x.numpy() @ A.T)
    both = tk.Network(np.stack([A, A.T]))
    close(both.neighbour_sum(x[0]), np.stack([A @ x[0, 0].numpy(), A.T @ x[0, 1].numpy()]))
    close(tk.generators.complete(200).neighbour_sum(np.arange(200)), 19900 - np.arange(200), 1e-8)
    inputs = NET.adjacency.values().requires_grad_(), x[0].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda w, x: NET.reweighted(w).neighbour_sum(x), inputs)
    with pytest.raises(ValueError, match=r"shape \(2, ..., 6\)"):
        both.neighbour_sum(x)


@pytest.mark.parametrize(("options", "within"), [({"dt": 0.01}, 1e-7), ({"atol": 1e-7}, 1e-5)])
def test_a_forced_model_with_two_harmonics_follows_scipy_from_any_time(options, within, device):
    def rate(t, theta):
        x = theta - theta[:, None] - 0.3
        pull = (A * (np.sin(x) + 0.5 * np.sin(2 * x))).sum(1)
        return OMEGA + 0.4 * pull + 0.7 * np.sin(2 * t - theta)

    t, model = [5, 5.3, 6], {"terms": [forcing], "coupling": two_harmonics, "lag": 0.3}
    path = tk.trajectory(NET.to(device), OMEGA, 0.4, THETA, t, **model, **options)
    close(path, solved(rate, THETA, t), within)


def test_a_winfree_model_takes_the_place_of_the_coupling():
    def winfree(t, theta, k):
        return -k * theta.sin() * NET.neighbour_sum(1 + theta.cos())

    exact = solved(lambda _, x: OMEGA - 0.3 * np.sin(x) * (A @ (1 + np.cos(x))), THETA, [0, 1])[-1]
    model = {"terms": [winfree], "coupling": None, "transient": 0, "duration": 1}
    same_phases(tk.simulate(NET, OMEGA, [0.1, 0.3], theta0=THETA, **model).theta[1], exact, 1e-4)
    with pytest.warns(tk.ValidityWarning, match="no sum over the edges for a lag"):
        tk.trajectory(NET, OMEGA, 1, THETA, [0, 1], coupling=None, lag=0.1, dt=0.5)


def test_a_coupling_function_reads_the_delayed_phases():
    delay = 0.2 + random_matrix(6, 1, directed=True) / 4
    exact = delayed_phases(A, OMEGA, 0.4, lambda t: THETA + OMEGA * t, [1], delay, lag=0.3)[0]
    options = {"delay": delay, "dt": 0.02, "coupling": lambda x: (x - 0.3).sin()}
    close(tk.trajectory(NET, OMEGA, 0.4, THETA, [0, 1], **options)[-1], exact, 1e-4)


@pytest.mark.parametrize("frequency", [3.0, pytest.param(300.0, marks=pytest.mark.slow)])
def test_default_steps_follow_a_forcing_that_locks_one_node_and_not_the_other(frequency):
    def stimulus(t, theta, k):
        return 5 * (frequency * t - theta).sin()

    omega = frequency + np.array([4.0, -13])
    with collecting():
        run = tk.simulate(PAIR, omega, 0, terms=[stimulus], transient=2, duration=8, seed=0)
    close(run.node_frequency, frequency + np.array([0, -12]), 0.1)
    same_phases(run.theta[0], 10 * frequency + math.asin(0.8), 1e-3)


@pytest.mark.parametrize("keyword", ["terms", "drive"])
def test_default_steps_find_short_pulses_in_a_quiet_run(keyword):
    def pulses(t, theta=None, k=None):
        return 2.0 * (t % 1 < 0.05) * torch.tensor([1.0, 0])

    options = {keyword: pulses, "transient": 0, "duration": 3, "theta0": [0, 0]}
    with collecting():
        close(tk.simulate(PAIR, [0, 0], 0, **options).theta, [0.3, 0], 0.02)


def test_a_stiff_term_sets_the_step_and_a_step_that_is_too_long_for_it_is_flagged():
    run = tk.simulate(PAIR, [0, 30], 0, terms=[Pinning(50.0)], transient=0.3, duration=0.2, seed=0)
    same_phases(run.theta, [0, math.asin(0.6)], 1e-5)
    with pytest.warns(tk.ValidityWarning, match="too large"):
        tk.trajectory(PAIR, [0, 30], 0, [1, 1], [0, 1], terms=[Pinning(50.0)], dt=0.1)


@pytest.mark.slow
def test_windows_outlast_a_slow_drive():
    """The pair locks at sin(gap) = 0.8·sin(t/50), which is far slower than anything else in it."""
    drive = lambda t: (t / 50).sin() * torch.tensor([0.8, -0.8])  # noqa: E731
    gaps = np.arcsin(0.8 * np.sin(np.linspace(0, np.pi, 1000)))
    run = tk.simulate(PAIR, [0, 0], 1, drive=drive, seed=0)
    close(run.r, np.cos(gaps / 2).mean(), 0.005)


@pytest.mark.slow
def test_the_sine_as_a_term_gives_the_default_r_of_the_sine_despite_heavy_tails():
    net, g = tk.generators.regular(200, 40, seed=0), tk.Lorentzian()
    inputs = net, g.sample(200, seed=0), 2 * tk.critical_coupling(net, g)
    own = tk.simulate(*inputs, coupling=None, terms=[sine_by_hand], seed=0)
    close(own.r, tk.simulate(*inputs, seed=0).r, 0.008)


@pytest.mark.slow
@pytest.mark.parametrize("shared_network", [True, False])
@pytest.mark.parametrize("branches", [True, False])
def test_each_run_has_its_own_clock_and_a_term_sees_all_the_realizations(shared_network, branches):
    nets = NET if shared_network else tk.Network(np.stack([A, A.T]))
    omega, k, strength = np.stack([OMEGA, 2 * OMEGA]), [0.1, 3], normal(2, 1, 6).abs()

    def term_with(strength):
        def term(t, theta, k):
            return strength * k * ((2 * (float(t) if branches else t)) - theta).sin()

        return term

    options = {"theta0": THETA, "transient": 0.6, "duration": 0.05}
    batch = tk.simulate(nets, omega, k, terms=[term_with(strength)], **options)
    own = nets if shared_network else nets[1]
    alone = tk.simulate(own, omega[1], k[0], terms=[term_with(strength[1, 0])], **options)
    same_phases(batch.theta[1, 0], alone.theta, 1e-9)


def test_continuation_carries_the_clock_on():
    options = {"terms": [forcing], "drive": torch.cos, "dt": 0.05}
    swept = tk.simulate(NET, OMEGA, [0.4] * 3, theta0=THETA, continuation=True, **STEPPED | options)
    same_phases(swept.theta, tk.trajectory(NET, OMEGA, 0.4, THETA, range(4), **options)[1:], 1e-9)


def test_samples_of_a_drive_span_the_whole_simulation_wherever_the_steps_fall(route):
    samples, options = normal(7, 6), {"theta0": THETA, "backend": route[0]}
    net = NET.to(route[1])
    run = tk.simulate(net, OMEGA, [0, 0], drive=samples, transient=0.3, duration=0.9, **options)
    same_phases(run.theta[0], THETA + 1.2 * (OMEGA + array(samples.mean(0))), 1e-9)
    with pytest.raises(ValueError, match="give both transient and duration"):
        tk.simulate(net, OMEGA, 0, drive=samples)


@pytest.mark.parametrize(
    "options",
    [
        {"dt": 0.25},
        {"dt": 0.25, "method": "euler", "noise": 0.1, "seed": 0},
        {"dt": 0.25, "inertia": 0.5, "delay": 0.3},
        pytest.param({"adjoint": True}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_gradients_reach_whatever_the_functions_depend_on(options, monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)

    def end(strength, second, omega):
        model = {"terms": [lambda t, x, k: strength * (t - x).sin()]}
        model["coupling"] = lambda x: x.sin() + second * (2 * x).sin()
        return tk.trajectory(NET, omega, 0.3, THETA, [0, 0.75], **model, **options)[-1]

    strength, second = (torch.tensor(x, dtype=torch.float64).requires_grad_() for x in (0.5, 0.2))
    assert torch.autograd.gradcheck(end, [strength, second, torch.tensor(OMEGA)], fast_mode=True)


def test_the_layer_owns_a_module_and_works_under_torch_func():
    layer = tk.nn.Kuramoto(NET, torch.tensor(OMEGA), 0.3, terms=[forcing, Pinning()], dt=0.25)
    assert "terms.1.strength" in layer.state_dict()
    theta = normal(3, 6)

    def loss(strength, theta):
        return torch.func.functional_call(layer, {"terms.1.strength": strength}, (theta,)).sum()

    strength = layer.terms["1"].strength
    each = torch.func.vmap(torch.func.grad(loss), (None, 0))(strength.detach(), theta)
    with torch.no_grad():
        ahead, behind = (loss(strength + x, theta) for x in (1e-6, -1e-6))
    layer(theta).sum().backward()
    close(each.sum(), (ahead - behind) / 2e-6, 1e-7)
    close(strength.grad, each.sum())


def test_a_term_of_a_batch_of_graphs_sees_each_graphs_k_and_the_weights_as_given():
    edges, batch = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]]), torch.tensor([0, 0, 1, 1])
    inputs, options = (normal(4), edges, normal(4, seed=1), [0.2, 0.9]), {"dt": 0.1, "batch": batch}
    own = tk.nn.kuramoto(*inputs, coupling=None, terms=[sine_by_hand], **options)
    close(own, tk.nn.kuramoto(*inputs, **options), 1e-12)


def test_the_exponents_of_pinned_nodes_are_their_closed_forms():
    options = {"terms": [Pinning(1.0)], "count": 2, "transient": 12, "duration": 4, "dt": 0.125}
    found = tk.stability.lyapunov(PAIR, [0.6, 0.6], 0.5, theta0=[0.6, 0.7], **options)
    close(found.exponents, [-0.8, -1.8], 1e-3)


def test_onset_names_what_the_threshold_and_the_theories_leave_out():
    with collecting() as warned:
        result = tk.onset(NET, tk.Gaussian(), sweep=[2], terms=[forcing], check=False, **STEPPED)
    assert [name for name, r in result.r.items() if r is not None] == ["simulation"]
    assert sum("terms of your own" in message for message in warned) == 2
    assert pickle.loads(pickle.dumps(result.simulation)).settings["terms"] == ["forcing"]


@outside_the_theory
def test_an_ensemble_gives_a_term_each_network_and_notices_a_changed_term(tmp_path):
    model, gain = tk.ensemble.Model("regular", nodes=12, degree=4), {"of the term": 1}

    def term(t, theta, k, net):
        return gain["of the term"] * sine_by_hand(t, theta, k, net)

    def run(count, **options):
        return tk.ensemble.run(model, tk.Gaussian(), count, seed=0, sweep=[2], **STEPPED, **options)

    run(1, coupling=None, terms=[term], out=tmp_path)
    own = run(2, coupling=None, terms=[term], out=tmp_path)
    close(own["r_simulation"], run(2)["r_simulation"], 1e-5)
    gain["of the term"] = 2
    with pytest.raises(ValueError, match="differs in its terms"):
        run(3, coupling=None, terms=[term], out=tmp_path)


@pytest.mark.slow
@outside_the_theory
def test_terms_travel_to_workers():
    options = {"terms": [forcing, Pinning()], "coupling": two_harmonics, "seed": 0, "k": [0.3]}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = tk.ensemble.run(NET, tk.Gaussian(), 2, executor=pool, **STEPPED, **options)
    here = tk.ensemble.run(NET, tk.Gaussian(), 2, **STEPPED, **options)
    close(there["r_simulation"], here["r_simulation"], 1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            {"terms": [forcing, lambda t, x, k: x.sin().sum(-1)]},
            r"terms\[1\] must return the shape",
        ),
        ({"terms": [lambda t, x, k: x.sin().sqrt()]}, r"terms\[0\] returned NaN"),
        ({"terms": [lambda t, x, k: x.sin() * (0.9 - t).sqrt()]}, "NaN"),
        ({"terms": [lambda t, x, k: -0.01 * x]}, "not periodic"),
        ({"terms": [lambda t, x, k: (x / 2).sin()]}, "not periodic"),
        ({"terms": [lambda t, x, k: x.mean(-1, keepdim=True) - x]}, "not periodic"),
        ({"terms": [lambda t, x, k: torch.randn_like(x)]}, "use noise="),
        ({"terms": [lambda t, x, k: torch.exp(1j * x)]}, "real tensor"),
        ({"terms": [0.3]}, "a constant belongs in omega"),
        ({"coupling": torch.tanh}, "not periodic"),
        ({"coupling": lambda x: x.sin().sum()}, "shape that it is given"),
        ({"coupling": 0.5}, "its strength is k"),
    ],
)
def test_a_faulty_function_is_named(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tk.simulate(NET, OMEGA, [0.1, 0.2], **STEPPED, **model)
    with pytest.raises((ValueError, TypeError), match=message):
        tk.trajectory(NET, OMEGA, 0.1, THETA, [0, 1], dt=0.1, **model)
