"""The theory with inertia, beside single pendulums, closed forms and simulated loops."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, quantile_sample, random_matrix
from torchkura.base.errors import collecting
from torchkura.theory import hysteresis, pendulum

G, BRANCHES = tk.Gaussian(), ("rising", "falling", "after_jump")
A, OMEGA, K = random_matrix(30, 0.6), normal(30).numpy(), np.array([0.1, 0.25, 0.5, 1.0])
INERTIA = 2 * normal(30, seed=1).abs().numpy()


def branches(*arguments, **options):
    with collecting():
        found = hysteresis(*arguments, **options)
    return torch.stack([getattr(found, name) for name in BRANCHES])


def running_pendulum(detuning, field, inertia):
    """Give the mean rate and the mean cosine, from a start that is fast enough to run."""

    def rate(_, y):
        return [y[1], (detuning - field * np.sin(y[0]) - y[1]) / inertia]

    t = np.linspace(100, 400, 6000)
    theta = solve_ivp(rate, [0, 400], [0, 5], t_eval=t, rtol=1e-6).y[0]
    return (theta[-1] - theta[0]) / 300, np.cos(theta).mean()


@pytest.mark.parametrize("inertia", [1.0, 6.0])
def test_a_pendulum_runs_just_beyond_its_capture_range_and_not_within(inertia):
    field, heavy = torch.tensor(1.5).double(), torch.tensor(inertia).double()
    reach = float(pendulum.capture_range(field, heavy))
    assert reach < 1.5
    assert running_pendulum(0.97 * reach, 1.5, inertia)[0] < 1e-3
    assert running_pendulum(1.03 * reach, 1.5, inertia)[0] > 0.2
    cosine, _ = pendulum.mean_cosine(2 * field, field, heavy, torch.tensor(False))
    close(cosine, running_pendulum(3, 1.5, inertia)[1], 0.007)


@pytest.mark.parametrize("directed", [False, True])
def test_without_inertia_both_branches_are_the_time_averaged_theory(directed, device):
    net = tk.Network(random_matrix(30, 0.6, directed=directed)).to(device)
    expected = tk.theory.time_averaged(net, OMEGA, K).r
    assert expected[-1] > 0.9
    close(branches(net, OMEGA, K, top=1), expected.expand(3, -1), 1e-8)


def test_the_rising_branch_starts_at_the_threshold_with_inertia():
    net, omega = tk.generators.complete(201), quantile_sample(stats.cauchy, 201)
    k_c = 2 * (1 + 1.5) / 200  # 2Δ(1 + mΔ)/λ
    with pytest.warns(tk.ValidityWarning, match="in 1 of 2 runs a finite network may have jumped"):
        found = hysteresis(net, omega, [0.99 * k_c, 1.01 * k_c], inertia=1.5, g=tk.Lorentzian())
    close(found.critical_coupling, k_c, 1e-7)
    assert found.rising[0] == 0 and 0.5 < found.after_jump[0] < found.rising[1] < found.falling[1]


def test_light_nodes_lower_the_threshold_as_the_dispersion_relation_says():
    inertia = np.stack([4.0 * (np.arange(200) % 2), np.linspace(0, 4, 200)])
    omega = quantile_sample(stats.cauchy, 200)
    with collecting():
        found = hysteresis(
            tk.generators.complete(200), omega, 0, inertia=inertia, g=tk.Lorentzian()
        )
    gain = (1 - np.eye(200)) / (2 * (1 + inertia[:, None]))
    close(found.critical_coupling, 1 / np.linalg.eigvals(gain).real.max(1), 1e-7)


def test_a_fitted_gaussian_that_does_not_fit_is_named():
    omega = quantile_sample(stats.cauchy, 300)
    with pytest.warns(tk.ValidityWarning, match="do not follow Gaussian.*pass g"):
        hysteresis(tk.generators.complete(300), omega, 0, inertia=1)


@outside_the_theory
@pytest.mark.parametrize(
    "inertia",
    [2, pytest.param(0.5, marks=pytest.mark.slow), pytest.param(5, marks=pytest.mark.slow)],
)
def test_both_branches_follow_a_simulated_loop(inertia):
    net, omega = tk.generators.regular(500, 50, seed=1), G.sample(500, seed=1)
    up = tk.critical_coupling(net, G) * torch.tensor([1, 1.1, 1.45, 2, 3.5, 7.5, 9]).double()
    times = {"transient": 60, "duration": 30, "continuation": True, "seed": 0}
    r = tk.simulate(net, omega, torch.cat([up, up.flip(0)]), inertia=inertia, **times).r
    found = hysteresis(net, omega, up, inertia=inertia, g=G, top=up[-1])
    has_risen = found.rising > 0
    close(found.rising[has_risen], r[:7][has_risen], 0.05)
    close(found.falling[2:], r[7:].flip(0)[2:], 0.05)
    assert has_risen[-2] and found.falling[0] < 0.2 and r[-1] < 0.2


def test_nodes_that_have_not_locked_at_the_top_stay_out_on_the_way_down():
    net = tk.Network(A)
    full, (_, cut, after_jump) = (
        branches(net, OMEGA, K[:2], inertia=4, g=G, top=x) for x in (None, K[1])
    )
    close(cut[1], after_jump[1], 1e-8)
    assert cut[1] < full[1, 1] - 0.02


def test_secondary_clusters_are_warned_of_only_where_running_nodes_are_dense():
    net, omega = tk.generators.complete(400), quantile_sample(stats.norm, 400)
    for inertia, expected in ((25, True), (1, False)):
        with collecting() as notes:
            hysteresis(net, omega, 0.02, inertia=inertia, g=G, top=0.02)
        assert ("secondary_clusters" in {note.code for note in notes}) == expected


def test_order_frame_units_and_batches_change_nothing():
    net, order = tk.Network(A), np.random.default_rng(0).permutation(30)
    expected = branches(net, OMEGA, K, inertia=INERTIA)
    assert expected[0, 0] == 0 and expected[0, -1] > 0.9
    shuffled = tk.Network(A[order][:, order])
    close(branches(shuffled, OMEGA[order], K, inertia=INERTIA[order]), expected, 1e-8)
    close(branches(net, OMEGA + 40, K, inertia=INERTIA), expected, 1e-8)
    close(branches(net, 1e3 * OMEGA, 1e3 * K, inertia=INERTIA / 1e3), expected, 1e-8)

    members, inertia, top = np.stack([A, A / 2]), np.stack([INERTIA, 2 + 0 * INERTIA]), [0.3, 1]
    both = branches(tk.Network(members), OMEGA, K, inertia=inertia, g=G, top=top)
    for i in range(2):
        alone = branches(tk.Network(members[i]), OMEGA, K, inertia=inertia[i], g=G, top=top[i])
        close(both[:, i], alone, 1e-8)


def test_gradients_match_finite_differences(device):
    net = tk.Network(A).to(device)

    def r(weight, omega, k, inertia):
        return branches(net.reweighted(weight), omega, k, inertia=inertia, g=G, tol=1e-13)

    inputs = [
        torch.tensor(x, device=device, requires_grad=True)
        for x in (A[A != 0], OMEGA, K[1:3], 8 + INERTIA)
    ]
    assert torch.autograd.gradcheck(r, inputs, fast_mode=True, nondet_tol=1e-12)
    assert torch.autograd.grad(r(*inputs)[2, 0], inputs[3])[0].abs().max() > 1e-4


@pytest.mark.slow
@outside_the_theory
def test_onset_covers_the_loop_and_draws_it():
    found = tk.onset(tk.generators.regular(300, 60, seed=0), G, sweep="auto", inertia=3, seed=0)
    assert found.r["falling"][0] < 0.2 and (found.r["falling"] - found.r["rising"]).max() > 0.8
    assert "a falling sweep keeps r above 0.5 down to k" in str(found.answer)
    assert [*found.answer.theory_errors] == ["hysteresis"]
    labels = found.plot().axes[0].get_legend_handles_labels()[1]
    assert {"theory, rising", "theory, falling"} <= set(labels)
