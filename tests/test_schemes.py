"""Every scheme on every backend, and the choice between them."""

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag

import torchkura as tk
from experiments import networks
from tests import reference
from tests.grids import all_pairs
from tests.reference import (
    clique,
    close,
    outside_the_theory,
    papers_network,
    random_matrix,
    same_phases,
    star,
)
from torchkura.dynamics.schemes import CHEBYSHEV
from torchkura.linalg import bounds
from torchkura.network import matrix_of

METHODS = ("rk4", "chebyshev", "frozen_field")
G = tk.Parabolic()
FIELDS = (
    *("r", "r_error", "r_phasor", "frequency", "susceptibility", "metastability"),
    *("local", "node_frequency", "r_groups", "dt", "duration"),
)


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("chebyshev", 2), ("frozen_field", 2)])
def test_each_scheme_shows_its_order(route, method, order):
    a = random_matrix(12, directed=True) - 0.3 * random_matrix(12, seed=1)
    omega, theta0 = np.random.default_rng(0).normal(3, 1, (2, 12))
    exact, errors = reference.phases(a, omega, 0.3, theta0, [0, 2], 0.4)[-1], []
    for dt in (0.02, 0.01):
        options = {"transient": 0, "duration": 2, "dt": dt, "method": method, "backend": route[0]}
        run = tk.simulate(tk.Network(a).to(route[1]), omega, 0.3, theta0=theta0, lag=0.4, **options)
        assert run.method == method
        errors.append(np.abs(np.sin(reference.array(run.theta) - exact)).max())
    close(np.log2(errors[0] / errors[1]), order, 0.15)


def test_chebyshev_keeps_its_order_with_many_stages(route):
    a, omega = 300 * star(6) + block_diag(0, clique(6)), np.linspace(-1, 1, 7)
    a = block_diag(a, 0) + 0.3 * np.pad(star(1), (6, 0))
    omega = np.append(omega, 1.5)
    theta0 = reference.phases(a, omega, 1, np.zeros(8), [0, 0.1])[-1]
    exact, errors = reference.phases(a, omega, 1, theta0, [0, 2])[-1], []
    for dt in (0.1, 0.05):
        options = {"dt": dt, "method": "chebyshev", "backend": route[0]}
        path = tk.trajectory(tk.Network(a).to(route[1]), omega, 1, theta0, [0, 2], **options)
        errors.append(np.abs(reference.array(path[-1]) - exact).max())
    close(np.log2(errors[0] / errors[1]), 2, 0.2)


@pytest.mark.parametrize("stages", [3, 4, 9, 48])
def test_chebyshevs_stages_are_stable_over_the_range_that_it_claims(stages):
    z = -np.linspace(0, 0.59 * (stages**2 - 1), 20_000)
    earlier = latest = np.zeros_like(z)
    for row in CHEBYSHEV.stages(stages):
        earlier, latest = latest, row @ [latest, earlier, z * (1 + latest), z]
    assert np.abs(1 + latest).max() <= 1 and np.abs(1 + latest[z < -2]).max() < 0.8


PROBLEMS = [
    (33, 0.2, 2, 3, {"lag": 0.3}),
    (70, 0.9, 1, 19, {}),
    (37, 0.9, 2, 1, {"noise": 0.05}),
    (150, 0.1, 1, 2, {"noise": 0.02, "lag": -0.2}),
]


@pytest.mark.parametrize(
    ("problem", "method", "dtype"), all_pairs(PROBLEMS, METHODS, [torch.float32, torch.float64])
)
def test_the_backends_agree_on_every_field(problem, method, dtype):
    n, density, networks, couplings, terms = problem
    net = tk.Network(np.stack([random_matrix(n, density, seed) for seed in range(networks)]))
    omega = tk.Gaussian().sample((networks, n), seed=0, dtype=dtype)
    omega[:, 3] = 300  # turns freely
    options = {"transient": 0.3, "duration": 1.5, "groups": np.arange(n) % 3, "seed": 0} | terms
    k = np.linspace(1, 12, couplings) / (density * n)
    fused, plain = (
        tk.simulate(net, omega, k, method=method, backend=name, **options)
        for name in ("fused", "torchdiffeq")
    )
    tolerance = 2e-4 if dtype == torch.float32 else 1e-10
    same_phases(fused.theta, plain.theta, tolerance)
    for name in FIELDS:
        close(getattr(fused, name), getattr(plain, name), tolerance, tolerance)


def test_the_frozen_field_does_not_brake_groups_that_turn(route):
    """Each clique locks, and turns at its mean frequency less k·d·sin(lag)."""
    net, omega = tk.Network(block_diag(clique(10), clique(10))), np.repeat([0.0, 0.7], 10)
    options = {"transient": 150, "duration": 20, "method": "frozen_field", "backend": route[0]}
    run = tk.simulate(net.to(route[1]), omega, 0.1, lag=0.3, seed=0, **options)
    close(run.node_frequency, omega - 0.9 * np.sin(0.3), 1e-9)


def test_each_run_gets_the_scheme_that_suits_it():
    def methods(net, ratios, **options):
        k = tk.critical_coupling(net, G) * torch.tensor(ratios)
        times = {"transient": 60, "duration": 1, "seed": 0}
        return tk.simulate(
            net, G.sample(net.n_nodes, seed=0), k, **times, **options
        ).method.tolist()

    assert methods(papers_network(), [0.6, 1.8, 40]) == ["frozen_field"] * 2 + ["chebyshev"]
    assert methods(networks.ego_networks(scale=4), [8, 32]) == ["chebyshev"] * 2
    assert methods(tk.Network(clique(2)), [1.5]) == ["rk4"]
    assert methods(papers_network(), [1.5], dt=0.5) == ["rk4"]


