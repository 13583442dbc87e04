"""torch.func, torch.compile and autocast, against a dense loop."""

import numpy as np
import pytest
import torch
from torch import func

import torchkura as tk
from tests.grids import all_pairs
from tests.reference import close, matrix_from, normal, outside_the_theory, random_matrix, rk4

DT, STEPS, LAG = 0.25, 4, 0.2


class Problem:
    """Three forms of one map from (θ0, ω, k, weight, drive) to the final phases."""

    def __init__(self, n, density):
        self.net, self.n = tk.Network(random_matrix(n, density, directed=True)), n
        self.module = tk.nn.Kuramoto(self.net, normal(n), 0.1, dt=DT, lag=LAG)
        self.edges = self.module.edge_index
        self.inputs = self.draw()

    def draw(self, *shape):
        sizes = [(self.n,), (self.n,), (), (self.edges.shape[1],), (2, self.n)]
        return tuple(0.5 * normal(*shape, *size, seed=i) for i, size in enumerate(sizes))

    def dense(self, theta0, omega, k, weight, drive):
        a = matrix_from(self.edges, weight, self.n)
        return rk4(a, omega, k, theta0, [0, 1], STEPS, LAG, lambda _, t: drive[int(t > 0.5)])[-1]

    def layer(self, theta0, omega, k, weight, drive):
        return self.module(theta0, omega=omega, k=k, weight=weight, drive=drive)

    def function(self, theta0, omega, k, weight, drive):
        edges, weight = self.edges.flip(1), weight.flip(-1)
        return tk.nn.kuramoto(theta0, edges, omega, k, weight, dt=DT, lag=LAG, drive=drive)

    def trajectory(self, theta0, omega, k, weight, drive):
        net = self.net.reweighted(weight)
        return tk.trajectory(net, omega, k, theta0, [0, 1], dt=DT, lag=LAG, drive=drive)[-1]


def total(f):
    return lambda *inputs: f(*inputs).sin().sum()


def of_k(f, inputs):
    return lambda k: total(f)(*inputs[:2], k, *inputs[3:])


ALL = tuple(range(5))
TRANSFORMS = {
    "vmap": lambda f, p: func.vmap(f)(*p.draw(3)),
    "vmap of k": lambda f, p: func.vmap(of_k(f, p.inputs))(p.draw(3)[2]),
    "grad": lambda f, p: func.grad(total(f), ALL)(*p.inputs),
    "jacrev": lambda f, p: func.jacrev(f, ALL)(*p.inputs),
    "jvp": lambda f, p: func.jvp(f, p.inputs, tuple(x[0] for x in p.draw(1))),
    "vmap of grad": lambda f, p: func.vmap(func.grad(total(f), ALL))(*p.draw(3)),
    "hessian": lambda f, p: func.hessian(total(f))(*p.inputs),
    "jacfwd of jacfwd": lambda f, p: func.jacfwd(func.jacfwd(of_k(f, p.inputs)))(p.inputs[2]),
}


def same(found, expected, tolerance=1e-11):
    if isinstance(expected, torch.Tensor):
        found, expected = [found], [expected]
    for one, other in zip(found, expected, strict=True):
        close(one, other, tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "form", "size"),
    all_pairs(TRANSFORMS, ["layer", "function", "trajectory"], [(5, 0.7), (50, 0.02)]),
    ids=str,
)
def test_each_transform_equals_a_dense_loop_and_leaves_nothing_behind(name, form, size):
    p = Problem(*size)
    same(TRANSFORMS[name](getattr(p, form), p), TRANSFORMS[name](p.dense, p))
    same(getattr(p, form)(*p.inputs), p.dense(*p.inputs))


def test_layers_with_their_own_edges_can_be_stacked():
    a, theta0 = random_matrix(6, 0.6), normal(2, 6)
    options = {"dt": DT, "symmetric_positive": True, "output": "order_parameter"}
    layers = [
        tk.nn.Kuramoto(tk.Network(b), normal(6, seed=i), 0.2, **options)
        for i, b in enumerate([a, a[::-1, ::-1]])
    ]
    found = func.vmap(lambda state: func.functional_call(layers[0], state, theta0))(
        func.stack_module_state(layers)
    )
    close(found, torch.stack([layer(theta0) for layer in layers]), 1e-12)


