"""Basin stability: the fates of the kicks against SciPy's DOP853, and against closed forms."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import torch
from scipy import sparse, stats
from scipy.integrate import DOP853, solve_ivp

import torchkura as tk
from experiments.networks import random_grid
from tests.reference import close, same_phases
from torchkura.cli import main
from torchkura.stability import basin
from torchkura.stability.basins import fates, runs

PAIR = tk.generators.complete(2)
PUBLISHED = {"inertia": 10, "seed": 0}


def exact_fates(a, power, k, mass, damping, found):
    """Take all the kicks through the whole duration, and judge them as Menck and others do."""
    n, (phase, velocity) = len(power), (x.numpy() for x in found.perturbations())
    common = power.sum() / (damping * np.ones(n)).sum()
    start = np.stack([found.theta.numpy(), np.full(n, common)])[..., None, None]
    start = start + np.eye(n)[:, found.nodes, None] * np.stack([phase, velocity])[:, None]
    a, power, mass, damping = (
        sparse.csr_array(k * a),
        *(np.reshape(x, (-1, 1)) for x in (power, mass, damping)),
    )

    def rate(_, y):
        theta, speed = y.reshape(2, n, -1)
        sin, cos = np.sin(theta), np.cos(theta)
        pull = cos * (a @ sin) - sin * (a @ cos)
        return np.concatenate([speed, (power - damping * speed + pull) / mass]).ravel()

    def speeds(y):
        return np.abs(y.reshape(2, n, *phase.shape, -1)[1] - common).max((0, -1))

    solver, peak = DOP853(rate, 0, start.ravel(), float(found.duration), rtol=1e-10, atol=1e-8), 0
    while solver.status == "running":
        solver.step()
        if solver.t < found.duration / 5:  # by when the highest velocity is long past
            peak = np.maximum(
                peak, speeds(solver.dense_output()(np.linspace(solver.t_old, solver.t, 8)))
            )
    return speeds(solver.y) < 0.1, peak <= float(found.velocity)


def agreement(found, exact):
    locks, survives = exact
    assert 0.02 < locks.mean() < 0.98 and 0.02 < survives.mean() < 0.99
    return (found.fate.numpy() == locks).mean(), (found.survived.numpy() == survives).mean()


@pytest.mark.slow
def test_one_machine_on_an_infinite_bus_has_scipys_fates():
    a, power = np.array([[0.0, 1], [0, 0]]), np.array([1.0, 0])
    found = basin(tk.Network(a), 10 * power, 80, nodes=[0], kicks=1000, **PUBLISHED)
    close(found.theta[0] - found.theta[1], np.arcsin(1 / 8), 1e-6)
    assert min(agreement(found, exact_bus(found))) >= 0.99


def exact_bus(found):
    """The same for θ'' = 1 − 0.1·θ' − 8·sin θ."""
    phase, velocity = (x[0].numpy() for x in found.perturbations())

    def rate(_, y):
        theta, speed = y.reshape(2, -1)
        return np.r_[speed, 1 - 0.1 * speed - 8 * np.sin(theta)]

    start, times = np.r_[np.arcsin(1 / 8) + phase, velocity], np.r_[np.linspace(0, 20, 4001), 500]
    speeds = np.abs(
        solve_ivp(rate, (0, 500), start, "DOP853", times, rtol=1e-10, atol=1e-8).y[len(phase) :]
    )
    return speeds[None, :, -1] < 0.1, speeds[None].max(-1) <= float(found.velocity)


@pytest.mark.slow
def test_a_grid_of_twenty_nodes_has_scipys_fates():
    a, power = random_grid(20)
    found = basin(tk.Network(a), 10 * power, 90, kicks=25, **PUBLISHED)
    close([found.velocity, found.duration], [15, 500])
    assert min(agreement(found, exact_fates(a, power, 9, 1, 0.1, found))) >= 0.99


@pytest.mark.slow
def test_a_damping_for_each_node_has_scipys_fates():
    a, power = np.array([[0, 1.0, 0], [1, 0, 2], [0, 2, 0]]), np.array([2, -0.5, -1])
    mass, damping = np.array([1, 2, 0.5]), np.array([0.3, 0.6, 0.4])
    found = basin(tk.Network(a), power, 4, inertia=mass, damping=damping, kicks=60, seed=0)
    close(found.frequency, 0.5 / 1.3)
    assert min(agreement(found, exact_fates(a, power, 4, mass, damping, found))) >= 0.99


