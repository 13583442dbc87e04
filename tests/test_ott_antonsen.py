"""The Ott–Antonsen equations, against closed forms, SciPy and simulations."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import brentq

import torchkura as tk
from tests.reference import (
    array,
    close,
    normal,
    outside_the_theory,
    quantile_sample,
    random_matrix,
    solved,
)
from torchkura.theory import ott_antonsen

A = random_matrix(5, 0.7, directed=True)
NET, G = tk.Network(A), tk.Lorentzian(0.5, 2)
Z0 = 0.6 * np.exp(1j * normal(5).numpy())


@pytest.mark.parametrize("start", [0.3, 1e-9])
def test_all_to_all_it_follows_its_closed_form(start, device):
    t, coupling = np.array([2.0, 3, 12, 22]), np.array([0.6, 3])
    z = ott_antonsen(tk.generators.complete(11).to(device), G, coupling / 10, start, t)
    square, since = 1 - 1 / coupling, t[:, None] - 2
    modulus = (square / (1 + (square / start**2 - 1) * np.exp(-(coupling - 1) * since))) ** 0.5
    assert z.shape == (4, 2, 11)
    close(z[..., 0], modulus * np.exp(2j * since), 1e-7 * start, 1e-6)


def test_lags_for_each_edge_follow_scipy():
    lag = normal(5, 5, seed=1).numpy()

    def rate(t, z):
        field = (A * np.exp(-1j * lag)) @ z
        return (2j - 0.5) * z + 0.4 * (field - field.conj() * z**2)

    close(ott_antonsen(NET, G, 0.8, Z0, [0, 1.5], lag=lag), solved(rate, Z0, [0, 1.5]), 1e-7)


def test_within_the_shortest_delay_the_field_is_that_of_the_past():
    delay = 1 + random_matrix(5, 1, directed=True)

    def rate(t, z):
        field = (A * np.exp(2j * (t - delay) - 0.3j)) @ Z0
        return (2j - 0.5) * z + 0.4 * (field - field.conj() * z**2)

    t = [0, 0.33, 0.9]
    close(ott_antonsen(NET, G, 0.8, Z0, t, lag=0.3, delay=delay), solved(rate, Z0, t), 1e-6)


def test_a_vanishing_delay_changes_nothing():
    inputs = NET, G, [0.2, 0.8], Z0, [0, 2]
    close(ott_antonsen(*inputs, delay=1e-9), ott_antonsen(*inputs), 2e-4)


@pytest.mark.parametrize("by_edge", [False, True])
def test_with_a_delay_it_settles_on_the_rotating_state_of_the_closed_form(by_edge):
    """r² = 1 − 2Δ/(K·cos Ωτ), where Ω = ω0 − (K/2)(1 + r²)·sin Ωτ."""
    net, delay = tk.generators.complete(4), 0.25

    def square(rate):
        return 1 - 1 / (3 * np.cos(rate * delay))

    rate = brentq(lambda x: 2 - 1.5 * (1 + square(x)) * np.sin(x * delay) - x, 0, 2)
    z = array(
        ott_antonsen(
            net, G, 1, 0.5, [0, 12, 12.5], delay=np.full((4, 4), delay) if by_edge else delay
        )
    )
    close(abs(z[1]) ** 2, square(rate), 1e-5)
    close(np.angle(z[2] / z[1]), rate / 2, 1e-5)


@pytest.mark.parametrize("delay", [0.0, 0.13])
def test_gradients_reach_every_input(delay):
    def end(weight, width, mean, k, z0, lag, extra):
        options = {"lag": lag, "delay": delay * extra if delay else 0, "dt": 0.1}
        return ott_antonsen(
            NET.reweighted(weight), tk.Lorentzian(width, mean), k, z0, [0, 0.4], **options
        )

    numbers = (torch.tensor(x, dtype=torch.float64) for x in (0.5, 2, 0.8))
    given = [NET.adjacency.values(), *numbers, torch.tensor(Z0), *(normal(2).abs() + 1)]
    assert torch.autograd.gradcheck(
        end, [x.clone().requires_grad_() for x in given], fast_mode=True
    )


@pytest.mark.slow
def test_it_follows_a_simulation_with_delays_at_large_degree_in_time():
    net, t = tk.generators.regular(4000, 200, seed=0), np.linspace(0, 6, 7)
    delay = tk.Uniform(0.25, 0.25).sample(800_000, seed=0)
    omega = np.clip(quantile_sample(stats.cauchy(2, 0.5), 4000), -40, 44)
    theta0 = stats.wrapcauchy(0.3).ppf(np.random.default_rng(1).permutation(4000) / 4000)
    past = lambda now: torch.tensor(theta0) + 2 * now  # noqa: E731
    theta = tk.trajectory(net, omega, 0.015, theta0, t, delay=delay, past=past, dt=0.02)
    z = ott_antonsen(net, G, 0.015, 0.3, t, delay=delay, dt=0.05)
    close(tk.order_parameter(net, theta), z.mean(-1), 0.03)


@outside_the_theory
def test_onset_uses_it_for_a_lorentzian_with_delays():
    net, omega = tk.generators.complete(300), quantile_sample(stats.cauchy(2, 0.5), 300)
    options = {"omega": omega, "sweep": [0.6, 2.5], "transient": 10, "duration": 10, "check": False}
    found = tk.onset(net, G, delay=0.25, dt=0.01, seed=0, **options)
    close(found.r["oa"], [0, found.simulation.r[1]], 0.02)
    assert "r_oa" in found.columns() and found.r["fda"] is None


@pytest.mark.parametrize(
    ("g", "z0", "message"),
    [
        (tk.Gaussian(), 0.1, "need a tk.Lorentzian"),
        (G, 2, "at most 1"),
        (G, [0.1, 0.2], "z0 must have shape"),
    ],
)
def test_bad_input_is_named(g, z0, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ott_antonsen(NET, g, 1, z0, [0, 1])


def test_the_diagonal_of_populations_is_warned_of_and_the_advice_is_right():
    a, g = np.array([[0.8, 0.2], [0.2, 0.8]]), tk.Lorentzian()
    with pytest.warns(tk.ValidityWarning, match="self-loops.*numpy.kron"):
        ott_antonsen(tk.Network(a), g, 4.0, 0.1, [0])
    z = ott_antonsen(tk.Network(np.kron(a, [[0, 1], [1, 0]])), g, 4.0, 0.1, [0, 20])[..., ::2]
    close(z[-1].abs(), 0.5**0.5, 1e-6)


def test_a_step_that_is_too_long_is_shortened():
    net, g = tk.generators.regular(30, 10, seed=0), tk.Lorentzian(1, 0)
    with pytest.warns(tk.ValidityWarning, match="too large"):
        z = ott_antonsen(net, g, 1.0, 0.1, [0, 10], delay=0.3, dt=0.5)
    close(z[-1].abs(), (1 - 2 / 10) ** 0.5, 1e-3)  # a cluster at rest does not notice a delay
