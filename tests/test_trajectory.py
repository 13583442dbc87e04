import numpy as np
import pytest
import torch

import torchkura as tk
from tests import reference
from tests.reference import array, close, random_matrix

A = random_matrix(8, directed=True)
OMEGA, THETA0 = np.random.default_rng(0).normal(2, 1, (2, 8))
PAIR = tk.generators.complete(2)


@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.01}, {"method": "dopri8"}, {"adjoint": True}], ids=str
)
def test_phases_are_unwrapped_and_exact_at_off_grid_times(options, device):
    t = [1, 1.003, 2.777, 9]
    path = tk.trajectory(tk.Network(A).to(device), OMEGA, 0.4, THETA0, t, lag=0.2, **options)
    close(path, reference.phases(A, OMEGA, 0.4, THETA0, t, 0.2), 1e-7)


@pytest.mark.parametrize(
    ("method", "order"), [("euler", 1), ("midpoint", 2), ("heun2", 2), ("heun3", 3), ("rk4", 4)]
)
def test_fixed_steps_converge_at_their_order(method, order, route):
    exact, net = reference.phases(A, OMEGA, 0.4, THETA0, [0, 1]), tk.Network(A).to(route[1])
    coarse, fine = (
        np.abs(
            array(
                tk.trajectory(
                    net, OMEGA, 0.4, THETA0, [0, 1], method=method, dt=dt, backend=route[0]
                )
            )
            - exact
        ).max()
        for dt in (0.04, 0.02)
    )
    close(np.log2(coarse / fine), order, 0.15)


@pytest.mark.parametrize("method", ["rk4", "chebyshev", "frozen_field"])
def test_the_backends_give_the_same_noisy_path_however_it_is_cut(method, monkeypatch):
    nets, t = tk.Network(np.stack([A, A.T])), [3, 3.001, 3.4, 5, 5.05]
    options = {"dt": 0.05, "noise": 0.01, "lag": 0.2, "method": method, "seed": 0}
    whole = tk.trajectory(nets, OMEGA, [0.1, 0.5, 0.9], 50 * THETA0, t, backend="fused", **options)
    monkeypatch.setattr("torchkura.dynamics.solve.paths._CHUNK_VALUES", 30)
    for backend in ("fused", "torchdiffeq"):
        cut = tk.trajectory(
            nets, OMEGA, [0.1, 0.5, 0.9], 50 * THETA0, t, backend=backend, **options
        )
        close(cut, whole, 1e-10)


@pytest.mark.parametrize("method", ["chebyshev", "frozen_field"])
def test_the_new_schemes_pass_gradients(method):
    def final(omega, k):
        return tk.trajectory(tk.Network(A), omega, k, THETA0, [0, 0.3], method=method, dt=0.1)

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (OMEGA, 0.4)]
    assert torch.autograd.gradcheck(final, inputs)


def test_a_single_time_gives_the_start(route):
    path = tk.trajectory(PAIR.to(route[1]), [0, 1], 1, [7, 8], [2], dt=0.1, backend=route[0])
    close(path, [[7, 8]], 0)


@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.1}, {"method": "rk4"}, {"adjoint": True}], ids=str
)
def test_weights_that_are_all_zero_leave_free_rotation(options):
    net = tk.Network(A).reweighted(np.zeros(np.count_nonzero(A)))
    close(tk.trajectory(net, OMEGA, 1, THETA0, [0, 2], **options)[-1], THETA0 + 2 * OMEGA, 1e-12)


@pytest.mark.parametrize("method", ["auto", "rk4", "chebyshev", "frozen_field"])
def test_simulate_takes_weights_that_are_all_zero(method, route):
    net = tk.Network(A).reweighted(np.zeros(np.count_nonzero(A))).to(route[1])
    options = {"transient": 0, "duration": 2, "method": method, "backend": route[0]}
    run = tk.simulate(net, OMEGA, 1, theta0=THETA0, **options)
    close(run.node_frequency, OMEGA, 1e-12)
    close(tk.order_parameter(net, run.theta), np.exp(1j * (THETA0 + 2 * OMEGA)).mean(), 1e-12)
    assert run.r.isfinite() and run.r_error.isfinite()


