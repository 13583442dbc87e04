import _thread
import signal
import threading
from functools import cache, partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchkura as tk
from tests import reference
from tests.grids import all_pairs
from tests.reference import (
    array,
    close,
    papers_network,
    quantile_sample,
    random_matrix,
    same_phases,
    star,
)
from torchkura.base.errors import collecting
from torchkura.dynamics.plan import outliers
from torchkura.dynamics.solve import sweep
from torchkura.kernels import lanes
from torchkura.kernels.tiles import plan
from torchkura.network import matrix_of

PAIR = tk.generators.complete(2)
AVERAGES = ("r", "r_error", "r_phasor", "frequency", "susceptibility", "local", "dt", "duration")


@pytest.mark.parametrize("lag", [0, 0.4])
def test_the_phases_match_an_independent_integrator(route, lag):
    a = random_matrix(12, directed=True) - 0.3 * random_matrix(12, seed=1)
    omega, theta0 = np.random.default_rng(0).normal(3, 1, (2, 12))
    run = tk.simulate(
        tk.Network(a).to(route[1]),
        omega,
        0.3,
        theta0=theta0,
        transient=1,
        duration=2,
        dt=0.01,
        lag=lag,
        backend=route[0],
    )
    same_phases(run.theta, reference.phases(a, omega, 0.3, theta0, [0, 3], lag)[-1], 1e-7)


@pytest.mark.parametrize(
    ("sizes", "weighted", "dtype"),
    all_pairs(
        [(5, 1, 1), (33, 3, 2), (16, 2, 7), (450, 1, 37)],
        [False, True],
        [torch.float32, torch.float64],
    ),
    ids=str,
)
def test_the_fused_kernel_follows_the_torchdiffeq_route(sizes, weighted, dtype):
    n, networks, couplings = sizes
    net = tk.Network(np.stack([random_matrix(n, 0.3, i, True, weighted) for i in range(networks)]))
    omega, k = (
        tk.Gaussian().sample((networks, n), seed=0, dtype=dtype),
        np.linspace(1, 10, couplings) / n,
    )
    fused, plain = (
        tk.simulate(net, omega, k, transient=0.5, duration=1.5, seed=0, backend=b)
        for b in ("auto", "torchdiffeq")
    )
    assert fused.settings["backend"] == "fused" and fused.r.dtype == fused.theta.dtype == dtype
    tolerance = 2e-4 if dtype == torch.float32 else 1e-11
    same_phases(fused.theta, plain.theta, tolerance)
    for name in AVERAGES:
        close(getattr(fused, name), getattr(plain, name), tolerance, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "net",
    [tk.generators.erdos_renyi(70_000, 3, seed=0), tk.generators.ring(200, lambda x: 1 / x)],
    ids=["wide indices", "fft"],
)
def test_both_routes_agree_on_large_and_on_structured_networks(net):
    omega = tk.Gaussian().sample(net.n_nodes, seed=0, dtype=torch.float64)
    runs = [
        tk.simulate(net, omega, [0.1, 0.3], transient=0, duration=0.4, seed=0, backend=b)
        for b in ("fused", "torchdiffeq")
    ]
    same_phases(runs[0].theta, runs[1].theta, 1e-11)


@cache
def network_for_teams(is_weighted):
    net = tk.generators.regular(1501, 60, seed=0)
    if is_weighted:
        return tk.Network(array(net.adjacency.to_dense()) * random_matrix(1501, directed=True))
    return net


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "noise", "dtype"),
    all_pairs(
        [(1, "auto"), (1, "rk4"), (3, "rk4"), (16, "auto"), (40, "auto")],
        [0, 0.1],
        [torch.float32, torch.float64],
    ),
    ids=str,
)
def test_the_number_of_threads_changes_no_bit(sweep, noise, dtype, threads_for_all):
    (runs, method), net = sweep, network_for_teams(noise > 0)
    omega, k = tk.Gaussian().sample(1501, seed=0).to(dtype), np.linspace(0.1, 0, runs)
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2, 5):
            torch.set_num_threads(count)
            results.append(
                tk.simulate(
                    net, omega, k, noise=noise, transient=0, duration=15, method=method, seed=0
                )
            )
    finally:
        torch.set_num_threads(threads)
    assert all(torch.equal(results[0].theta, result.theta) for result in results)
    for result in results:
        close(result.r_phasor, results[0].r_phasor, 1e-5)


