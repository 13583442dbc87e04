"""Forcings and ramps: the parts that depend on the time."""

import math

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import array, clique, close, normal, random_matrix, same_phases, solved

A = random_matrix(6, 0.6, directed=True)
NET, PAIR = tk.Network(A), tk.Network(clique(2))
OMEGA, THETA = 3 + normal(6).numpy(), normal(6, seed=1).numpy()
STRENGTH, PHASE = normal(6, seed=2), normal(6, seed=3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"dt": 0.01}, {"dt": 0.01, "backend": "torchdiffeq"}, {"atol": 1e-8}], ids=str
)
def test_three_forcings_and_a_ramp_follow_scipy_from_any_time(options):
    def rate(t, theta):
        pull = (t - 5.5) * 0.4 * (A * np.sin(theta - theta[:, None])).sum(1)
        pull += array(STRENGTH) * np.sin(2 * (1.5 * t + array(PHASE) - theta))
        return OMEGA + pull + np.cos(t) * (array(PHASE) * np.sin(-theta) + np.sin(3 * (t - theta)))

    terms = [
        tk.Forcing(STRENGTH, 1.5, PHASE, harmonic=2),
        tk.Forcing(lambda t: t.cos() * PHASE),
        tk.Forcing(torch.cos, 1, harmonic=3),
    ]
    path = tk.trajectory(
        NET, OMEGA, 0.4, THETA, [5, 6], terms=terms, ramp=lambda t: t - 5.5, **options
    )
    close(path, solved(rate, THETA, [5, 6]), 1e-6)


def test_a_forcing_is_also_a_plain_term_and_a_ramp_reaches_a_terms_k():
    force, inputs = tk.Forcing(STRENGTH, 2, PHASE, 3), (NET, OMEGA, 0.5, THETA, [0, 1])
    ramped = tk.trajectory(*inputs, dt=0.1, ramp=[2.0], terms=[lambda t, x, k: k * force(t, x)])
    close(ramped, tk.trajectory(NET, OMEGA, 1, THETA, [0, 1], dt=0.1, terms=[force]))


@pytest.mark.parametrize(("frequency", "harmonic"), [(3.0, 1), (300.0, 1), (0.0, 2), (-2.0, 3)])
def test_a_lone_node_locks_within_the_strength_and_slips_beyond_it(frequency, harmonic):
    force = tk.Forcing(5.0, frequency, 0.3, harmonic)
    run = tk.simulate(PAIR, frequency + np.array([4.0, -13]), 0, terms=[force], seed=0)
    close(run.node_frequency, frequency + np.array([0, -12]), 0.03)
    clock = frequency * (run.transient + run.duration) + 0.3
    same_phases(harmonic * (run.theta[0] - clock), math.asin(0.8), 1e-4)


def test_a_forcing_far_from_the_bulk_entrains_the_one_node_that_is_near_it():
    omega = np.append(array(normal(99)), 200.0)
    net, force = tk.generators.regular(100, 10, seed=0), tk.Forcing(1.0, 200.5)
    run = tk.simulate(net, omega, 0.01, terms=[force], transient=10, duration=10, seed=0)
    close(run.node_frequency[-1], 200.5, 1e-3)


def test_an_entrained_cluster_turns_with_the_clock_for_each_realization():
    force = tk.Forcing(3.0, [[2.0], [4.5]])
    run = tk.simulate(NET, OMEGA, [1, 2], terms=[force], seed=0)
    close(run.frequency, [[2, 2], [4.5, 4.5]], 1e-6)
    close(run.r_phasor, run.r, 1e-6)


def test_shifting_all_frequencies_and_the_clock_changes_nothing_but_the_frame():
    def run(shift):
        force = tk.Forcing(STRENGTH, 2 + shift, PHASE, 2)
        return tk.simulate(NET, OMEGA + shift, 0.2, terms=[force], transient=1, duration=3, seed=0)

    close(run(1000).r, run(0).r, 1e-8)


