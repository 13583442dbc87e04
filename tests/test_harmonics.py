"""Couplings that are Fourier series, their thresholds, and the order parameters that see them."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchkura as tk
from tests.reference import (
    array,
    clique,
    close,
    normal,
    outside_the_theory,
    quantile_sample,
    random_matrix,
    same_phases,
    solved,
)

A = random_matrix(7, 0.6, directed=True)
NET, OMEGA, THETA = tk.Network(A), 3 + normal(7).numpy(), normal(7, seed=1).numpy()
FIVE, LORENTZIAN = tk.generators.complete(5), tk.Lorentzian()


@pytest.mark.parametrize("first", [1.0, 0.0])
def test_a_series_with_a_lag_follows_scipy(first, route):
    def rate(t, theta):
        x = theta - theta[:, None] - 0.3
        series = 0.2 + first * np.sin(x) - 0.4 * np.sin(3 * x) + 0.6 * np.cos(2 * x)
        return OMEGA + 0.4 * (A * series).sum(1)

    model = {"coupling": tk.Harmonics([first, 0, -0.4], [0, 0.6], 0.2), "lag": 0.3}
    path = tk.trajectory(
        NET.to(route[1]), OMEGA, 0.4, THETA, [0, 1], dt=0.01, backend=route[0], **model
    )
    close(path, solved(rate, THETA, [0, 1]), 1e-7)


def test_the_first_harmonic_alone_is_the_sine_and_its_cosine_is_a_lag():
    shifted = tk.Harmonics([np.cos(0.4)], [-np.sin(0.4)])
    inputs = NET, OMEGA, 0.5, THETA, [0, 1]
    close(tk.trajectory(*inputs, dt=0.1, coupling=shifted), tk.trajectory(*inputs, dt=0.1, lag=0.4))
    g, net = tk.Gaussian(), tk.Network(A + A.T)
    close(tk.critical_coupling(net, g, coupling=shifted), tk.critical_coupling(net, g, lag=0.4))


def test_gradients_reach_the_coefficients_even_those_that_are_zero():
    def end(sin, cos, constant):
        series = tk.Harmonics(sin, cos, constant)
        return tk.trajectory(NET, OMEGA, 0.4, THETA, [0, 0.5], dt=0.25, coupling=series, lag=0.2)

    given = [torch.tensor(x, dtype=torch.float64).requires_grad_() for x in ([1, 0], [0], 0)]
    assert torch.autograd.gradcheck(end, given, fast_mode=True)


def test_a_layer_owns_the_coefficients_and_warns_of_stale_ones():
    sin = torch.nn.Parameter(torch.tensor([1.0, 0.5], dtype=torch.float64))
    layer = tk.nn.Kuramoto(NET, torch.tensor(OMEGA), 0.3, coupling=tk.Harmonics(sin), dt=0.25)
    layer(THETA).sum().backward()

    def loss(values):
        return torch.func.functional_call(layer, {"coupling.sin": values}, (THETA,)).sum()

    close(torch.func.grad(loss)(sin.detach()), sin.grad)
    with pytest.warns(UserWarning, match="will not follow"):
        tk.nn.Kuramoto(NET, OMEGA, 0.3, coupling=tk.Harmonics(2 * sin))


def test_each_harmonic_has_its_own_threshold_and_root():
    """For a Lorentzian, s = p·(kλ·a/2 − 1) − p²·noise, so k_c = 2·(1 + p·noise)/(λ·a)."""
    series = {"coupling": tk.Harmonics([1, 1.5])}
    with pytest.warns(tk.ValidityWarning, match="harmonic 2 sets in first"):
        close(tk.critical_coupling(FIVE, LORENTZIAN, **series), 1 / 3)
    close(tk.critical_coupling(FIVE, LORENTZIAN, harmonic=1, **series), 1 / 2)
    close(tk.critical_coupling(FIVE, LORENTZIAN, noise=2, **series), 3 / 2)
    close(tk.critical_coupling(FIVE, LORENTZIAN, noise=2, harmonic=2, **series), 5 / 3)
    with pytest.warns(tk.ValidityWarning, match="harmonic 2 grows fastest"):
        close(tk.stability.dispersion(FIVE, LORENTZIAN, [0.1, 1], noise=0.1, **series), [-0.9, 3.6])
    close(tk.stability.dispersion(FIVE, LORENTZIAN, 1, harmonic=1, **series), 1)


@outside_the_theory
@pytest.mark.parametrize(
    "model", [{"inertia": 0.3, "noise": 0.1}, {"delay": 0.2}, {"lag": 0.3}], ids=str
)
def test_a_pure_second_harmonic_is_the_sine_for_twice_the_phases(model):
    """Then ω and k double, and so does the lag, while the noise is four times as strong."""
    doubled = {name: x * {"noise": 4, "lag": 2}.get(name, 1) for name, x in model.items()}
    own = tk.critical_coupling(FIVE, tk.Gaussian(1, 0.5), coupling=tk.Harmonics([0, 1]), **model)
    close(2 * own, tk.critical_coupling(FIVE, tk.Gaussian(2, 1), **doubled), 1e-7)


def test_the_theory_says_what_it_leaves_out_or_misses():
    with pytest.warns(tk.ValidityWarning, match="leaves out the constant"):
        tk.critical_coupling(NET, LORENTZIAN, coupling=tk.Harmonics([1], constant=0.3))
    turned = tk.stability.dispersion(FIVE, LORENTZIAN, 1, coupling=tk.Harmonics([1], constant=0.3))
    close(turned, 1 + 1.2j)
    close(tk.stability.dispersion(FIVE, LORENTZIAN, 1, coupling=tk.Harmonics([1, -1])), 1)
    with pytest.warns(tk.ValidityWarning, match="harmonic 2 repels"):
        tk.stability.dispersion(FIVE, LORENTZIAN, 3, coupling=tk.Harmonics([1, -1]))


def test_r_harmonics_are_the_time_averages_of_their_order_parameters(route):
    net, groups = NET.to(route[1]), np.arange(7) % 2
    options = {"dt": 0.05, "backend": route[0], "coupling": tk.Harmonics([1, 0.5])}
    run = tk.simulate(
        net,
        OMEGA,
        [0.1, 0.3],
        theta0=THETA,
        transient=0,
        duration=2,
        harmonics=[3, 1],
        groups=groups,
        **options,
    )
    path = array(tk.trajectory(net, OMEGA, [0.1, 0.3], THETA, np.linspace(0, 2, 41), **options))[1:]
    third = np.exp(3j * path) @ A.sum(0) / A.sum()
    close(run.r_harmonics, np.stack([abs(third).mean(0), array(run.r)], -1))
    close(tk.order_parameter(net, path, harmonic=3), third)
    close(run.r_groups, tk.order_parameter(net, path, groups=groups).abs().mean(0))


@outside_the_theory
def test_onset_sees_two_clusters_form_where_the_second_harmonic_sets_in():
    """Twice the phases obey Kuramoto's own model, so r₂² = 1 − k_c/k."""
    net, omega = tk.Network(clique(150)), quantile_sample(stats.cauchy(), 150)
    found = tk.onset(
        net, LORENTZIAN, omega=omega, sweep=[2], coupling=tk.Harmonics([0, 1]), check=False, seed=0
    )
    close(found.columns()["r_harmonic_2"], [0.5**0.5], 0.02)
    assert found.simulation.r < 0.15 and found.first_harmonic == 2