def test_the_swing_equation_takes_a_damping_for_each_node_and_one_velocity():
    power, mass, damping = np.array([1, -0.5]), np.array([1, 2.0]), np.array([0.2, 0.7])

    def rate(_, y):
        return np.r_[y[2:], (power - damping * y[2:] + 3 * np.sin(y[1::-1] - y[:2])) / mass]

    exact = solve_ivp(rate, (0, 5), [0, 1, 0.3, 0.3], "DOP853", rtol=1e-11, atol=1e-11).y[:2, -1]
    net, omega, inertia = tk.swing_equation(PAIR, power, mass, damping)
    found = tk.trajectory(net, omega, 3, [0, 1], [0, 5], inertia=inertia, velocity0=0.3, dt=0.01)
    close(found[-1], exact, 1e-6)


def test_without_inertia_a_ring_locks_again_in_some_state():
    ring = tk.Network(nx.cycle_graph(6))
    found = basin(ring, np.linspace(-1, 1, 6), [2.0, 5.0], kicks=20, seed=0)
    assert found.stability.shape == (2, 6) and bool((found.stability == 1).all())
    assert bool(found.survival.isnan().all()) and not found.perturbations()[1].any()
    close(found.interval()[0], 0.025 ** (1 / 20))


@pytest.mark.slow
def test_a_kick_depends_only_on_the_seed_the_node_and_its_number(monkeypatch):
    a, power = random_grid(6)
    whole = basin(tk.Network(a), np.stack([-power, power]) * 10, [90, 120], kicks=12, **PUBLISHED)
    monkeypatch.setattr(runs, "_HOST_VALUES", 0)
    monkeypatch.setattr(runs, "_CPU_CHUNK", 5)
    part = basin(tk.Network(a), 10 * power, 120, kicks=9, nodes=[4, 1], **PUBLISHED)
    assert torch.equal(part.fate, whole.fate[1, 1, [4, 1], :9])
    assert torch.equal(part.survived, whole.survived[1, 1, [4, 1], :9])
    count = int((whole.fate[0, 0, 2] == 1).sum())
    exact = stats.binomtest(count, 12).proportion_ci()
    close([x[0, 0, 2] for x in whole.interval()], [exact.low, exact.high])


def test_the_fates_depend_neither_on_the_unit_of_time_nor_on_the_frame():
    found = basin(PAIR, [10.0, -10], 90, kicks=100, **PUBLISHED)
    other = basin(PAIR, [1000 + 80.0, 1000 - 80], 720, inertia=10 / 8, kicks=100, seed=0)
    assert torch.equal(found.fate, other.fate) and torch.equal(found.survived, other.survived)
    close(found.error, (found.stability * (1 - found.stability) / 100).sqrt())


@pytest.mark.slow
@pytest.mark.parametrize(
    "part",
    [
        {"lag": 1e-6},
        {"delay": 1e-7},
        {"noise": 1e-9},
        {"coupling": tk.Harmonics([1, 1e-6])},
        {"drive": torch.zeros(3, 2)},
        {"ramp": lambda t: torch.ones_like(t)},
        {"terms": [lambda t, theta, k: 0 * theta]},
        {"backend": "torchdiffeq"},
    ],
    ids=lambda part: next(iter(part)),
)
def test_a_part_that_does_nothing_changes_no_fate(part):
    options = {"inertia": 2, "kicks": 20, "duration": 100, "seed": 1}
    plain = basin(PAIR, [1.5, -1.5], 2, **options)
    assert 0 < plain.stability.mean() < 1
    assert torch.equal(basin(PAIR, [1.5, -1.5], 2, **options, **part).fate, plain.fate)


def test_with_a_lag_the_runs_start_from_its_own_locked_state():
    found = basin(PAIR, [0.5, -0.5], 2, lag=0.4, kicks=5, seed=0)
    gap = np.arcsin(1 / (4 * np.cos(0.4)))
    same_phases(found.theta[0] - found.theta[1], gap, 1e-4)
    close(found.frequency, -2 * np.cos(gap) * np.sin(0.4), 1e-4)
    with pytest.raises(ValueError, match="does not lock even without a kick"):
        basin(PAIR, [0.5, -0.5], 0.6, lag=1.0)


