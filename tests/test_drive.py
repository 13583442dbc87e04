"""An input that varies in time."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchkura as tk
from tests import reference
from tests.reference import close, normal, random_matrix

A = random_matrix(5, 0.8, directed=True)
NET, OMEGA, THETA0, PATTERN = tk.Network(A), normal(5), normal(5, seed=1), normal(5, seed=2)
SOLVERS = [
    ({}, 1e-7),
    ({"adjoint": True}, 1e-7),
    ({"dt": 0.01}, 1e-7),
    ({"dt": 0.01, "adjoint": True}, 1e-7),
    ({"dt": 0.01, "backend": "torchdiffeq"}, 1e-7),
    ({"dt": 0.01, "method": "chebyshev"}, 1e-3),
    ({"dt": 0.01, "method": "chebyshev", "backend": "torchdiffeq"}, 1e-3),
]


@pytest.mark.parametrize(("options", "tolerance"), SOLVERS, ids=str)
def test_a_function_is_read_at_the_callers_own_times(options, tolerance, device):
    def rate(t, theta):
        pull = (A * np.sin(theta[None] - theta[:, None])).sum(1)
        return OMEGA.numpy() + 0.4 * pull + PATTERN.numpy() * np.cos(3 * t)

    t, pattern = [2.0, 2.3, 3.0], PATTERN.to(device)
    expected = solve_ivp(rate, (2, 3), THETA0, "DOP853", t, rtol=1e-12, atol=1e-12).y.T
    path = tk.trajectory(
        NET.to(device), OMEGA, 0.4, THETA0, t, drive=lambda t: pattern * (3 * t).cos(), **options
    )
    close(path, expected, tolerance)


@pytest.mark.parametrize(("options", "tolerance"), SOLVERS, ids=str)
def test_samples_are_held_even_where_they_end_inside_a_step(options, tolerance, device):
    samples, theta = normal(3, 5).requires_grad_(), THETA0.numpy()
    for i, sample in enumerate(samples.detach()):
        times = [i / 3, 0.5, 2 / 3] if i == 1 else [i / 3, (i + 1) / 3]
        *earlier, theta = reference.phases(A, (OMEGA + sample).numpy(), 0.4, theta, times)
        if i == 1:
            middle = earlier[-1]
    path = tk.trajectory(NET.to(device), OMEGA, 0.4, THETA0, [0, 0.5, 1], drive=samples, **options)
    close(path, [THETA0, middle, theta], tolerance)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [*(pytest.param(*adaptive, marks=pytest.mark.slow) for adaptive in SOLVERS[:2]), *SOLVERS[2:]],
    ids=str,
)
def test_gradients_reach_samples_and_whatever_a_function_depends_on(
    options, tolerance, monkeypatch
):
    monkeypatch.setattr("torchkura.dynamics.solve.memory._SMALL", 1)
    options = options | {"dt": 0.025} if "dt" in options else options
    undirected = tk.Network(A + A.T)  # on which the phases' sum grows by the integral of the drive
    samples, rate = normal(4, 5).requires_grad_(), torch.tensor(2.0).double().requires_grad_()
    for drive in (samples, lambda t: (rate * t).cos()):
        path = tk.trajectory(undirected, OMEGA, 0.1, THETA0, [0, 1], drive=drive, **options)
        path[-1].sum().backward()
    close(samples.grad, 1 / 4, tolerance)
    close(rate.grad, 5 * (math.cos(2) / 2 - math.sin(2) / 4), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_short_pulse_in_a_quiet_run_is_neither_missed_nor_blurred(dt, dtype):
    def pulse(t):
        return 3.0 if 7.1 <= t < 7.2 else 0.0

    zeros = torch.zeros(5, dtype=dtype)
    # At each jump dopri5 may underrate its error by 0.2/(71/57600), from its first stage.
    atol = 1e-6 if dtype is torch.float32 else 1e-10
    path = tk.trajectory(NET, zeros, 0.01, zeros, [0, 10], drive=pulse, dt=dt)
    close(path[-1], 0.3, atol if dt else 2 * 162 * atol)


def test_each_run_may_have_its_own_drive_and_the_default_step_follows_it():
    drive, k = 40 * normal(2, 3, 5), [0.2, 0.4]
    path = tk.trajectory(NET, OMEGA, k, THETA0, [0, 0.2], drive=drive, method="rk4")
    assert path.shape == (2, 3, 2, 5)
    close(path[:, 2, 1], tk.trajectory(NET, OMEGA, 0.4, THETA0, [0, 0.2], drive=drive[:, 2]), 1e-6)
    with pytest.warns(tk.ValidityWarning, match="too large for a drive"):
        tk.trajectory(NET, OMEGA, k, THETA0, [0, 0.2], drive=drive, dt=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"drive": PATTERN}, r"function of time or samples \(S, ..., N\)"),
        ({"drive": normal(5, 3)}, "must end in N = 5"),
        ({"drive": normal(4, 2, 5)}, "could mean realizations or couplings"),
        ({"drive": lambda t: 1 / (t > 0.5) - 1, "dt": 0.1}, "drive must be finite"),
        ({"drive": lambda t: normal(7, 5) if t > 0.5 else 0, "dt": 0.1}, "do not fit"),
        ({"drive": torch.sin, "method": "rk4"}, "how fast a drive function varies"),
        ({"drive": torch.sin, "method": "frozen_field", "dt": 0.1}, "does not cover a drive"),
    ],
)
def test_a_drive_that_does_not_fit_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tk.trajectory(NET, OMEGA, [0.1, 0.2], THETA0, [0, 1], **options)