def test_a_dense_network_keeps_its_digits_under_autocast_and_passes_gradients():
    a, (omega, theta0) = (
        random_matrix(40, 0.9, directed=True),
        np.random.default_rng(0).random((2, 40)),
    )
    exact, k = (
        reference.phases(a, omega, 0.1, theta0, [0, 1]),
        torch.tensor(0.1, requires_grad=True),
    )
    with torch.autocast("cpu"):
        path = tk.trajectory(tk.Network(a), torch.tensor(omega).float(), k, theta0, [0, 1], dt=0.02)
    close(path, exact, 1e-5)
    slope = (reference.phases(a, omega, 0.1 + 1e-6, theta0, [0, 1]) - exact)[-1, 0] / 1e-6
    close(torch.autograd.grad(path[-1, 0], k)[0], slope, 0, 1e-3)


def test_a_fixed_step_method_chooses_a_step_of_its_own():
    path = tk.trajectory(tk.Network(A), OMEGA, 0.4, THETA0, [0, 9], method="rk4")
    close(path, reference.phases(A, OMEGA, 0.4, THETA0, [0, 9]), 1e-5)


def test_axes_are_time_realization_coupling_node():
    members, k, t = np.stack([A, A.T]), [0.1, 0.2, 0.3], [0, 1, 2, 3]
    path = tk.trajectory(tk.Network(members), OMEGA, k, THETA0, t)
    expected = np.moveaxis(
        [[reference.phases(a, OMEGA, one, THETA0, t) for one in k] for a in members], 2, 0
    )
    close(path, expected, 1e-8)
    weight = members.sum(1)[:, None] / A.sum()
    z = (weight * np.exp(1j * expected)).sum(-1)
    for chosen in (np.s_[:], np.s_[0], np.s_[:, :, 0], np.s_[0, :, 0]):
        close(tk.order_parameter(tk.Network(members), path[chosen]), z[chosen], 1e-8)
    with pytest.warns(UserWarning, match="realization_axis"):
        tk.order_parameter(tk.Network(members), path[:2, :, 0])
    close(
        tk.order_parameter(tk.Network(members), path[:2, :, 0], realization_axis=1),
        z[:2, :, 0],
        1e-8,
    )


@pytest.mark.parametrize("options", [{}, {"dt": 0.01}], ids=str)
def test_float32_phases_far_from_zero_still_advance(options):
    path = tk.trajectory(PAIR, torch.tensor([0.04, -0.04]), 0, [1e4, 1e4], [0, 10], **options)
    assert path.dtype == torch.float32
    close(path[-1], [1e4 + 0.4, 1e4 - 0.4], 1e-3)


@pytest.mark.slow
def test_accuracy_depends_neither_on_whole_turns_nor_on_a_quiet_majority():
    exact = reference.phases(1 - np.eye(2), np.array([0, 3]), 1.4, [0, 0], [0, 30])[-1]
    omega = np.zeros((500, 2))
    omega[0, 1] = 3
    path = tk.trajectory(PAIR, omega, 1.4, [2000 * np.pi] * 2, [0, 30], atol=1e-7)
    close(path[-1, 0] - 2000 * np.pi, exact, 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": [0, 0]}, "increasing"),
        ({"t": torch.tensor([0.0, 1], requires_grad=True)}, "no gradient"),
        ({"method": "rk45"}, "method must be one of"),
        ({"method": "euler"}, "pass dt"),
        ({"method": "dopri5", "noise": 1}, "fixed-step"),
        ({"adjoint": True, "noise": 1}, "adjoint"),
        ({"adjoint": True, "method": "frozen_field", "dt": 0.1}, "cannot run 'frozen_field'"),
        ({"backend": "fused"}, "does not cover the adaptive method 'dopri5'"),
        (
            {"backend": "fused", "dt": 0.1, "coupling": lambda x: x.sin().abs()},
            "not cover a coupling function",
        ),
        ({"backend": "fast"}, "backend must be one of"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        tk.trajectory(PAIR, [0, 1], 1, [0, 0], **{"t": [0, 1]} | change)
