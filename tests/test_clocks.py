"""Whatever changes with time: resumed runs, short pulses, and a grid that is tied to a bus."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchkura as tk
from tests.reference import close, outside_the_theory, same_phases
from torchkura.base.errors import collecting
from torchkura.stability import basin

PAIR, FORCED = tk.generators.complete(2), {"terms": [tk.Forcing(0.2, frequency=1.0)]}
FIXTURES = Path(__file__).parent / "fixtures"


@outside_the_theory
@pytest.mark.parametrize(
    "model",
    [FORCED, {"drive": torch.sin}, {"ramp": lambda t: t / 9}],
    ids=["forcing", "drive", "ramp"],
)
def test_a_resumed_run_goes_on_as_an_unbroken_one(model):
    def run(theta0, duration, **options):
        times = {"transient": 0, "duration": duration, "dt": 0.1}
        return tk.simulate(PAIR, [0.9, 1.2], 0.1, theta0=theta0, **times, **model, **options)

    first, whole = run([0, 1], 2.2), run([0, 1], 5.5)
    second = run(first.theta, 3.3, start=first.time)
    same_phases(second.theta, whole.theta, 1e-9)
    close(second.time, 5.5)
    with pytest.warns(tk.ValidityWarning, match="clock starts again"):
        run(first.theta, 3.3)
    with collecting() as warned:
        run(first.theta, 3.3, start=0)
    assert not any("clock" in message for message in warned)


def test_each_run_of_a_sweep_resumes_at_its_own_time():
    omega, k = torch.ones(2), [0.1, 30.0]
    first = tk.simulate(PAIR, omega, k, seed=0, **FORCED)
    assert first.time.dtype == torch.float64 and first.time[0] != first.time[1]
    close(first.time, first.transient + first.duration, 0, 1e-6)
    with collecting():
        resumed = {"theta0": first.theta[None], "start": first.time, "transient": 0, "duration": 3}
        second = tk.simulate(PAIR, omega, k, **resumed, **FORCED)
    close(second.frequency, 1, 1e-3)
    same_phases(second.theta, (first.time + 3)[None, :, None].expand(1, 2, 2), 1e-2)


@outside_the_theory
def test_the_clock_goes_on_through_a_continuation_and_gives_fresh_noise():
    options = {"transient": 1, "duration": 2, "dt": 0.5, "noise": 1, "theta0": [0, 0], "seed": 0}
    run = tk.simulate(PAIR, [0, 0], [0, 0], continuation=True, start=10, **options)
    close(run.time, [13, 16])
    each = tk.simulate(PAIR, [0, 0], [0, 0, 0], start=[10, 0, 10], **options).theta
    assert torch.equal(each[0], each[2]) and not torch.equal(each[0], each[1])
    close(each[0], run.theta[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": [1, 2]}, "could belong to the realizations"),
        ({"start": [1, 2, 3]}, "one for each run"),
        ({"start": [[1, 2]], "continuation": True}, "starts the first coupling only"),
        ({"start": np.nan}, "start must be finite"),
    ],
)
def test_a_bad_start_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        tk.simulate(PAIR, np.ones((2, 2)), [1, 2], **options)


def pulses(t):
    """Are on for 0.4 % of the time up to 50, and add up to 1."""
    return 5.0 * ((t % 25 > 11) & (t % 25 < 11.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ({"terms": [tk.Forcing(pulses)]}, 2 * np.arctan(np.tan(1) / np.e)),
        ({"terms": [lambda t, x, k: -pulses(t) * x.sin()]}, 2 * np.arctan(np.tan(1) / np.e)),
        ({"drive": pulses}, 3),
    ],
    ids=["forcing", "own term", "drive"],
)
def test_the_default_trajectory_steps_over_no_pulse(model, exact):
    close(tk.trajectory(PAIR, torch.zeros(2), 0.1, [2.0, 2.0], [0, 50], **model)[-1], exact, 2e-3)


CHAIN, BUS = np.eye(3, k=1) + np.eye(3, k=-1), np.array([8.0, 0, 0])


@pytest.mark.parametrize(
    ("term", "frequency"),
    [
        (tk.Forcing(BUS), 0),
        pytest.param(tk.Forcing(BUS, frequency=2, phase=np.pi), 2, marks=pytest.mark.slow),
        pytest.param(lambda t, x, k: -torch.tensor(BUS) * x.sin(), 0, marks=pytest.mark.slow),
        pytest.param(
            lambda t, x, k: torch.tensor(BUS) * (2 * t - x).sin(), 2, marks=pytest.mark.slow
        ),
    ],
    ids=["bus", "turning bus", "own term", "own turning term"],
)
def test_a_grid_that_runs_away_from_its_bus_has_not_locked(term, frequency):
    power, mass = 2 + frequency, 2.0
    options = {"inertia": mass, "terms": [term], "nodes": [2], "velocity": 9, "duration": 80}
    found = basin(tk.Network(CHAIN), np.full(3, power), 8, kicks=24, seed=0, **options)
    close(found.frequency, frequency, 1e-3)

    # In the frame of the bus, with its phase at 0.
    theta, speed = (
        np.tile(np.arcsin([6 / 8, 4 / 8, 2 / 8]).cumsum(), (24, 1)),
        np.zeros((24, 3)),
    )
    phase, velocity = (x[0].numpy() for x in found.perturbations())
    theta[:, 2], speed[:, 2] = theta[:, 2] + phase, velocity

    def swing(t, y):
        x, v = y.reshape(2, -1, 3)
        pull = 8 * (CHAIN * np.sin(x[:, None] - x[..., None])).sum(-1) - BUS * np.sin(x)
        return np.r_[v.ravel(), (2 - v + pull).ravel() / mass]

    end = solve_ivp(swing, (0, 80), np.r_[theta.ravel(), speed.ravel()], "DOP853", [80], rtol=1e-7)
    is_locked = np.abs(end.y[72:].reshape(-1, 3)).max(1) < 0.1
    assert 0.1 < is_locked.mean() < 0.9 and not found.undecided
    assert (found.fate[0].numpy() != is_locked).sum() <= 1


def test_a_network_that_its_forcing_cannot_hold_has_no_state_to_kick():
    with pytest.raises(ValueError, match="slips against its forcing"):
        basin(PAIR, [2, 2], 5, terms=[tk.Forcing(1.0)], kicks=2, seed=0)


def test_the_folders_of_basins_extend_and_name_fates_that_ignored_a_forcing(tmp_path):
    plain, forced = (
        shutil.copytree(FIXTURES / name, tmp_path / name)
        for name in ("basin-v1", "basin-v1-forcing")
    )
    more = basin(PAIR, [1, -1], 9, inertia=1, damping=0.1, kicks=8, out=plain)
    with np.load(plain / "chunk-0000000-0000006.npz") as stored:
        close(more.fate[:, :6], stored["data/fate"][:, 0].T)
    with pytest.warns(tk.ValidityWarning, match="results from an earlier version"):
        found = basin(
            PAIR, [0.1, 0.1], 1, inertia=0.5, terms=[tk.Forcing(1.0)], kicks=3, out=forced
        )
    assert found.fate.shape == (2, 3) and len([*forced.glob("chunk*")]) == 2
