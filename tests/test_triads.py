"""Interactions of three nodes, and the triangles of a network."""

from itertools import combinations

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
    star,
    triad_sums,
)

A = random_matrix(7, 0.6)
NET, OMEGA, THETA = tk.Network(A), 3 + normal(7).numpy(), normal(7, seed=1).numpy()
SOME, WEIGHT = [[0, 1, 2], [6, 2, 4], [5, 0, 6], [1, 6, 3]], [1, -0.5, 2, 0.3]
ALL = [*combinations(range(7), 3)]
FORMS = ["symmetric", "asymmetric"]


@pytest.mark.parametrize("form", FORMS)
def test_listed_and_complete_triads_follow_scipy(form, route):
    def rate(t, theta):
        pairs = 0.4 * (A * np.sin(theta - theta[:, None])).sum(1)
        triples = 0.4 * 1.5 * triad_sums(theta, SOME, form, WEIGHT) - 0.1 * triad_sums(
            theta, ALL, form
        )
        return OMEGA + pairs + triples

    terms = [tk.Triads(SOME, 1.5, WEIGHT, form, relative=True), tk.Triads(ALL, -0.1, form=form)]
    options = {"dt": 0.005, "terms": terms, "backend": route[0]}
    path = tk.trajectory(NET.to(route[1]), OMEGA, 0.4, THETA, [0, 0.25], **options)
    close(path, solved(rate, THETA, [0, 0.25]), 1e-7)
    close(terms[0](0, torch.tensor(THETA), 2), 3 * triad_sums(THETA, SOME, form, WEIGHT))


@pytest.mark.parametrize(
    ("runs", "dtype"), [(1, torch.float32), (3, torch.float64), (21, torch.float32)]
)
def test_all_the_kernels_terms_agree_with_plain_torch_at_any_width(runs, dtype, threads_for_all):
    nets = tk.generators.erdos_renyi(700, 12, seed=0, realizations=1 + (runs == 3))
    inputs = (
        nets,
        normal(700).to(dtype),
        torch.linspace(0.05, 0.2, runs),
        normal(700, seed=1),
        [0, 0.5],
    )
    terms = [tk.Triads("network", 0.3), tk.Triads("network", 2, None, "asymmetric", True)]
    terms.append(tk.Forcing(lambda t: t * normal(700), 2, harmonic=2))
    model = {"terms": terms, "coupling": tk.Harmonics([1, 0.5], constant=0.2), "ramp": torch.cos}
    fused, plain = (
        tk.trajectory(*inputs, dt=0.05, backend=x, **model) for x in ("fused", "torchdiffeq")
    )
    close(fused, plain, 1e-5 if dtype is torch.float32 else 1e-12)


def test_a_team_of_threads_gives_the_bits_of_one(threads_for_all, monkeypatch):
    monkeypatch.setattr("torchkura.kernels.tiles._MEETING", 0)
    net = tk.generators.erdos_renyi(500, 40, seed=0)
    model = {"terms": [tk.Triads("network", 0.01)], "coupling": tk.Harmonics([1, 0.5]), "dt": 0.05}
    shared = tk.trajectory(net, normal(500), 0.05, normal(500, seed=1), [0, 2], **model)
    torch.set_num_threads(1)
    assert shared.equal(tk.trajectory(net, normal(500), 0.05, normal(500, seed=1), [0, 2], **model))


@pytest.mark.parametrize("directed", [False, True])
def test_the_closed_triangles_are_those_that_a_search_of_all_triples_finds(directed, monkeypatch):
    monkeypatch.setattr("torchkura.linalg.triangles._PATHS_AT_A_TIME", 50)
    a = random_matrix(25, 0.3, directed=directed)
    joined = (a + a.T) > 0
    closed = [x for x in combinations(range(25), 3) if all(joined[y] for y in combinations(x, 2))]
    assert tk.Network(a).triangles().tolist() == [*map(list, closed)]
    assert tk.Network(star(5)).triangles().shape == (0, 3)


def test_relabelling_the_nodes_or_a_triangles_corners_changes_nothing():
    order = np.random.default_rng(0).permutation(7)
    moved = tk.Triads(np.argsort(order)[SOME][:, ::-1].copy(), 1, WEIGHT, "asymmetric")
    options = {"terms": [tk.Triads(SOME, 1, WEIGHT, "asymmetric")], "dt": 0.05}
    end = tk.trajectory(NET, OMEGA, 0.3, THETA, [0, 1], **options)
    inputs = tk.Network(A[order][:, order]), OMEGA[order], 0.3, THETA[order], [0, 1]
    close(tk.trajectory(*inputs, **options | {"terms": [moved]}), end[:, order])


def test_gradients_reach_the_strength_and_the_weights():
    def end(strength, weight, k):
        terms = [tk.Triads(SOME, strength, weight, relative=True), tk.Triads(ALL, strength / 9)]
        return tk.trajectory(NET, OMEGA, k, THETA, [0, 0.2], dt=0.1, terms=terms)[-1]

    given = [torch.tensor(x, dtype=torch.float64).requires_grad_() for x in (0.5, WEIGHT, 0.3)]
    assert torch.autograd.gradcheck(end, given, fast_mode=True)