def test_checks_and_noise_work_under_vmap():
    p = Problem(5, 0.7)
    mapped = func.vmap(lambda k: p.module(p.inputs[0], k=k))
    with pytest.raises(ValueError, match="k must be finite"):
        mapped(torch.tensor([0.1, torch.nan]))
    with pytest.warns(tk.ValidityWarning, match="dt = 0.25 is too large"):
        mapped(torch.tensor([0.1, 50]))
    noisy, twins = tk.nn.Kuramoto(p.net, normal(5), 0.1, dt=DT, noise=0.1), torch.zeros(2, 5)
    close(func.vmap(lambda x: noisy(x, seed=1))(twins)[1], noisy(twins[0], seed=1), 1e-12)
    first, second = func.vmap(noisy, randomness="different")(twins)
    assert (first != second).all()


@pytest.mark.parametrize("options", [{}, {"dt": DT, "adjoint": True}])
def test_what_needs_fixed_steps_says_so(options):
    layer = tk.nn.Kuramoto(tk.generators.complete(3), [0, 1, 2], 0.1, **options)
    with pytest.raises(NotImplementedError, match="need fixed steps: pass dt"):
        func.vmap(layer)(torch.zeros(2, 3))


def test_constants_may_be_solved_for_inside_a_transform():
    net, g = tk.Network(1 - np.eye(5)), tk.Lorentzian()
    close(func.vmap(lambda x: x * tk.critical_coupling(net, g))(torch.ones(2)), 0.5)
    close(func.grad(lambda w: tk.critical_coupling(net, tk.Lorentzian(w)))(torch.tensor(1.0)), 0.5)


@pytest.fixture
def compiled():
    torch.compiler.reset()
    return lambda f, **options: torch.compile(f, **{"backend": "aot_eager"} | options)


def value_and_gradients(f, inputs):
    inputs = [x.clone().requires_grad_() for x in inputs]
    value = f(*inputs)
    return value, *torch.autograd.grad(value.sin().sum(), inputs)


@pytest.mark.filterwarnings("ignore:The .grad attribute:UserWarning")
@pytest.mark.slow
@pytest.mark.parametrize("form", ["layer", "function", "trajectory"])
def test_compiled_forms_equal_a_dense_loop(form, compiled):
    p = Problem(5, 0.7)
    f = compiled(getattr(p, form), fullgraph=form != "trajectory")
    same(value_and_gradients(f, p.inputs), value_and_gradients(p.dense, p.inputs))
    if form != "trajectory":
        for count in (2, 3):  # the second makes the shapes symbolic
            *inputs, drive = p.draw(count)
            inputs.append(drive.transpose(0, 1))
            same(value_and_gradients(f, inputs), value_and_gradients(p.dense, inputs))


@pytest.mark.slow
def test_one_graph_takes_times_noise_a_drive_function_and_still_checks_values(compiled):
    net, amplitude = tk.Network(random_matrix(5, 0.7)), normal(5, seed=3).requires_grad_()
    options = {"dt": DT, "noise": 0.1, "learn_weights": True, "symmetric_positive": True}
    layer = tk.nn.Kuramoto(net, normal(5), 0.1, output="order_parameter", **options)

    def call(theta0):
        return layer(theta0, [1, 1.3, 2], drive=lambda t: amplitude * t.sin(), seed=4).abs()

    def results(f):
        value = f(normal(2, 5))
        return value, *torch.autograd.grad(value.sum(), [amplitude, *layer.parameters()])

    f = compiled(call, fullgraph=True)
    same(results(f), results(call))
    with pytest.raises(ValueError, match="theta0 must be finite"):
        f(normal(2, 5) * torch.nan)