@pytest.mark.slow
def test_a_batch_that_mixes_schemes_gives_each_run_what_it_gets_alone(route):
    members = [clique(60), block_diag(clique(30), random_matrix(30, 0.3, directed=True))]
    nets, omega, k = tk.Network(np.stack(members)).to(route[1]), np.linspace(-1, 1, 60), [0.02, 3]
    options = {"transient": 20, "duration": 2, "backend": route[0], "groups": np.arange(60) // 20}
    batch = tk.simulate(nets, omega, k, seed=5, **options)
    assert batch.method[0, 1] != batch.method[1, 1] and batch.method[0, 0] != batch.method[0, 1]
    for i, j in np.ndindex(2, 2):
        alone = tk.simulate(nets[i], omega, k[j], seed=(5, i), **options)
        assert alone.method == batch.method[i, j]
        for name in FIELDS:
            close(getattr(batch, name)[i, j], getattr(alone, name), 1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_units_a_frequency_shift_and_relabelling_change_no_phase(method):
    a, (omega, theta0) = random_matrix(50), np.random.default_rng(0).normal(size=(2, 50))
    omega[7], order = 400, np.random.default_rng(1).permutation(50)
    base = tk.simulate(
        tk.Network(a), omega, 0.1, theta0=theta0, transient=0, duration=40, method=method
    )
    other = tk.simulate(
        tk.Network(7 * a[np.ix_(order, order)]),
        1e3 * (omega[order] + np.pi / 4),
        100 / 7,
        theta0=theta0[order],
        transient=0,
        duration=0.04,
        method=method,
    )
    same_phases(other.theta, base.theta[order], 1e-7)
    close(other.node_frequency / 1e3 - np.pi / 4, base.node_frequency[order], 1e-7)


VARIANTS = {
    "plain": (G, {}),
    "tails": (tk.Lorentzian(0.3), {}),
    "lag": (G, {"lag": 0.5}),
    "noise": (G, {"noise": 0.1}),
}
HARD = {
    "hubs": lambda: tk.generators.barabasi_albert(200, 3, seed=0),
    "dense": lambda: tk.generators.regular(150, 60, seed=0),
    "communities": lambda: networks.communities(3, 50, inside=20, outside=1),
    "ego networks": lambda: networks.ego_networks(scale=8),
    "lattice": lambda: networks.lattice(5, 3),
    "directed": lambda: networks.directed(150, 8),
    "signed": lambda: networks.signed(150, 16, negative=0.2),
}


@outside_the_theory
@pytest.mark.parametrize(
    ("name", "variant"),
    [
        pytest.param(name, variant, marks=[pytest.mark.slow] * bool((i - j) % len(VARIANTS)))
        for i, name in enumerate(HARD)
        for j, variant in enumerate(VARIANTS)
    ],
)
def test_the_default_r_is_that_of_a_fine_rk4_run(name, variant):
    net, (g, terms) = HARD[name](), VARIANTS[variant]
    omega, k = (
        g.sample(net.n_nodes, seed=1),
        tk.critical_coupling(net, g) * torch.tensor([1.2, 2, 5, 16]),
    )
    options = {"theta0": np.zeros(net.n_nodes), "transient": 50, "duration": 200, "seed": 0} | terms
    dt = min(
        0.03,
        1 / float(omega.abs().max()),
        1 / float(k[-1] * tk.Network(net.adjacency.abs()).degree.max()),
    )
    run, fine = (tk.simulate(net, omega, k, dt=step, **options) for step in (None, dt))
    assert ((run.r - fine.r).abs() <= 0.005 + 3 * torch.hypot(run.r_error, fine.r_error)).all()


@pytest.mark.parametrize("k", [1, 1.5, 1.9])
def test_a_mean_field_that_beats_is_followed(k):
    """Two identical halves of a complete graph act as one pair, with its invariant density."""
    gap = np.linspace(-np.pi, np.pi, 100_000, endpoint=False)
    expected = np.average(np.cos(gap / 2), weights=1 / (2 - k * np.sin(gap)))
    omega = np.repeat([-1.0, 1.0], 50)
    run = tk.simulate(
        tk.Network(clique(100)), omega, k / 100, theta0=0 * omega, transient=0, duration=5000
    )
    assert run.method == "frozen_field"
    close(run.r, expected, 0.002)
    close(run.node_frequency, omega * np.sqrt(1 - k**2 / 4), 0.003)


@pytest.mark.parametrize("method", ["chebyshev", "frozen_field"])
def test_a_callers_step_that_is_too_long_for_the_scheme_is_flagged(method):
    with pytest.warns(tk.ValidityWarning, match="dt = 5 is too large"):
        tk.simulate(tk.Network(star(9)), np.arange(10), 1, dt=5, method=method, duration=500)


@pytest.mark.parametrize("seed", range(6))
def test_the_spectral_bounds_hold_and_are_not_slack(seed):
    a = block_diag(random_matrix(40, 0.2, seed, directed=seed % 2), star(3 * seed + 1), 0)
    matrix, singular = matrix_of(tk.Network(a)), np.linalg.svd(a, compute_uv=False)
    laplacian = np.abs(np.linalg.eigvals(np.diag(a.sum(1)) + a)).max()
    assert 1 - 1e-12 <= bounds.largest_singular_value(matrix) / singular[0] < 1.1
    assert 1 - 1e-12 <= bounds.laplacian_radius(matrix) / laplacian < 1.25
    assert 0.9 < bounds.second_singular_value(matrix) / singular[1] < 1.2
