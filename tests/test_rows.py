"""Every kind of row gives the phases, gradients and exponents of plain torch in the kernel."""

import pytest
import torch

import torchkura as tk
from tests.reference import close, normal, outside_the_theory, random_matrix

N, DT, TIMES = 7, 1 / 32, [0, 0.5, 1.25]
A, B = (torch.as_tensor(random_matrix(N, 0.6, directed=True, seed=seed)) for seed in (0, 1))
EDGES, OTHER_EDGES = int((A != 0).sum()), int((B != 0).sum())
TRIANGLES = [[0, 1, 2], [4, 1, 3], [2, 5, 6], [0, 1, 6]]


class Numbers:
    """Hands out seeded tensors, and remembers them as the inputs of a gradient."""

    def __init__(self, is_tracked=True):
        self.given, self.is_tracked = [], is_tracked

    def __call__(self, *shape, mean=0.0, size=0.5):
        values = mean + size * normal(*shape or (1,), seed=len(self.given)).view(shape).tanh()
        self.given.append(values.requires_grad_(self.is_tracked))
        return self.given[-1]


def series(x, *axes):
    return tk.Harmonics(x(*axes, 3), x(*axes, 2), x(*axes))


def varying(x, *shape):
    size, rate = x(*shape), x(mean=2)
    return lambda t: 1 + size * (rate * t).sin()


def curve(x):
    a, b = x(), x()
    return lambda phase: (a * phase.cos()).exp() * (phase + b).sin()


def other_net(x):
    return tk.Network(B * x(N, N, mean=1))


COUPLINGS = {
    "sine": lambda x: {},
    "harmonics": lambda x: {"coupling": series(x), "lag": x()},
    "harmonics for each": lambda x: {"coupling": series(x, 3)},
    "function": lambda x: {"coupling": curve(x)},
    "edge lags": lambda x: {"coupling": series(x), "lag": x(EDGES)},
    "pulses": lambda x: {"coupling": tk.PulseCoupling(series(x), curve(x)), "lag": x()},
    "pulses with edge lags": lambda x: {
        "coupling": tk.PulseCoupling(curve(x), series(x, 3)),
        "lag": x(EDGES),
    },
    "none": lambda x: {
        "coupling": None,
        "terms": [tk.Edges(other_net(x), x(3, 1), relative=True)],
        "net": tk.Network(A),
    },
}
TERMS = {
    "drive": lambda x: {"drive": varying(x, N)},
    "samples": lambda x: {"drive": x(5, 3, N), "ramp": x(5, mean=1)},
    "ramp": lambda x: {"ramp": varying(x)},
    "forcing": lambda x: {"terms": [tk.Forcing(x(N), x(3, 1), x(N), harmonic=2)]},
    "stimulus": lambda x: {"terms": [tk.NodeTerm(series(x), varying(x, N))]},
    "node term": lambda x: {"terms": [tk.NodeTerm(curve(x), x())]},
    "multiplex": lambda x: {
        "terms": [tk.Edges(other_net(x), x(), series(x), x(OTHER_EDGES), relative=True)],
        "ramp": varying(x),
    },
    "triads": lambda x: {
        "terms": [tk.Triads(TRIANGLES, x(), x(4), form) for form in ("symmetric", "asymmetric")]
    },
    "all triads": lambda x: {
        "terms": [
            tk.Triads(torch.combinations(torch.arange(N), 3), x(size=0.1), None, form, True)
            for form in ("symmetric", "asymmetric")
        ]
    },
}
STATES = {
    "first order": lambda x: {},
    "noise": lambda x: {"noise": x(N, mean=0.2, size=0.1)},
    "inertia": lambda x: {"inertia": x(mean=0.6), "velocity0": x(N)},
    "noisy inertia": lambda x: {"inertia": x(N, mean=0.6), "noise": x(mean=0.2, size=0.1)},
    "one delay": lambda x: {"delay": x(mean=0.3, size=0.1)},
    "delays": lambda x: {
        "delay": x(EDGES, mean=0.4, size=0.4),
        "inertia": x(mean=0.6),
        "noise": 0.1,
    },
}