@pytest.mark.slow
def test_plastic_weights_settle_before_the_kick():
    """The weight tends to cos δ, so k·sin 2δ balances the difference in ω."""
    found = basin(PAIR, [0.5, -0.5], 2, plasticity=tk.Plasticity(1, -np.pi / 2), kicks=8, seed=0)
    same_phases(found.theta[0] - found.theta[1], np.arcsin(1 / 2) / 2, 1e-4)
    assert bool((found.stability == 1).all())


def test_runs_that_are_cut_short_are_counted_and_not_guessed():
    whole = basin(PAIR, [10.0, -10], 90, kicks=100, **PUBLISHED)
    with pytest.warns(tk.ValidityWarning, match="still undecided"):
        short = basin(PAIR, [10.0, -10], 90, kicks=100, duration=15, **PUBLISHED)
    is_decided, (low, high) = short.fate >= 0, short.interval()
    assert torch.equal(short.fate[is_decided], whole.fate[is_decided])
    assert torch.equal(short.undecided, (~is_decided).sum(-1)) and is_decided.any()
    assert bool(((low < whole.stability) & (whole.stability < high)).all())


def test_a_folder_resumes_and_extends_on_an_executor(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_CPU_CHUNK", 8)
    arguments, options = (PAIR, [10.0, -10], 90), {"inertia": 10, "out": tmp_path}
    first = basin(*arguments, kicks=6, **options)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunk*")}
    with ThreadPoolExecutor(2) as pool:
        longer = basin(*arguments, kicks=14, executor=pool, **options)
    assert all(path.stat().st_mtime_ns == time for path, time in stored.items())
    assert torch.equal(longer.fate, basin(*arguments, inertia=10, kicks=14, seed=first.seed).fate)
    with pytest.raises(ValueError, match="phase is"):
        basin(*arguments, phase=1, **options)
    with pytest.raises(ValueError, match="no results of an ensemble"):
        tk.ensemble.load(tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0.9}, "no locked state at a coupling of 0.9: it needs a coupling of at least 1"),
        ({"k": -2}, "k must be positive"),
        ({"velocity": 1}, "needs inertia"),
        ({"nodes": [2]}, "from 0 to 1"),
        ({"nodes": ["bus"]}, "no node 'bus'"),
        ({"damping": [1, 0]}, "damping must be positive"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        basin(PAIR, [1, -1], **{"k": 2} | options)


def test_the_command_converts_a_case_and_names_its_weakest_bus(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "three.m").write_text(
        "function mpc = three\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [\n"
        + "".join(
            f"{b} {t} {p} 0 0 0 1 1 0 0 1 1 1;\n" for b, t, p in ((7, 3, 0), (8, 1, 20), (9, 1, 80))
        )
        + "];\nmpc.gen = [7 100 0 0 0 1 100 1];\n"
        "mpc.branch = [7 8 0 0.125 0 0 0 0 0 0 1; 8 9 0 0.25 0 0 0 0 0 0 1];\n"
    )
    net = tk.Network([[0, 8, 0], [8, 0, 4], [0, 4, 0]])
    exact = basin(net, [5, -1, -4], 5, inertia=10, kicks=40, seed=0)
    command = "basin three.m --inertia 2 --damping 0.2 --kicks 40".split()  # noqa: SIM905
    assert main(command) == 0
    weakest = 7 + int(exact.weakest_first()[0])
    assert capsys.readouterr().out.startswith(f"The weakest nodes are {weakest} ")
    with open("basin.csv") as file:
        rows = {row["label"]: float(row["stability"]) for row in csv.DictReader(file)}
    close([rows[bus] for bus in "789"], exact.stability)
    assert all((tmp_path / f"{name}.png").exists() for name in ("basin", "basin_kicks"))
    assert main([*command, "--at", "9", "--json"]) == 0
    close(json.loads(capsys.readouterr().out)["survival"], exact.survival[2:])
    assert main([*command, "--coupling", "0.1"]) == 1
    assert "at least 0.2" in capsys.readouterr().err


@pytest.mark.parametrize("has_kernels", [True, False])
def test_the_extreme_moves_are_those_of_the_chosen_nodes(monkeypatch, has_kernels):
    monkeypatch.setattr("torchkura.kernels.are_usable", lambda: has_kernels)
    theta, nodes = np.random.default_rng(0).normal(size=(6, 9, 19)), [0, 4, 8]
    low, high = fates._extreme_moves(*map(torch.tensor, (theta[1:], theta[0], nodes)))
    moves = np.diff(theta, axis=0)[:, nodes]
    assert (low.numpy() == moves.min(1)).all() and (high.numpy() == moves.max(1)).all()
