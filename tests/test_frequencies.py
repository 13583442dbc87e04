import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchkura as tk
from tests.reference import close

from_scipy = tk.FrequencyDistribution.from_scipy
FAMILIES = [
    (tk.Parabolic(2, mean=1), stats.beta(2, 2, -1, 4), 16 / (3 * math.pi), 1 / 16),
    (tk.Gaussian(2, mean=1), stats.norm(1, 2), 2 * math.sqrt(8 / math.pi), 1 / 32),
    (tk.Lorentzian(2, mean=1), stats.cauchy(1, 2), 4, 1 / 16),
    (tk.Uniform(2, mean=1), stats.uniform(-1, 4), 8 / math.pi, 0),
]


@pytest.mark.parametrize(("own", "frozen", "k0", "alpha"), FAMILIES)
def test_densities_constants_and_samples_match_scipy(own, frozen, k0, alpha, device):
    omega = torch.linspace(-4.05, 5.05, 41, dtype=torch.float64, device=device)
    for g in (own, from_scipy(frozen)):
        close(g.pdf(omega), frozen.pdf(omega.cpu().numpy()), 1e-14)
        close(g.k0, k0, 1e-12)
        close(g.alpha, alpha, 1e-8)
        assert g.symmetric and g.unimodal
        assert stats.kstest(g.sample(5000, seed=0, device=device).cpu(), frozen.cdf).pvalue > 0.01
    fitted = type(own).fit(own.sample(50_000, seed=0))
    close([fitted.width, fitted.mean], [2, 1], 0.05)


def test_a_short_batch_starts_a_long_one():
    g = tk.Gaussian()
    ten = g.sample((10, 50), seed=1)
    assert ten.dtype == torch.float32
    close(g.sample((3, 50), seed=1), ten[:3], 0)
    close(g.sample(50, seed=1, dtype=torch.float64), ten[0], 1e-6)


def test_without_a_seed_torchs_own_seed_decides():
    draws = []
    for seed in (5, 5, 6):
        with torch.random.fork_rng([]):
            torch.manual_seed(seed)
            draws.append(tk.Gaussian().sample(3).tolist())
    assert draws[0] == draws[1] != draws[2]


def test_unusual_shapes_are_recognised():
    assert not from_scipy(stats.gamma(3)).symmetric
    assert not from_scipy(stats.beta(0.5, 0.5)).unimodal
    assert not from_scipy(stats.Mixture([stats.Normal(mu=-2), stats.Normal(mu=2)])).unimodal
    assert from_scipy(stats.laplace()).alpha == math.inf
    assert from_scipy(stats.gennorm(4)).alpha == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tk.Gaussian(0), "sigma must be positive"),
        (lambda: tk.Lorentzian(np.nan), "width must be finite"),
        (lambda: tk.Uniform([1, 2]), "one number"),
        (lambda: tk.Uniform().sample(3, dtype=torch.int64), "dtype"),
        (lambda: from_scipy(stats.poisson(3)), "continuous"),
        (lambda: from_scipy(stats.dweibull(2)), "positive, finite density"),
        (lambda: tk.critical_coupling(tk.generators.complete(3), stats.norm()), "from_scipy"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