def cases(states):
    """Each coupling with each state, and the terms in turn."""
    pairs = [(coupling, state) for coupling in COUPLINGS for state in states]
    for place, (coupling, state) in enumerate(pairs):
        if coupling != "none" or "delay" not in state:
            marks = [pytest.mark.slow] * ("delay" in state or place % 5 > 0)
            yield pytest.param(coupling, [*TERMS][place * 4 % len(TERMS)], state, marks=marks)


def model_of(x, coupling, term, state):
    pieces = COUPLINGS[coupling](x), TERMS[term](x), STATES[state](x)
    terms = [term for piece in pieces for term in piece.get("terms", ())]
    inputs = {"omega": x(3, N, mean=2), "k": x(2, mean=0.6)}
    if "net" not in pieces[0]:
        inputs["net"] = tk.Network(A * x(N, N, mean=1))
    return inputs | pieces[0] | pieces[1] | pieces[2] | {"terms": terms, "theta0": x(N, size=3)}


@pytest.mark.parametrize(("coupling", "term", "state"), [*cases(STATES)])
def test_the_kernel_has_the_phases_and_the_gradients_of_autograd(coupling, term, state):
    compare_gradients(coupling, term, state)


@pytest.mark.slow
@pytest.mark.parametrize("state", ["noisy inertia", "delays"])
def test_gradients_pass_from_chunk_to_chunk_and_from_segment_to_segment(monkeypatch, state):
    monkeypatch.setattr("torchkura.dynamics.solve.paths._CHUNK_VALUES", 6 * 3 * 13)
    monkeypatch.setattr("torchkura.dynamics.backends.fused_backward._TAPE_BYTES", 0)
    compare_gradients("harmonics", "forcing", state)


def compare_gradients(coupling, term, state):
    found = {}
    for backend in ("fused", "torchdiffeq"):
        x = Numbers()
        path = tk.trajectory(
            **model_of(x, coupling, term, state), t=TIMES, dt=DT, seed=0, backend=backend
        )
        found[backend] = path, *torch.autograd.grad((path * normal(*path.shape)).sum(), x.given)
    for ours, plain in zip(*found.values(), strict=True):
        assert plain.abs().max() > 1e-6
        close(ours, plain, 1e-9)


@pytest.mark.parametrize(("coupling", "term", "state"), [*cases([*STATES][:4])])
def test_the_kernel_has_the_exponents_of_plain_torch(coupling, term, state):
    model = model_of(Numbers(False), coupling, term, state)
    options = {"count": 2, "transient": 0, "duration": 0.5, "dt": DT, "seed": 0}
    ours, plain = (
        tk.stability.lyapunov(**model, **options, backend=x) for x in ("fused", "torchdiffeq")
    )
    close(ours.exponents, plain.exponents, 1e-9)
    close(ours.theta, plain.theta, 1e-9)


@outside_the_theory
@pytest.mark.parametrize("runs", [1, 3, 20])
def test_threads_share_sparse_and_dense_matrices_and_triangles(threads_for_all, runs):
    n = 700
    sparse, dense = (tk.Network(random_matrix(n, x, directed=True)) for x in (0.02, 0.4))
    terms = [
        tk.Edges(dense, 0.01, tk.PulseCoupling(torch.sin, torch.cos)),
        tk.Edges(tk.generators.regular(n, 4, seed=0), 0.2),
        tk.Triads(torch.randperm(699).view(-1, 3), 0.3, form="asymmetric"),
    ]
    inputs = sparse, normal(n), torch.linspace(0.1, 0.2, runs), 3 * normal(n, seed=1), [0, 0.2]
    options = {"dt": 0.02, "terms": terms, "coupling": tk.Harmonics([1, 0.5])}
    shared = tk.trajectory(*inputs, **options, backend="fused")
    close(shared, tk.trajectory(*inputs, **options, backend="torchdiffeq"), 1e-12)
    torch.set_num_threads(1)
    assert torch.equal(shared, tk.trajectory(*inputs, **options, backend="fused"))