def test_relative_triads_in_a_batch_of_graphs_take_each_graphs_k():
    edges = torch.tensor([[0, 1, 2, 3, 4, 5], [1, 2, 0, 4, 5, 3]])
    options = {"dt": 0.1, "terms": [tk.Triads("network", 1.0, relative=True)]}
    inputs, batch = (THETA[:6], edges, OMEGA[:6]), torch.arange(6) // 3
    both = tk.nn.kuramoto(*inputs, [0.2, 0.9], batch=batch, **options)
    close(both[3:], tk.nn.kuramoto(*inputs, 0.9, **options)[3:])


def test_strong_triads_at_a_hub_set_the_step():
    """Around a hub in 40 triangles, the locked state is the one of the linearized equations."""
    net, fan = tk.Network(star(80)), np.c_[np.zeros(40), np.arange(1, 81).reshape(40, 2)]
    omega = np.append(-0.8, np.full(80, 0.01))
    run = tk.simulate(net, omega, 0, theta0=0 * omega, terms=[tk.Triads(fan, 5.0)])
    same_phases(run.theta[1:] - run.theta[0], np.full(80, 0.002), 1e-6)


def test_both_branches_and_the_loop_of_all_to_all_triads_match_their_closed_forms():
    """r² = [K₂ − K + √((K + K₂)² − 8K₂)]/(2K₂), down to the fold at K = 2√(2K₂) − K₂."""
    n, second, up = 100, 5.0, np.array([1.0, 1.6, 2.6])
    net, omega = tk.Network(clique(n)), quantile_sample(stats.cauchy(), n)
    terms = [tk.Triads("network", second / n**2, form="asymmetric")]
    options = {"transient": 15, "duration": 15, "check": False, "seed": 0}
    with pytest.warns(tk.ValidityWarning, match="do not cover triads"):
        found = tk.onset(
            net,
            tk.Lorentzian(),
            omega=omega,
            k=np.append(up, up[::-1]) / n,
            terms=terms,
            continuation=True,
            **options,
        )
    k, k_2 = up[1:] * (n - 1) / n, second * (n - 1) * (n - 2) / n**2
    upper = np.sqrt((k_2 - k + np.sqrt((k + k_2) ** 2 - 8 * k_2)) / (2 * k_2))
    close(found.simulation.r[[4, 3]], upper, 0.02)
    assert (array(found.simulation.r[[0, 1, 5]]) < 0.3).all()
    close(n * found.hysteresis(), [1.3, 2.1])


@outside_the_theory
def test_an_ensemble_gives_each_network_its_own_triangles_and_stores_the_parts(tmp_path):
    def run(count, strength):
        model = {"terms": [tk.Triads("network", strength), tk.Forcing(0.3, 1)]}
        model |= {"coupling": tk.Harmonics([1, 0.5]), "plasticity": tk.Plasticity(0.1, 0.2)}
        options = {"k": [0.1], "transient": 0, "duration": 0.5, "dt": 0.05, "seed": 0} | model
        return tk.ensemble.run(family, tk.Gaussian(), count, out=tmp_path, **options), options

    family = tk.ensemble.Model("erdos-renyi", nodes=12, degree=6)
    found, options = run(2, 0.2)
    alone = tk.onset(family.draw((0, 1)), tk.Gaussian(), check=False, **options | {"seed": (0, 1)})
    close(found["r_harmonic_2"][1], alone.simulation.r_harmonics[:, 0], 1e-5)
    assert tk.ensemble.load(tmp_path).settings["terms"][0]["Triads"]["strength"] == 0.2
    assert run(3, 0.2)[0].realizations == 3
    with pytest.raises(ValueError, match="terms"):
        run(3, 0.25)


@pytest.mark.parametrize(
    ("triangles", "options", "message"),
    [
        ([[0, 1, 2], [3, 4, 3]], {}, r"triangles\[1\] = \[3, 4, 3\] has a repeated node"),
        ([[0, 1, 7]], {}, r"\[0, 1, 7\] has an unknown node"),
        ([[0, 1, -1]], {}, "unknown node"),
        ([[0, 1, 2.5]], {}, "unknown node"),
        ([["a", "b", "c"]], {}, "node numbers"),
        ([0, 1, 2], {}, r"shape \(T, 3\)"),
        (SOME, {"weight": [1, 2]}, "each of the 4 triangles"),
        (SOME, {"form": "cubic"}, "form must be one of"),
    ],
)
def test_bad_input_is_named(triangles, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tk.simulate(NET, OMEGA, 1, terms=[tk.Triads(triangles, 1, **options)])


def test_repeated_triangles_and_none_at_all_are_pointed_out():
    with pytest.warns(UserWarning, match="1 of the triangles repeat"):
        tk.Triads([[0, 1, 2], [2, 0, 1]], 1)
    with pytest.warns(tk.ValidityWarning, match="no closed triangles"):
        tk.trajectory(
            tk.Network(star(6)), OMEGA, 0, THETA, [0, 1], dt=0.1, terms=[tk.Triads("network", 1)]
        )