def test_threads_share_one_large_run_and_leave_a_small_one_alone():
    def sharing(n):
        return plan(np.array([[100]]), np.array([60 * n]), n, itemsize=4, threads=2)[1]

    assert (sharing(1501), sharing(50)) == (2, 1)


@pytest.mark.parametrize("runs", [1, 2, 5])
def test_a_team_on_a_dense_network_gets_the_phases_of_a_plain_loop(runs, threads_for_all):
    a, (omega, theta0) = (
        random_matrix(333, 0.9, directed=True),
        np.random.default_rng(0).random((2, 333)),
    )
    k, threads = np.linspace(0.002, 0.004, runs), torch.get_num_threads()
    try:
        torch.set_num_threads(7)
        path = tk.trajectory(tk.Network(a), omega, k, theta0, [0, 0.3], dt=0.01)
    finally:
        torch.set_num_threads(threads)
    close(path[:, -1], reference.phases(a, omega, k[-1], theta0, [0, 0.3]), 1e-8)


def test_a_pair_locks_at_its_closed_form(route):
    net = tk.Network([[0, 2], [2, 0]]).to(route[1])
    run = tk.simulate(net, [4, 5], [0.3, 1], seed=0, backend=route[0])
    gap = np.arcsin(1 / (4 * np.array([0.3, 1])))
    same_phases(run.theta[:, 1] - run.theta[:, 0], gap, 1e-9)
    for value in (run.r, run.r_phasor):
        close(value, np.cos(gap / 2))
    close(run.frequency, 4.5)
    close(run.local, 2)
    assert run.stationary.all()


def test_a_drifting_pair_has_the_mean_of_its_invariant_density():
    gap = np.linspace(-np.pi, np.pi, 100_000, endpoint=False)
    density = 1 / (1 - 0.8 * np.sin(gap))
    mean, square = (np.average(np.cos(gap / 2) ** p, weights=density) for p in (1, 2))
    run = tk.simulate(PAIR, [0, 1], 0.4, duration=20_000, seed=0)
    close(run.r, mean, 1e-3)
    close(run.susceptibility, 2 * (square - mean**2), 1e-3)


def test_the_rotating_cluster_of_the_papers_network_does_not_wash_out():
    net, g = papers_network(), tk.Parabolic()
    omega, k = g.sample(2000, seed=0), tk.critical_coupling(net, g) * torch.tensor([1.3, 1.7])
    run, tat = tk.simulate(net, omega, k, seed=0), tk.theory.time_averaged(net, omega, k)
    assert (run.frequency.abs() * run.duration > 1).all() and run.stationary.all()
    close(run.r**2, tat.r**2, 0.015)
    close(run.r_phasor, run.r, 0.002)
    close(run.local.sum(1) / net.degree.sum(), run.r, 0.002)
    assert (run.local / tat.local - 1).abs().mean() < 0.015


def test_local_order_is_the_average_in_the_turning_frame():
    a, omega = random_matrix(200, 0.5), stats.norm.rvs(2, size=200, random_state=0)
    net, t = tk.Network(a), np.linspace(0, 200, 2001)
    start = tk.simulate(net, omega, 0.025, seed=0).theta
    run = tk.simulate(net, omega, 0.025, theta0=start, transient=0, duration=200)
    path = array(tk.trajectory(net, omega, 0.025, start, t, dt=0.1))
    expected = np.abs(a @ np.exp(1j * (path - float(run.frequency) * t[:, None])).mean(0))
    close(run.local, expected, 0, 0.01)


