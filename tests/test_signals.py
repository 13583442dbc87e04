"""BOLD against SciPy's solution of the same equations, and the measures of a recording."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp

import torchkura as tk
from tests.reference import close
from torchkura import signals
from torchkura.base.errors import collecting
from torchkura.dynamics.solve import paths

RNG = np.random.default_rng(0)
A = np.array([[0, 1, 0.5], [1, 0, 0], [0.5, 0, 0]])
NET, THETA0 = tk.Network(A), np.array([0.3, 2.0, -1.0])
FRISTON = {"kappa": 0.65, "gamma": 0.41, "tau": 0.98, "alpha": 0.32, "rho": 0.34, "v0": 0.02}


def vessels(x, y, kappa, gamma, tau, alpha, rho, v0):
    s, f, v, q = y.reshape(4, -1) + np.array([0, 1, 1, 1])[:, None]
    intake = f * (1 - (1 - rho) ** (1 / f)) / rho
    rates = (f - v ** (1 / alpha)) / tau, (intake - q * v ** (1 / alpha - 1)) / tau
    return np.concatenate([x - kappa * s - gamma * (f - 1), s, *rates])


def signal_of(y, rho, v0, **_):
    v, q = 1 + y.reshape(4, -1)[2:]
    return v0 * (7 * rho * (1 - q) + 2 * (1 - q / v) + (2 * rho - 0.2) * (1 - v))


def exact_balloon(x, dt, constants):
    y, rows = np.zeros(4 * x.shape[1]), []
    for sample in x:
        step = solve_ivp(
            lambda _, y, x=sample: vessels(x, y, **constants), (0, dt), y, rtol=1e-10, atol=1e-13
        )
        rows.append(signal_of(y := step.y[:, -1], **constants))
    return np.array(rows)


def exact_bold(omega, k, times, amplitude=0.1):
    def rate(_, y):
        pull = k * (A * np.sin(y[:3] - y[:3, None])).sum(1)
        return np.r_[omega + pull, vessels(amplitude * np.sin(y[:3]), y[3:], **FRISTON)]

    options = {"rtol": 1e-11, "atol": 1e-14, "max_step": 1 / np.abs(omega).max()}
    path = solve_ivp(rate, (0, times[-1]), np.r_[THETA0, np.zeros(12)], "DOP853", times, **options)
    return np.array([signal_of(y[3:], **FRISTON) for y in path.y.T])


@pytest.mark.slow
@pytest.mark.parametrize(("dt", "size"), [(0.01, 1), (0.72, 0.2), (2.0, 3), (0.5, 50)])
@pytest.mark.parametrize("changes", [{}, {"kappa": 1 / 0.65, "gamma": 1 / 0.41, "tau": 0.5}])
@pytest.mark.parametrize("gradient", [False, True])
def test_the_balloon_solves_its_equations(dt, size, changes, gradient):
    x = size * RNG.uniform(0.3, 1, (12, 2))
    found = signals.balloon(torch.tensor(x, requires_grad=gradient), dt, **changes).detach()
    exact = exact_balloon(x, dt, FRISTON | changes)
    close(found, exact, 5e-4 * np.abs(exact).max())


def test_a_constant_activity_settles_at_its_closed_form():
    f = 1 + 0.3 / 0.41
    v, q = f**0.32, f**0.32 * (1 - 0.66 ** (1 / f)) / 0.34
    exact = signal_of(np.array([0, f, v, q]) - 1, **FRISTON)
    close(signals.balloon(np.full((10, 1), 0.3), 10.0)[-1], exact, 1e-10)


def test_a_tiny_activity_keeps_its_digits_in_float32():
    x = torch.from_numpy(RNG.normal(size=(50, 2))).float()
    close(1e12 * signals.balloon(1e-12 * x, 0.1), 1e5 * signals.balloon(1e-5 * x, 0.1), 1e-6)


def test_the_balloon_has_gradients():
    x = torch.from_numpy(RNG.uniform(0, 0.5, (3, 2))).requires_grad_()
    tau, rho = (torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.9, 0.3))
    assert torch.autograd.gradcheck(
        lambda x, tau, rho: 100 * signals.balloon(x, 0.2, tau=tau, rho=rho), (x, tau, rho)
    )


@pytest.mark.parametrize("gradient", [False, True])
def test_a_flow_below_zero_is_refused(gradient):
    x = torch.tensor([[0.0, -1.0]], requires_grad=gradient).expand(10, 2)
    with pytest.raises(ValueError, match="blood flow falls to zero in region 1"):
        signals.balloon(x, 0.5)
    with pytest.raises(ValueError, match=r"in region 2.*lower the amplitude"):
        signals.bold(NET, [0.3] * 3, 0.1, tr=1, duration=5, amplitude=[0.1, 0.1, 1], seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("hertz", "k", "transient", "dt"),
    [(0.05, 0.02, 10, None), (0.05, 0.02, 3.14159, 0.5), (1, 0.5, 0, None), (40, 3, 0, 0.025)],
)
def test_bold_solves_the_joint_equations(hertz, k, transient, dt):
    omega, frames = 2 * np.pi * hertz + k * np.array([-2, 0.5, 3]), 40 if hertz < 1 else 4
    times = {"tr": 0.72, "duration": 0.72 * frames, "transient": transient, "dt": dt}
    found = signals.bold(NET, omega, k, theta0=THETA0, **times)
    exact = exact_bold(omega, k, transient + 0.72 * np.arange(1, frames + 1))
    close(found, exact, 1e-3 * np.abs(exact).max())


def test_at_40_hertz_only_the_true_ripple_is_left():
    """A lone oscillator gives amplitude·Im(H(iω)·e^(iθ)), which is 10⁻¹⁰ here."""
    omega = 2 * np.pi * np.array([40.0, 39.3, 41.1])
    options = {"tr": 0.31, "duration": 3.1, "transient": 62, "theta0": THETA0}
    found = signals.bold(NET, omega, 0.0, **options)
    z = 1j * omega
    f = 1 / (z**2 + 0.65 * z + 0.41)
    v = f / (0.98 * z + 1 / 0.32)
    q = ((1 + 0.66 * np.log(0.66) / 0.34) * f - (1 / 0.32 - 1) * v) / (0.98 * z + 1)
    gain = 0.02 * (-7 * 0.34 * q + 2 * (v - q) - 0.48 * v)
    exact = 0.1 * (gain * np.exp(1j * THETA0 + z * (62 + 0.31 * np.arange(1, 11))[:, None])).imag
    close(found, exact, 0.01 * np.abs(exact).max())
    with pytest.warns(tk.ValidityWarning, match="float64"):
        signals.bold(NET, omega.astype("float32"), 0.0, **options)


@pytest.mark.slow
def test_noise_at_40_hertz_gives_the_variance_of_its_spectrum():
    """sin θ has the density D/(D² + ω²) at slow frequencies, and the vessels filter that."""
    omega, noise = torch.full((40, 3), 250.0), 5.0
    found = signals.bold(NET, omega, 0.0, noise=noise, tr=2, duration=120, transient=20, seed=0)
    pulse = np.zeros((400, 1))
    pulse[0] = 1e-4 / 0.1
    power = (exact_balloon(pulse, 0.1, FRISTON) ** 2).sum() * 0.1 / 1e-8
    close(float(found.var()) / (0.1**2 * noise / (noise**2 + 250**2) * power), 1, 0.07)


def test_bold_with_delays_and_noise_is_the_response_to_the_same_path():
    omega, model = np.array([1.0, 1.5, 2]), {"delay": 0.3 * A, "noise": 0.1, "dt": 0.005, "seed": 3}
    found = signals.bold(NET, omega, 0.4, theta0=THETA0, tr=1, duration=5, transient=1, **model)
    x = 0.1 * tk.trajectory(NET, omega, 0.4, THETA0, np.linspace(0, 6, 1201), **model).sin()
    close(found, signals.balloon((x[1:] + x[:-1]) / 2, 0.005)[399::200], 1e-6)


def test_bold_depends_neither_on_the_batch_nor_on_the_chunks(monkeypatch):
    omega, k = RNG.uniform(1, 2, (2, 3)), [0.1, 0.5]
    options = {"tr": 0.5, "duration": 3, "transient": 1, "dt": 0.002, "noise": 0.1}
    alone = signals.bold(NET, omega[1], k[0], seed=(0, 1), **options)
    monkeypatch.setattr(paths, "_OBSERVED_VALUES", 1000)
    batch = signals.bold(tk.Network.stack([NET, NET]), omega, k, seed=0, **options)
    assert batch.shape == (6, 2, 2, 3)
    close(batch[:, 1, 0], alone, 1e-13)


@pytest.mark.parametrize("delay", [0.0, 0.1])
def test_the_gradient_of_bold_is_its_slope(delay):
    def total(k):
        times = {"tr": 0.5, "duration": 2, "transient": 0, "dt": 0.025}
        return signals.bold(NET, [1, 2, 3], k, theta0=THETA0, delay=delay, **times).square().sum()

    k = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    total(k).backward()
    close(k.grad / ((total(0.5 + 1e-5) - total(0.5 - 1e-5)) / 2e-5), 1, 1e-6)


def test_the_connectivities_are_numpys():
    x = RNG.normal(size=(50, 2, 5)).cumsum(-1)
    close(signals.connectivity(1e-30 * x)[1], np.corrcoef(x[:, 1].T))
    upper = np.triu_indices(5, 1)
    patterns = [np.corrcoef(x[i : i + 20, 1].T)[upper] for i in range(0, 31, 6)]
    close(signals.dynamic_connectivity(x, 20, 6)[1], np.corrcoef(patterns))
    assert torch.autograd.gradcheck(
        lambda x: signals.dynamic_connectivity(x, 5, 3), torch.tensor(x[:11, 0], requires_grad=True)
    )


def test_the_distance_is_scipys():
    matrices = signals.dynamic_connectivity(RNG.normal(size=(90, 2, 6)), 10, 3)
    samples = RNG.normal(0.1, 0.3, 77).round(1)
    exact = [stats.ks_2samp(x[np.triu_indices(27, 1)], samples).statistic for x in matrices]
    close(signals.ks_distance(matrices, samples), exact)
    shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
    smooth = signals.ks_distance(RNG.normal(size=4000), RNG.normal(1, 1, 4000), smoothing=0.03)
    close(smooth, 2 * stats.norm.cdf(0.5) - 1, 0.03)
    grid = torch.from_numpy(stats.norm.ppf(np.arange(0.5, 500) / 500))
    signals.ks_distance(grid, grid + 1 + shift, smoothing=0.03).backward()
    close(shift.grad, stats.norm.pdf(0.5), 0.01)


@pytest.mark.parametrize("samples", [1200, 1201])
def test_phases_and_frequencies_are_those_that_made_the_recording(samples):
    hertz = np.array([0.047, 0.0533, 0.061])
    theta = 2 * np.pi * hertz * 0.72 * np.arange(samples)[:, None] + THETA0
    x = torch.from_numpy(100 + np.cos(theta) + np.sin(9 * theta))
    found = signals.phases(x, 0.72)
    close(np.exp(1j * found[200:-200].numpy()), np.exp(1j * theta[200:-200]), 0.02)
    close(signals.peak_frequencies(x, 0.72), hertz, 1e-6)
    in_torch = signals.phases(x.requires_grad_(), 0.72, (0.04, 0.07))
    close(torch.exp(1j * in_torch.detach()), torch.exp(1j * found), 1e-8)
    assert in_torch.requires_grad and signals.peak_frequencies(x, 0.72).requires_grad
    with pytest.warns(tk.ValidityWarning, match="edge of the band"):
        signals.peak_frequencies(x, 0.72, (0.0475, 0.07))


def spoiled(value, rows=slice(None)):
    x = RNG.normal(size=(60, 4))
    x[rows, 2] = value
    return x


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: signals.connectivity(spoiled(0.1)), "constant in region 2"),
        (lambda: signals.phases(spoiled(0.1), 1), "constant in region 2"),
        (lambda: signals.connectivity(spoiled(np.nan, 7)), "NaN.*sample 7 of region 2"),
        (lambda: signals.balloon(spoiled(np.inf, 7), 1), "sample 7 of region 2"),
        (lambda: signals.dynamic_connectivity(spoiled(0, slice(20, 40)), 10, 10), "sample 20 is"),
        (lambda: signals.dynamic_connectivity(spoiled(0, 0), 61, 1), "61 samples.*only 60"),
        (lambda: signals.dynamic_connectivity(np.ones(3) * spoiled(0)[:, :1], 9, 9), "in step"),
        (lambda: signals.phases(spoiled(0, 0), 10), "below 0.05 Hz"),
        (lambda: signals.phases(spoiled(0, 0).T, 1), "first axis"),
        (lambda: signals.ks_distance([[1.0]], [1.0]), "two windows"),
        (lambda: signals.balloon([[0.0]], 1, rho=1), "rho must lie between"),
        (lambda: signals.bold(NET, THETA0, 1, tr=2, duration=1), "shorter than one frame"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("measure", [signals.phases, signals.peak_frequencies])
def test_the_wrong_axis_or_an_empty_band_is_warned_of(measure):
    t, rng = np.arange(1200)[:, None], np.random.default_rng(0)
    slow = np.cos(2 * np.pi * 0.055 * 0.72 * t + rng.normal(0, 0.3, 100))
    fast = np.cos(2 * np.pi * 0.1 * t + np.arange(3))
    for x, tr, warning in [
        (slow.T, 0.72, "transposed"),
        (slow[:80].T, 0.72, "transposed"),
        (fast, 0.1, "highest at 1 Hz"),
        (fast + 0.3 * rng.normal(size=fast.shape), 0.1, "highest at 1 Hz"),
    ]:
        with collecting() as warned:
            measure(x, tr)
        assert warning in warned[0]


def test_a_sound_recording_gets_no_warning():
    t, rng = np.arange(300)[:, None], np.random.default_rng(0)
    wave, noise = np.cos(2 * np.pi * 0.06 * 3 * t + np.arange(900) / 99), rng.normal(size=(300, 50))
    for x, tr in [(wave, 3), (noise, 2), (1e4 + noise.cumsum(0), 2), (noise.cumsum(0), 0.72)]:
        assert signals.phases(x, tr).shape == x.shape