def test_continuation_carries_the_clock_and_the_ramp_on(route):
    options = {"terms": [tk.Forcing(1.0, 2)], "ramp": torch.cos, "dt": 0.05, "backend": route[0]}
    net, times = NET.to(route[1]), {"transient": 0.5, "duration": 0.5}
    swept = tk.simulate(net, OMEGA, [0.4] * 3, theta0=THETA, continuation=True, **times, **options)
    same_phases(swept.theta, tk.trajectory(net, OMEGA, 0.4, THETA, range(4), **options)[1:], 1e-9)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"atol": 1e-9}], ids=str)
def test_samples_of_a_ramp_and_of_a_drive_may_differ_in_number(options):
    ramp, drive, theta = [1.0, -0.5, 2.0], normal(2, 6), THETA
    for sixth in range(6):
        omega, k = OMEGA + array(drive[sixth // 3]), 0.4 * ramp[sixth // 2]
        theta = tk.trajectory(NET, omega, k, theta, [0, 0.1], dt=0.01)[-1]
    path = tk.trajectory(NET, OMEGA, 0.4, THETA, [0, 0.6], ramp=ramp, drive=drive, **options)
    close(path[-1], theta, 1e-7)


@pytest.mark.parametrize("ramp", [lambda t: 50.0 * (t > 1), [0, 50.0]], ids=["function", "samples"])
def test_the_default_step_allows_for_the_strongest_coupling_of_a_ramp(ramp):
    run = tk.simulate(PAIR, [-30, 30], 1, ramp=ramp, transient=1.5, duration=0.5, seed=0)
    close(run.r, math.cos(math.asin(0.6) / 2), 1e-6)


def test_default_windows_wait_for_a_ramp_to_end_or_say_that_it_does_not():
    run = tk.simulate(PAIR, [-0.3, 0.3], 0.5, ramp=lambda t: (t / 2000).clamp(max=1), seed=0)
    close(run.r, math.cos(math.asin(0.6) / 2), 1e-4)
    with pytest.warns(tk.ValidityWarning, match="still changing steadily"):
        tk.simulate(PAIR, [0, 0], 1, ramp=lambda t: 1 + t / 1e6, seed=0)


@pytest.mark.parametrize("options", [{"dt": 0.25}, {"adjoint": True, "atol": 1e-9}], ids=str)
def test_gradients_reach_a_forcing_and_a_ramp(options):
    def end(strength, frequency, phase, ramp, omega):
        model = {"terms": [tk.Forcing(strength, frequency, phase, 2)], "ramp": ramp}
        return tk.trajectory(NET, omega, 0.3, THETA, [1, 1.25], **model, **options)[-1]

    given = STRENGTH, 2.0, PHASE, [1, 0.5], OMEGA
    given = [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in given]
    assert torch.autograd.gradcheck(end, given, fast_mode=True)


def test_a_layer_takes_a_ramp_for_each_sample_and_labels_find_their_nodes():
    net, ramp = tk.Network(A, labels=[*"abcdef"]), normal(2, 3, 1)
    force = tk.Forcing(dict(zip("fedcba", STRENGTH.flip(0).tolist(), strict=True)))
    end = tk.trajectory(net, OMEGA, 0.3, THETA, [0, 1], dt=0.25, ramp=ramp, terms=[force])[-1]
    layer = tk.nn.Kuramoto(NET, torch.tensor(OMEGA), 0.3, dt=0.25, terms=[tk.Forcing(STRENGTH)])
    close(layer(np.tile(THETA, (3, 1)), ramp=ramp), end)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: {"terms": [tk.Forcing(1, harmonic=1.5)]}, "harmonic must be an integer"),
        (lambda: {"terms": [tk.Forcing(1, [1, 2])]}, "frequency must be one number"),
        (lambda: {"terms": [tk.Forcing([1, 2])]}, "strength must end in N = 6"),
        (lambda: {"terms": [tk.Forcing(lambda t: (0.5 - t).sqrt())]}, "strength"),
        (lambda: {"coupling": tk.Forcing(1)}, r"belongs in terms=\["),
        (lambda: {"ramp": 2.0}, "constant factor belongs in k"),
        (lambda: {"ramp": lambda t: t * STRENGTH}, "one factor for all the nodes"),
        (lambda: {"ramp": lambda t: (0.5 - t).sqrt()}, "ramp"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_bad_input_is_named(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tk.simulate(NET, OMEGA, 1, transient=0, duration=1, **model())