def test_a_directed_network_weighs_nodes_by_what_they_drive():
    rng, g = np.random.default_rng(0), tk.Parabolic()
    a = rng.random((1500, 1500)) < np.outer(
        rng.uniform(0.15, 0.6, 1500), rng.uniform(0.15, 0.6, 1500)
    )
    net, omega = tk.Network(a), g.sample(1500, seed=0)
    k = tk.critical_coupling(net, g) * torch.tensor([1.2, 1.4, 1.7])
    close(
        tk.simulate(net, omega, k, seed=0).r ** 2,
        tk.theory.time_averaged(net, omega, k).r ** 2,
        0.02,
    )


def test_hubs_set_the_step_of_each_run_and_a_bad_step_is_flagged():
    net = tk.generators.configuration_model(
        tk.generators.power_law_degrees(500, 2, 15, 500, seed=0), seed=0
    )
    omega, k = (
        tk.Parabolic().sample(500, seed=0),
        tk.critical_coupling(net, tk.Parabolic()) * torch.tensor([1.5, 4]),
    )
    times = {"transient": 100, "duration": 300, "seed": 0}
    run = tk.simulate(net, omega, k, **times)
    steps = tk.simulate(net, omega, k, method="rk4", transient=0, duration=50, seed=0).dt
    assert steps[0] > 2 * steps[1]
    close(run.r**2, tk.simulate(net, omega, k, dt=0.02, **times).r ** 2, 0.003)
    with pytest.warns(tk.ValidityWarning, match="dt = 1 is too large"):
        tk.simulate(net, omega, k, dt=1, **times)


def test_an_outlier_does_not_set_the_step_unless_it_is_a_hub():
    net, omega = tk.generators.complete(1000), quantile_sample(stats.cauchy(), 1000)
    omega[omega.argmax()] = 1e4
    run = tk.simulate(net, omega, 4 / 999, transient=20, duration=60, seed=0)
    assert run.dt > 0.05
    close(run.r**2, 0.5, 0.005)
    assert (
        tk.simulate(tk.Network(star(50)), [50] + [1] * 50, 0.1, transient=0, duration=1).dt < 1 / 25
    )


def test_a_pacemaker_that_entrains_the_rest_sets_the_frequency():
    a = np.ones((20, 20))
    a[0] = 0
    run = tk.simulate(tk.Network(a), [0.9] + [0] * 19, 1, transient=50, duration=2000, seed=0)
    close(run.frequency, 0.9, 1e-6)


def test_float32_keeps_its_resolution_far_from_zero(route):
    run = tk.simulate(
        PAIR.to(route[1]),
        torch.tensor([0.04, -0.04]),
        0,
        theta0=[1e4, 1e4],
        transient=0,
        duration=5,
        dt=0.01,
        backend=route[0],
    )
    same_phases(run.theta, [1e4 + 0.2, 1e4 - 0.2], 1e-4)


def test_units_a_frequency_shift_and_relabelling_change_nothing():
    a, (omega, theta0) = random_matrix(40), np.random.default_rng(0).normal(size=(2, 40))
    order = np.random.default_rng(1).permutation(40)
    base = tk.simulate(tk.Network(a), omega, 0.3, theta0=theta0)
    other = tk.simulate(
        tk.Network(7 * a[np.ix_(order, order)]),
        1e3 * (omega[order] + 50),
        300 / 7,
        theta0=theta0[order],
    )
    close(other.r, base.r, 1e-7)
    close(other.duration * 1e3, base.duration, 0, 1e-9)
    close(other.frequency / 1e3 - 50, base.frequency, 1e-7)
    close(other.local / 7, base.local[order], 1e-6)


