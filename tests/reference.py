"""Slow, dense and plain versions of the mathematics, which share no code with the library."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp

import torchkura as tk

outside_the_theory = pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")


def array(x):
    if isinstance(x, torch.Tensor):
        return (x.to_dense() if x.is_sparse else x).detach().cpu().resolve_conj().numpy()
    return np.asarray(x)


def close(actual, expected, atol=1e-9, rtol=0.0):
    actual, expected = array(actual), array(expected)
    assert expected.ndim == 0 or actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, atol=atol, rtol=rtol, equal_nan=False)


def same_phases(a, b, atol):
    close(np.exp(1j * array(a)), np.exp(1j * array(b)), atol)


def dense(net):
    return array(net.adjacency)


def random_matrix(n, density=0.4, seed=0, directed=False, weighted=True):
    rng = np.random.default_rng(seed)
    a = (rng.random((n, n)) < density) * (rng.uniform(0.5, 1.5, (n, n)) if weighted else 1.0)
    np.fill_diagonal(a, 0)
    return a if directed else np.triu(a) + np.triu(a).T


def clique(n):
    return 1 - np.eye(n)


def star(leaves):
    a = np.zeros((leaves + 1, leaves + 1))
    a[0, 1:] = a[1:, 0] = 1
    return a


def quantile_sample(frozen, n, seed=0):
    """Frequencies without sampling noise, in random order."""
    return np.random.default_rng(seed).permutation(frozen.ppf((np.arange(n) + 0.5) / n))


def papers_network(seed=0):
    degrees = tk.generators.uniform_degrees(2000, 50, 149, seed=seed)
    return tk.generators.configuration_model(degrees, seed=seed)


def phases(a, omega, k, theta0, t, lag=0.0, tolerance=1e-12):
    def rate(_, theta):
        return omega + k * (a * np.sin(theta[None] - theta[:, None] - lag)).sum(1)

    return solve_ivp(rate, (t[0], t[-1]), theta0, "DOP853", t, rtol=tolerance, atol=tolerance).y.T


def iterate_down(a, f):
    r = a.sum(1)
    for _ in range(200_000):
        r, previous = a @ f(r), r
        if np.abs(r - previous).max() < 1e-14:
            return r
    raise AssertionError("the reference did not converge")


def tat(a, omega, k):
    return iterate_down(a, lambda r: np.sqrt(np.clip(1 - (omega / (k * r + 1e-100)) ** 2, 0, 1)))


def coherence(pdf, x, edge=np.inf):
    top = min(x, edge)
    return quad(
        lambda w: pdf(w) * np.sqrt(1 - (w / x) ** 2), -top, top, points=[0], epsabs=1e-12, limit=200
    )[0]


def diffusion(a, omega, k):
    d = -0.1 * (a != 0)
    for _ in range(100_000):
        node = -d.sum(1)
        x = node[:, None] + node[None] - 2 * d
        new = -(k**2) / 2 * a**2 * x / (x**2 + (omega[:, None] - omega[None]) ** 2 + 1e-300)
        if np.abs(new - d).max() < 1e-14:
            return d
        d = 0.7 * d + 0.3 * new
    raise AssertionError("the reference did not converge")


def rk4(a, omega, k, theta, times, steps, lag=0.0, drive=None):
    """Kutta's 3/8 rule on dense tensors, `steps` to an interval. `drive(t, middle of the step)`."""
    k, path = torch.as_tensor(k, dtype=theta.dtype)[..., None], [theta]

    def rate(t, middle, theta):
        pull = (a * torch.sin(theta[..., None, :] - theta[..., None] - lag)).sum(-1)
        return omega + k * pull + (0 if drive is None else drive(t, middle))

    for begin, end in pairwise(times):
        h = (end - begin) / steps
        for t in (begin + h * i for i in range(steps)):
            k1 = rate(t, t + h / 2, theta)
            k2 = rate(t + h / 3, t + h / 2, theta + h * k1 / 3)
            k3 = rate(t + 2 * h / 3, t + h / 2, theta + h * (k2 - k1 / 3))
            k4 = rate(t + h, t + h / 2, theta + h * (k1 - k2 + k3))
            theta = theta + h * (k1 + 3 * (k2 + k3) + k4) / 8
        path.append(theta)
    return torch.stack(torch.broadcast_tensors(*path))


def matrix_from(edge_index, weight, n):
    """A[target, source] for weights `(..., E)`, without its diagonal."""
    places = torch.nn.functional.one_hot(edge_index[1] * n + edge_index[0], n * n)
    return (weight @ places.to(weight.dtype)).unflatten(-1, (n, n)) * (1 - torch.eye(n))


def normal(*shape, seed=0):
    return torch.tensor(np.random.default_rng([seed, *shape]).normal(size=shape))


def delayed_phases(a, omega, k, past, t, delay, lag=0.0, drive=None):
    """The method of steps, from t = 0. `past(t)` takes a time for each node, along a last axis."""
    delay, senders = np.broadcast_to(delay, a.shape), np.arange(len(a))
    span, powers = delay[(a != 0) & (delay > 0)].min(), np.arange(8)
    points = (1 - np.cos(np.pi * powers / 7)) / 2  # in a step, over which DOP853 has degree 7
    to_coefficients = np.linalg.inv(points[:, None] ** powers)
    ends, coefficients = np.zeros(1), np.zeros((0, len(a), 8))

    def at(times):
        if len(coefficients) == 0:
            return past(times)
        step = np.clip(np.searchsorted(ends, times) - 1, 0, len(coefficients) - 1)
        share = (times - ends[step]) / (ends[step + 1] - ends[step])
        later = (coefficients[step, senders] * share[..., None] ** powers).sum(-1)
        return later if times.min() > 0 else np.where(times > 0, later, past(times))

    def rate(now, theta):
        sent = np.where(delay > 0, at(now - delay), theta)
        pull = (a * np.sin(sent - theta[:, None] - lag)).sum(1)
        return omega + k * pull + (0 if drive is None else drive(now))

    theta = past(np.zeros(len(a)))
    while (begin := ends[-1]) < t[-1]:
        piece = solve_ivp(
            rate, (begin, begin + span), theta, "DOP853", dense_output=True, rtol=1e-10, atol=1e-10
        )
        values = [piece.sol(low + (high - low) * points) for low, high in pairwise(piece.t)]
        coefficients = np.concatenate([coefficients, np.array(values) @ to_coefficients.T])
        ends, theta = np.r_[ends, piece.t[1:]], piece.y[:, -1]
    return np.array([at(np.full(len(a), float(now))) for now in t])


def solved(rate, start, t):
    """Integrate any equation with SciPy, and give a row for each time."""
    return solve_ivp(rate, (t[0], t[-1]), array(start), "DOP853", t, rtol=1e-11, atol=1e-11).y.T


def triad_sums(theta, triangles, form, weight=None):
    """Add up the triangles at each node, one sine at a time."""
    total = np.zeros(len(theta))
    for index, triangle in enumerate(triangles):
        for turn in range(3):
            node, one, other = np.roll(triangle, turn)
            a, b, c = theta[node], theta[one], theta[other]
            pull = np.sin(b + c - 2 * a)
            if form == "asymmetric":
                pull = np.sin(2 * b - c - a) + np.sin(2 * c - b - a)
            total[node] += pull * (1 if weight is None else weight[index])
    return total