def test_the_default_steps_follow_a_high_harmonic():
    """A pair slips at √(Δ² − (2k)²), whatever the harmonic."""
    pair = tk.Network(clique(2))
    run = tk.simulate(pair, [-2.5, 2.5], 1.5, coupling=tk.Harmonics([0] * 8 + [1]), seed=0)
    close(run.node_frequency, [-2, 2], 0.01)
    same_phases(run.theta.sum(), tk.simulate(pair, [0, 0], 0, seed=0).theta.sum(), 1e-6)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: tk.Harmonics(), "needs a coefficient"),
        (lambda: tk.Harmonics(1), "takes lists"),
        (lambda: tk.Harmonics([np.nan]), "sin of Harmonics must be finite"),
        (lambda: tk.simulate(NET, OMEGA, 1, harmonics=[1.5]), "each of harmonics .* 1.5"),
        (lambda: tk.order_parameter(NET, THETA, harmonic=0), "harmonic must be an integer"),
        (lambda: tk.simulate(NET, OMEGA, 1, terms=[tk.Harmonics([1])]), "belongs in coupling="),
        (lambda: tk.critical_coupling(NET, LORENTZIAN, coupling=torch.cos), "Fourier coefficients"),
        (lambda: tk.critical_coupling(NET, LORENTZIAN, harmonic=2), "harmonic 2 .* is 0"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