@pytest.mark.parametrize("shared_network", [False, True])
def test_a_batch_gives_each_run_what_it_gets_alone(route, shared_network):
    nets = tk.Network(np.stack([random_matrix(12, p, seed=1) for p in (0.4, 0.9)])).to(route[1])
    omega, k = np.random.default_rng(0).normal(size=(2, 12)) * [[1], [9]], [0.02, 1.5]
    options = {"transient": 2, "duration": 3, "backend": route[0], "noise": 0.01}
    batch = tk.simulate(nets[0] if shared_network else nets, omega, k, seed=5, **options)
    for i, j in np.ndindex(2, 2):
        alone = tk.simulate(
            nets[0 if shared_network else i], omega[i], k[j], seed=(5, i), **options
        )
        for name in AVERAGES:
            close(getattr(batch, name)[i, j], getattr(alone, name), 1e-7)


def test_each_run_of_a_batch_stops_when_it_would_alone():
    net, omega, k = (
        tk.generators.regular(60, 10, seed=0),
        tk.Gaussian().sample(60, seed=0),
        [0.1, 0.6],
    )
    batch = tk.simulate(net, omega, k, seed=0)
    assert batch.duration[0] > 4 * batch.duration[1]
    for j in range(2):
        close(batch.r[j], tk.simulate(net, omega, k[j], seed=0).r, 1e-6)


@pytest.mark.slow
def test_the_standard_error_matches_the_scatter_between_runs():
    net, omega = tk.generators.regular(200, 30, seed=0), tk.Gaussian().sample(200, seed=0)
    run = tk.simulate(net, omega.expand(64, -1), [0.03, 0.055], transient=100, duration=800, seed=0)
    ratio = run.r_error.mean(0) / run.r.std(0)
    assert ((ratio > 0.7) & (ratio < 1.6)).all() and run.stationary.double().mean() > 0.9


def test_a_run_that_is_still_growing_is_not_stationary():
    net, omega = tk.generators.complete(2000), tk.Parabolic().sample(2000, seed=0)
    for duration in (15, 40, 100):
        assert not tk.simulate(
            net, omega, 1.2 / 2000, transient=0, duration=duration, seed=0
        ).stationary


def test_continuation_carries_the_phases_and_shows_hysteresis():
    net, omega, k = tk.Network(star(20)), [20] + [1] * 20, np.linspace(0.5, 3.5, 7)
    options = {"transient": 60, "duration": 10, "seed": 0}
    up, down = (tk.simulate(net, omega, x, continuation=True, **options) for x in (k, k[::-1]))
    assert (
        up.susceptibility[2] > 0.01 and down.susceptibility[-3] < 1e-9
    )  # k = 1.5: drifting, locked
    close(up.r[1], tk.simulate(net, omega, k[1], theta0=up.theta[0], **options).r, 1e-7)
    both = tk.simulate(net, [omega, omega], k[:2], continuation=True, **options)
    close(both.r[0], up.r[:2], 1e-7)


