"""Line trips and cascades, against SciPy's integrator with its own location of events."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve
from scipy.sparse.csgraph import connected_components

import torchkura as tk
from tests.reference import close
from torchkura.cli import main

# The five-node grid of Schäfer et al. (2018), with a dead end added.
ENDS = np.array([(0, 1), (0, 2), (0, 4), (1, 2), (1, 3), (2, 3), (3, 4), (4, 5)])
POWER, K = np.array([-1, 1.5, -1, -1, 1.8, -0.3]), 1.63
DAMPING = np.array([0.6, 0.3, 0.6, 0.5, 0.6, 0.9])
CASE = """function mpc = double
mpc.baseMVA = 100;
mpc.bus = [7 3 0 0; 8 1 60 0; 9 1 40 0];
mpc.gen = [7 100 0 0 0 1 100 1];
mpc.branch = [8 7 0 0.5 0 0 0 0 0 0 1; 7 9 0 1 0 0 0 0 0 0 0; 7 8 0 0.25 0 0 0 0 0 0 1
8 9 0 0.2 0 0 0 0 0 0 1];
"""


def matrix(ends=ENDS):
    a = np.zeros((6, 6))
    a[tuple(ends.T)] = 1
    return a + a.T


NET = tk.Network(matrix())


def followed(line, k, inertia, damping, capacity, duration):
    """Give the lines that are left, the highest load, and how fast the angles still change."""

    def force(theta, is_in):
        return POWER + k * (matrix(ENDS[is_in]) * np.sin(theta - theta[:, None])).sum(1)

    def angles(y):
        return y[ENDS[:, 0]] - y[ENDS[:, 1]]

    def rate(t, y):
        if not inertia:
            return np.append(force(y[:6], is_in) / damping, np.zeros(6))
        return np.append(y[6:], (force(y[:6], is_in) - damping * y[6:]) / inertia)

    def overload(t, y):
        return np.abs(np.sin(angles(y)[is_in])).max(initial=0) - (capacity or 2)

    overload.terminal, overload.direction = True, 1
    is_in, now, load = np.ones(len(ENDS), bool), 0, 0
    state = np.append(fsolve(lambda x: force(x, is_in) - x[0], np.zeros(6)), np.zeros(6))
    while now < duration:
        is_in[line] = False
        options = {"events": overload, "rtol": 1e-8, "atol": 1e-8, "dense_output": True}
        path = solve_ivp(rate, (now, duration), state, "DOP853", **options)
        seen = angles(path.sol(np.linspace(now, path.t[-1], 4000)))[is_in]
        now, state, load = path.t[-1], path.y[:, -1], max(load, np.abs(np.sin(seen)).max(initial=0))
        line = (np.abs(np.sin(angles(state))) * is_in).argmax()
    return is_in, load, np.abs(angles(rate(0, state)))[is_in].max(initial=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("k", "inertia", "damping", "capacity"),
    [
        (K, 1, 0.6, 0.6),
        pytest.param(K, 1, DAMPING, 0.7, marks=pytest.mark.slow),
        pytest.param(K, 0, DAMPING, 0.6, marks=pytest.mark.slow),
        pytest.param(K, 1, 0.6, None, marks=pytest.mark.slow),
        pytest.param(1.3, 3, DAMPING, None, marks=pytest.mark.slow),
    ],
)
def test_each_trip_against_an_independent_integrator(k, inertia, damping, capacity):
    options = {"inertia": inertia, "damping": damping, "capacity": capacity, "duration": 60}
    found = tk.stability.line_trips(NET, POWER, k, **options)
    assert found.lines.tolist() == ENDS.tolist() and found.islands.tolist() == [False] * 7 + [True]
    for line in range(len(ENDS)):
        is_in, load, speed = followed(line, k, **options)
        count, island = connected_components(matrix(ENDS[is_in]))
        close(found.load[line], load, 0.002)
        assert found.cut_off[line] == 6 - np.bincount(island).max()
        assert found.recovers[line] == (speed < 0.05 and count == 1 + (line == 7))
        assert capacity is None or found.failed[line] == (~is_in).sum() - 1
    assert found.failed is None if capacity is None else found.failed.any()


def test_a_line_may_fail_only_in_the_transient():
    """The long way round must carry 0.95. By equal areas, a heavy grid swings past its peak."""
    net, power = tk.generators.complete(3), [0.95, -0.95, 0]
    heavy, light = (
        tk.stability.line_trips(net, power, 1, inertia=m, damping=0.2, lines=[[1, 0]], duration=200)
        for m in (1, 0.01)
    )
    close(heavy.locking_coupling, [0.95], 1e-4)
    assert not heavy.recovers and heavy.load == 1 and light.recovers
    close(light.load, [0.95], 1e-3)


def test_a_grid_just_short_of_its_coupling_does_not_pass_for_locked():
    triangle = tk.generators.complete(3)
    with pytest.warns(tk.ValidityWarning, match="raise duration"):
        just, short = (
            tk.stability.line_trips(triangle, [1, -1, 0], k, lines="0-1", duration=10)
            for k in (1.001, 0.999)
        )
    assert just.recovers and just.undecided and not short.recovers


def test_the_coupling_is_that_of_the_network_without_the_line():
    net = tk.generators.regular(30, 3, seed=1)
    net = tk.Network(
        net.adjacency.to_dense() * (1 + (torch.arange(30)[:, None] + torch.arange(30)) % 3)
    )
    power = tk.Gaussian().sample(30, seed=0, dtype=torch.float64)
    found = tk.stability.line_trips(net, power, 9, lines=range(0, 45, 4))
    for (n, m), needed in zip(found.lines.tolist(), found.locking_coupling, strict=True):
        a = net.adjacency.to_dense()
        a[n, m] = a[m, n] = 0
        close(needed / tk.locking_coupling(tk.Network(a), power), 1.0, 1e-4)


def test_relabelling_units_a_common_frequency_and_the_backend_change_nothing():
    def outcome(net=NET, power=POWER, k=K, damping=0.6, duration=8, lines=ENDS[[2, 6]], **options):
        found = tk.stability.line_trips(
            net,
            power,
            k,
            damping=damping,
            lines=lines,
            capacity=0.6,
            duration=duration,
            dt=duration / 100,
            **{"inertia": 1} | options,
        )
        return torch.stack([found.load, found.failed, found.cut_off, found.locking_coupling / k])

    usual, order = outcome(), np.array([3, 0, 5, 1, 4, 2])
    moved = tk.Network(matrix()[order][:, order])
    close(outcome(moved, POWER[order], lines=order.argsort()[ENDS[[2, 6]]]), usual, 1e-4)
    close(outcome(power=POWER + 0.6 * 314), usual, 1e-4)
    close(outcome(power=100 * POWER, k=100 * K, damping=6, duration=0.8), usual, 1e-4)
    close(outcome(backend="torchdiffeq"), usual, 1e-9)


def test_each_circuit_of_a_case_trips_alone(tmp_path):
    (path := tmp_path / "double.m").write_text(CASE)
    net = tk.read_network(path)
    found = tk.stability.line_trips(net, tk.read_frequencies(path, net), 2)
    assert found.names == ["8–7 (1)", "7–8 (2)", "8–9"] and found.rows.tolist() == [1, 3, 4]
    close(found.flow, [-1 / 3, 2 / 3, 0.4])
    close(found.locking_coupling[:2], [1 / 4, 1 / 2], 1e-4)
    close(found.load[:2], [1 / 8, 1 / 4], 1e-3)
    close(found.frequency_shift, [0, 0, 0.4])
    assert found.most_loaded[:2] == ["7–8 (2)", "8–7 (1)"] and found.locking_coupling[2].isnan()
    assert found.worst_first().tolist() == [2, 1, 0]


@pytest.mark.filterwarnings("ignore::torchkura.ReadWarning")
def test_an_edge_list_keeps_its_names_and_its_double_lines(tmp_path):
    (path := tmp_path / "lines.csv").write_text(
        "line_name,from,to,weight\nNorth,A,B,1\nEast,B,C,2\nSouth,A,B,3\nBack,C,B,2\n"
    )
    found = tk.stability.line_trips(tk.read_network(path), {"A": 1, "B": 0, "C": -1}, 2)
    assert found.names == ["North", "East", "South"]
    close(found.flow, [1 / 4, 1, 3 / 4])


def test_it_resumes_and_runs_on_workers(tmp_path, monkeypatch):
    def run(**options):
        return tk.stability.line_trips(NET, POWER, 3, **{"inertia": 0.5, "out": tmp_path} | options)

    with ThreadPoolExecutor(2) as pool:
        first = run(executor=pool)
    monkeypatch.delattr("torchkura.stability.trips.job.Transients")
    assert torch.equal(run().load, first.load)
    with pytest.raises(ValueError, match=r"other settings.*capacity"):
        run(capacity=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0.5}, "needs a coupling of at least"),
        ({"capacity": 0.1}, "before any trip"),
        ({"capacity": 60}, "at most 1"),
        ({"lines": [[0, 3]]}, "no line joins"),
        ({"lines": ["0-3"]}, "no line '0-3'"),
        ({"lines": [8]}, "from 0 to 7"),
        ({"noise": 0.1}, "does not cover noise"),
        ({"omega": np.stack([POWER] * 2)}, "takes one network"),
        ({"net": tk.Network(np.triu(matrix()))}, "net is directed"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tk.stability.line_trips(**{"net": NET, "omega": POWER, "k": K} | options)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    (path := tmp_path / "double.m").write_text(CASE)
    arguments = [
        "trips",
        str(path),
        "--out",
        str(tmp_path),
        "--coupling",
        "0.45",
        "--capacity",
        "0.9",
    ]
    assert main(arguments) == 0
    assert (
        "does not recover from 1 of the 3 trips; that is line 7–8 (2)." in capsys.readouterr().out
    )
    rows = [*csv.DictReader((tmp_path / "trips.csv").open(encoding="utf-8-sig"))]
    assert [rows[0][x] for x in ("row", "from", "to", "failed")] == ["3", "7", "8", "1"]
    assert (tmp_path / "trips.png").stat().st_size > 10_000
    assert main([*arguments, "--json", "--lines", "8-9"]) == 0
    assert json.loads(capsys.readouterr().out)["islands"] == [True]