@pytest.mark.slow
def test_one_graph_takes_mini_batches_of_any_size(compiled):
    def call(theta0, edges, batch):
        options = {"batch": batch, "n_graphs": 2, "output": "order_parameter", "dt": DT}
        return tk.nn.kuramoto(theta0, edges, theta0, [0.2, 0.4], **options).abs()

    f = compiled(call, fullgraph=True, dynamic=True)
    for half in (3, 5):
        inside = torch.tensor(np.random.default_rng(half).integers(half, size=(2, 3 * half)))
        inputs = normal(2 * half), torch.cat([inside, half + inside], 1)
        batch = torch.arange(2 * half) // half
        close(f(*inputs, batch), call(*inputs, batch), 1e-12)


@pytest.mark.slow
@outside_the_theory
@pytest.mark.filterwarnings("ignore:The .grad attribute:UserWarning")
def test_the_rest_of_the_library_runs_inside_a_compiled_function(compiled):
    a, omega = torch.tensor(random_matrix(6, 0.8)), normal(6)
    layer = tk.nn.Kuramoto(tk.Network(a), omega, 0.1)

    def call(scale):
        net, g = tk.Network(a * scale), tk.Gaussian(0.5)
        simulated = tk.simulate(tk.Network(a), omega, 1.0, transient=1, duration=1, seed=0).r
        z = tk.order_parameter(net, layer(omega * scale))
        r = tk.theory.frequency_distribution(net, g, 1.0).r
        return r + tk.critical_coupling(net, g) + z.abs() + simulated

    one = [torch.tensor(1.0, dtype=torch.float64)]
    same(value_and_gradients(compiled(call), one), value_and_gradients(call, one))


@outside_the_theory
@pytest.mark.parametrize("density", [0.1, 0.9])
def test_autocast_changes_no_digit(density, route):
    backend, device = route
    net, omega = tk.Network(random_matrix(40, density)).to(device), normal(40).float().to(device)
    theta0, short = normal(3, 40).float().to(device), {"transient": 1, "duration": 2, "seed": 0}

    def path(omega, weight, **options):
        return tk.trajectory(net.reweighted(weight), omega, 0.05, theta0, [0, 1], **options)

    def results():
        inputs = omega, net.adjacency.values().float()
        return (
            tk.simulate(net, omega, [0.05, 0.1], backend=backend, **short).r,
            *value_and_gradients(lambda *x: path(*x, dt=0.1, backend=backend), inputs),
            *value_and_gradients(path, inputs),
            *value_and_gradients(lambda *x: path(*x, adjoint=True), inputs),
            *func.grad(total(lambda *x: path(*x, dt=0.1)), (0, 1))(*inputs),
        )

    expected = results()
    with torch.autocast(device, dtype=torch.bfloat16):
        same(results(), expected, 0 if device == "cpu" else 1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_phases_keep_their_precision_beside_an_encoder_under_autocast(dtype):
    p, encoder = Problem(5, 0.7), torch.nn.Linear(2, 5)
    theta0 = normal(3, 5).to(dtype)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        omega = encoder(torch.ones(3, 2))
        found = p.module.to(dtype)(theta0, omega=omega)
        also = tk.nn.kuramoto(theta0, p.edges, omega, p.module.k, p.module.weight, dt=DT, lag=LAG)
    assert omega.dtype == torch.bfloat16 and found.dtype == also.dtype == dtype
    a = matrix_from(p.edges, p.module.weight.double(), 5)
    expected = rk4(a, omega.double(), 0.1, theta0.double(), [0, 1], STEPS, LAG)[-1]
    same([found, also], [expected] * 2, 1e-5 if dtype is torch.float32 else 1e-12)
    found.sum().backward()
    assert encoder.weight.grad.abs().min() > 0


@pytest.mark.skipif(torch.__version__ < "2.8", reason="a graph break has no reason")
def test_one_graph_without_a_step_is_refused_with_the_reason(compiled):
    layer = tk.nn.Kuramoto(tk.generators.complete(3), [0, 1, 2], 0.1)
    with pytest.raises(RuntimeError, match="one graph needs fixed"):
        compiled(layer, fullgraph=True)(torch.zeros(3))