def test_ctrl_c_stops_a_run_that_would_take_hours():
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts deaf to it
    tk.simulate(PAIR, [0, 1], 1, transient=0, duration=1)
    before, timer = threading.active_count(), threading.Timer(0.3, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        tk.simulate(
            tk.generators.complete(100), np.zeros(100), 1, transient=0, duration=1e6, dt=1e-3
        )
    timer.join()
    assert threading.active_count() <= before


def test_a_bar_shows_only_when_asked_for_or_on_a_terminal(capsys):
    tk.simulate(PAIR, [0, 1], 1, seed=0)
    assert capsys.readouterr() == ("", "")
    tk.simulate(PAIR, [0, 1], 1, seed=0, progress=True)
    assert "simulating" in capsys.readouterr().err


def test_inputs_are_left_alone_and_isolated_nodes_turn_freely(route):
    net = tk.Network([[0, 1, 0], [1, 0, 0], [0, 0, 0]]).to(route[1])
    omega, theta0 = torch.tensor([0, 0, 2.0]), torch.tensor([9.0, 9.0, 0])
    run = tk.simulate(net, omega, 1, theta0=theta0, transient=0, duration=1, backend=route[0])
    same_phases(run.theta, [9, 9, 2], 1e-5)
    assert omega.tolist() == [0, 0, 2] and theta0.tolist() == [9, 9, 0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"omega": [0, np.nan]}, "omega must be finite"),
        ({"omega": [0, 1, 2]}, "N = 2 nodes"),
        ({"omega": np.zeros((3, 2)), "k": np.ones((2, 4))}, "k has 2, omega has 3"),
        ({"k": []}, "k must be"),
        ({"k": 1e30, "duration": 1}, "steps"),
        ({"dt": 0}, "dt must be positive"),
        ({"transient": -1}, "transient must be non-negative"),
        ({"noise": -1}, "noise must be non-negative"),
        ({"method": "euler"}, "method must be one of"),
        ({"backend": "fast"}, "backend must be one of"),
        ({"k": torch.ones(1, requires_grad=True)}, "use tk.trajectory"),
        ({"k": [1, 2], "theta0": np.zeros((1, 2, 2)), "continuation": True}, "first coupling"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        tk.simulate(PAIR, **{"omega": [0, 1], "k": 1} | change)


def test_a_simulation_too_large_for_memory_is_refused_with_the_estimate():
    with pytest.raises(MemoryError, match=r"about [\d,.]+ GB"):
        tk.simulate(tk.generators.complete(10**6), torch.zeros(10**6), torch.ones(10**5))


def test_a_sweep_that_would_not_fit_takes_fewer_runs_at_a_time(monkeypatch):
    net, k = tk.generators.erdos_renyi(50, 8, seed=0), torch.linspace(0.1, 0.6, 8)
    run = partial(tk.simulate, net, tk.Gaussian().sample(50, seed=0), k, transient=5, duration=5)
    whole = run(seed=0)
    monkeypatch.setattr(sweep, "_HOST_BYTES", 0)
    monkeypatch.setattr(sweep, "capacity", lambda _: 200 * 50 * 4)
    assert sweep._columns_that_fit(50 * 4, 8, net.device) == 2
    assert torch.equal(run(seed=0).theta, whole.theta)


@pytest.mark.parametrize("method", ["rk4", "frozen_field"])
def test_a_tile_that_is_stepped_in_place_ends_as_a_copy_does(method, monkeypatch):
    net, omega = tk.generators.regular(64, 6, seed=0), tk.Parabolic().sample(64, seed=0)
    theta0, shapes = torch.linspace(-3, 3, 64).repeat(1, 4, 1), set()
    options = {"transient": 2, "duration": 3, "noise": 0.1, "method": method, "seed": 0}
    run = partial(tk.simulate, net, omega, [0.1, 0.2, 0.3, 0.4], theta0=theta0, **options)

    def is_row(array, width, original=lanes.is_row):
        if found := original(array, width):
            shapes.add(array.shape)
        return found

    monkeypatch.setattr(lanes, "is_row", is_row)
    in_place = run()
    assert shapes == {(64, 4)}
    assert torch.equal(theta0[0, 0], torch.linspace(-3, 3, 64))
    monkeypatch.setattr(lanes, "is_row", lambda x, width: False)
    copied = run()
    for name in ("theta", "node_frequency", *AVERAGES):
        assert torch.equal(getattr(in_place, name), getattr(copied, name)), name


def test_strong_couplings_share_their_windows_and_get_what_they_get_alone():
    # Two tight groups, which a weak link leaves to beat against each other for ever.
    a = np.kron(np.eye(2), 1 - np.eye(100))
    a[0, 100] = a[100, 0] = 1
    net, omega = tk.Network(a), np.r_[np.linspace(-1, 0, 100), np.linspace(0, 1, 100)]
    k, options = [0.3, 0.35, 0.4, 3.0], {"method": "chebyshev", "seed": 0, "tolerance": 0.01}
    together = tk.simulate(net, omega, k, **options)
    doublings = (together.duration / together.duration[0]).log2()
    close(doublings, doublings.round(), 1e-6)
    # Each group is one oscillator, so r is the mean of |cos| over half of their beat.
    assert ((together.r - 2 / np.pi).abs() < 3 * together.r_error + 0.01).all()
    for index in (1, 3):
        alone = tk.simulate(net, omega, k[index], **options)
        assert alone.duration == together.duration[index]
        close(alone.r, together.r[index], 1e-6)


@pytest.mark.parametrize(
    "options",
    [{"method": "chebyshev"}, {"delay": 0.02}, {"inertia": 0.02}, {"noise": 0.01, "seed": 0}],
    ids=lambda options: next(iter(options)),
)
def test_a_run_that_waits_for_another_network_gets_what_it_gets_alone(options):
    a = np.kron(np.eye(2), 1 - np.eye(20))
    a[0, 20] = a[20, 0] = 0.01
    omega = np.r_[np.linspace(-1, 0, 20), np.linspace(0, 2, 20)]
    run = partial(tk.simulate, omega=omega, k=1, theta0=np.zeros(40), max_duration=40, **options)
    with collecting():  # the two groups beat, and do not settle in that time
        together, alone = run(tk.Network(np.stack([a, 8 * a]))), run(tk.Network(a))
    for name in (*AVERAGES, "step_error"):
        close(getattr(together, name)[0], getattr(alone, name), 1e-9)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("networks", [1, 3])
def test_the_entries_at_outliers_are_those_of_the_dense_matrix(directed, networks):
    a = np.stack([random_matrix(12, 0.4, seed=x, directed=directed) for x in range(networks)])
    a *= 1 - np.eye(12)
    is_chosen, is_near = masks = np.random.default_rng(0).random((2, 3, 12)) < 0.6
    matrix = matrix_of(tk.Network(a))
    owner, entry, head, sender = outliers._entries_at(matrix, *torch.from_numpy(masks))
    found = np.zeros((3, 12, 12))
    np.add.at(found, (array(owner), array(head), array(sender)), array(matrix.values[entry]))
    wanted = is_near[:, None] & is_near[..., None] & (is_chosen[:, None] | is_chosen[..., None])
    assert found.any()
    close(found, a * wanted, 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernels_sine_has_the_precision_of_its_dtype(dtype):
    # In one Euler step of size 1, a node at 0 moves by the sine of the node that drives it.
    angles = torch.linspace(-3.14, 3.14, 1000, dtype=dtype)
    theta0 = torch.stack([torch.zeros_like(angles), angles], 1)
    net, omega = tk.Network([[0, 1], [0, 0]]), torch.zeros(2, dtype=dtype)
    path = tk.trajectory(net, omega, 0.125, theta0, [0, 1], dt=1, method="euler", backend="fused")
    close(8 * path[-1, :, 0], np.sin(angles.double().numpy()), 3 * torch.finfo(dtype).eps)


def test_doing_without_the_results_for_each_node_changes_no_other(monkeypatch):
    net, omega = tk.generators.regular(100, 10, seed=0), tk.Gaussian().sample(100, seed=0)
    options = {"k": [0.4, 0.6, 0.9], "seed": 0}
    whole = tk.simulate(net, omega, **options)
    monkeypatch.setattr("torchkura.dynamics.solve.sweep._HOST_BYTES", 0)
    monkeypatch.setattr("torchkura.dynamics.solve.sweep._LEAN_BYTES", 0)  # one run at a time
    lean = tk.simulate(net, omega, per_node=False, **options)
    assert lean.theta is lean.local is lean.node_frequency is lean.node_frequency_error is None
    close(lean.r, whole.r, 1e-6)
    assert torch.equal(lean.duration, whole.duration)
