"""One suite for every kernel, against plain torch, on cases small enough to interpret."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import array, close, phases, random_matrix, same_phases
from torchkura.cli import main
from torchkura.dynamics.backends import gpu_trial
from torchkura.dynamics.plan import routes
from torchkura.gpu import pieces
from torchkura.network import matrix_of

pytestmark = pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")

GPU = "cuda" if torch.cuda.is_available() else "cpu"
RNG = np.random.default_rng(0)
A = random_matrix(7, 0.5, 0, directed=True)
A[3] = 0
OMEGA, THETA = RNG.normal(size=7), RNG.uniform(-3, 3, 7)
FIELDS = ("r", "r_phasor", "frequency", "local", "node_frequency", "r_groups", "phase_locking")


@pytest.fixture
def triton():
    return pytest.importorskip("triton")


@pytest.fixture(params=["fused", pytest.param("triton", marks=pytest.mark.slow)])
def kernel(request, monkeypatch):
    """A kernel's name and device. Its trial, which the interpreter takes long for, is skipped."""
    if request.param == "fused":
        return "fused", "cpu"
    pytest.importorskip("triton")
    monkeypatch.setattr(gpu_trial, "_failure", lambda kind: None)
    return "triton", GPU


@pytest.mark.parametrize(
    ("method", "dtype", "couplings", "terms"),
    [
        ("rk4", torch.float64, 1, {}),
        ("rk4", torch.float32, 35, {"noise": 0.2, "lag": 0.3}),
        ("chebyshev", torch.float64, 3, {"noise": np.arange(7) / 20}),
        ("frozen_field", torch.float64, 11, {"noise": 0.2, "lag": 0.3}),
        ("frozen_field", torch.float32, 2, {}),
    ],
)
def test_every_average_of_a_batch_agrees(method, dtype, couplings, terms, kernel):
    net = tk.Network(np.stack([A, A.T] if terms else [A != 0, A.T != 0])).to(kernel[1])
    omega, k = torch.tensor(OMEGA + 9, dtype=dtype), np.linspace(0.5, 4, couplings)
    options = {"method": method, "transient": 0, "duration": 0.3, "dt": 0.1, "seed": 0} | terms
    ours, theirs = (
        tk.simulate(net, omega, k, backend=name, groups=np.arange(7) % 2, pairs=True, **options)
        for name in (kernel[0], "torchdiffeq")
    )
    within = 1e-12 if dtype == torch.float64 else 3e-5
    same_phases(ours.theta, theirs.theta, within)
    for name in FIELDS:
        close(getattr(ours, name), array(getattr(theirs, name)), within)
    assert ours.settings["backend"] == kernel[0]


@pytest.mark.parametrize("method", ["rk4", "euler", "heun3"])
def test_a_trajectory_agrees_and_keeps_its_whole_turns(method, kernel):
    net, t = tk.Network(A).to(kernel[1]), [0, 0.05, 0.15]
    ours, theirs = (
        tk.trajectory(net, 9 * OMEGA, 0.5, THETA, t, dt=0.05, method=method, backend=name)
        for name in (kernel[0], "torchdiffeq")
    )
    close(ours, array(theirs), 1e-13)
    close(ours, phases(A, 9 * OMEGA, 0.5, THETA, t), 1e-3 if method != "euler" else 0.1)


def test_a_hub_is_summed_by_a_whole_program(kernel):
    n = pieces.HUB_ROUNDS * pieces.SHAPES[-1].lanes + 3
    a = np.zeros((n, n))
    a[5] = RNG.uniform(size=n)
    omega, theta, k = RNG.normal(size=n), RNG.uniform(-3, 3, n), np.linspace(0.1, 1, 11)
    options = {"dt": 0.1, "method": "euler", "backend": kernel[0]}
    moved = tk.trajectory(tk.Network(a).to(kernel[1]), omega, k, theta, [0, 0.1], **options)[1]
    pull = (a * np.sin(theta - theta[:, None])).sum(1)
    close(moved, theta + 0.1 * (omega + k[:, None] * pull), 1e-13)


@pytest.mark.parametrize("shape", pieces.SHAPES)
def test_pieces_cover_each_entry_once_and_no_program_is_long(shape):
    lengths = np.append(RNG.integers(0, 40, 500), [100_003, 5000])
    pointers = torch.tensor(np.append(0, RNG.permutation(lengths).cumsum())) + 2**31
    slots, programs = pieces.cut(pointers, shape, pieces.HUB_ROUNDS)
    nodes, begins, ends = (slots[:, i].flatten() for i in range(3))
    covered = torch.cat([torch.arange(a, b) for a, b in zip(begins, ends, strict=True)])
    assert torch.equal(covered.sort().values, torch.arange(pointers[0], pointers[-1]))
    assert sorted(nodes[nodes >= 0].tolist()) == [*range(502)]
    assert programs[:, 1].sum() == 2 and programs[:, 0].max() == -(-100_003 // shape.rows)


@pytest.fixture
def untried(monkeypatch):
    """A device on which "auto" chooses Triton, and has yet to try it."""
    monkeypatch.setattr(routes, "_TRITON_DEVICES", (GPU,))
    monkeypatch.setattr(gpu_trial, "_passed", set())
    monkeypatch.setattr(gpu_trial, "failures", {})

    def run(**options):
        options = {"transient": 0, "duration": 0.2, "dt": 0.1, "method": "frozen_field"} | options
        return tk.simulate(tk.Network(A).to(GPU), OMEGA, [0.4, 0.5, 0.6], theta0=THETA, **options)

    return run


@pytest.mark.slow
@pytest.mark.parametrize(("method", "noise"), [("frozen_field", 0.1), ("rk4", 0)])
def test_auto_tries_the_kernel_once_and_then_uses_it(method, noise, triton, untried, monkeypatch):
    assert untried(method=method, noise=noise).settings["backend"] == "triton"
    monkeypatch.setattr(gpu_trial, "_gap", None)
    assert untried(method=method, noise=noise, duration=0.1).settings["backend"] == "triton"


@pytest.mark.slow
def test_a_batch_of_unweighted_trajectories_has_a_trial_of_its_own(triton, untried):
    net = tk.Network(np.stack([A != 0, A.T != 0])).to(GPU)
    tk.trajectory(net, torch.tensor(OMEGA).float(), 0.5, THETA, [0, 0.1], dt=0.1, method="euler")
    (kind,) = gpu_trial._passed
    assert kind.is_batch and kind.is_trajectory and not kind.is_weighted


def lose_a_hubs_last_piece(monkeypatch):
    whole = pieces.cut

    def cut(*arguments):
        found = whole(*arguments)
        found.slots[found.programs[:, 1] == 1, 2, -1] = 0
        return found

    monkeypatch.setattr(pieces, "cut", cut)


def spoil_a_sine(monkeypatch):
    from torchkura.gpu import elementary

    monkeypatch.setattr(elementary, "PI", type(elementary.PI)(float(np.float32(np.pi))))


def fail_to_compile(monkeypatch):
    monkeypatch.setattr("torchkura.dynamics.backends.gpu._Launcher._launch", lambda *_: 1 / 0)


def remove_triton(monkeypatch):
    monkeypatch.setitem(sys.modules, "triton", None)


def age_triton(monkeypatch):
    monkeypatch.setattr("triton.__version__", "3.1.0")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lose_a_hubs_last_piece, "differs from the reference"),
        (spoil_a_sine, "differs from the reference|failed on a trial"),
        (fail_to_compile, "failed on a trial .ZeroDivisionError"),
        (remove_triton, "not installed"),
        (age_triton, "3.1.0 is not 3.2"),
    ],
)
def test_a_broken_kernel_warns_once_and_gives_no_number(
    spoil, reason, triton, untried, monkeypatch
):
    spoil(monkeypatch)
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        first, second = untried(), untried()
    assert [w.category for w in caught].count(RuntimeWarning) == 1
    assert first.settings["backend"] == second.settings["backend"] == "torchdiffeq"
    close(first.theta, array(untried(backend="torchdiffeq").theta), 0)
    with pytest.raises(ValueError, match=f"'triton' cannot be used.*({reason})"):
        untried(backend="triton")


@pytest.mark.parametrize(
    ("name", "options"),
    [("delays", {"delay": 0.1}), ("a drive", {"drive": np.ones((1, 7))}), ("gradients", {})],
)
def test_what_the_kernel_does_not_cover_takes_torchdiffeq(name, options, untried, monkeypatch):
    monkeypatch.setattr(gpu_trial, "_failure", None)
    omega = torch.tensor(OMEGA, requires_grad=not options)

    def path(backend):
        net = tk.Network(A).to(GPU)
        return tk.trajectory(net, omega, 0.5, THETA, [0, 0.2], dt=0.1, backend=backend, **options)

    close(path("auto"), array(path("torchdiffeq")), 1e-14)
    with pytest.raises(ValueError, match=f"'triton' does not cover {name}"):
        path("triton")


def test_the_cpu_is_refused_without_the_interpreter(monkeypatch):
    monkeypatch.setattr(gpu_trial, "is_interpreted", lambda: False)
    with pytest.raises(ValueError, match="TRITON_INTERPRET=1"):
        tk.simulate(tk.Network(A), OMEGA, 1, backend="triton")


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [80, 90])
def test_every_variant_compiles_without_spills_atomics_or_narrow_offsets(architecture, triton):
    printed = subprocess.check_output(
        [sys.executable, "-m", "tests.compile_kernels", str(architecture)],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"TRITON_INTERPRET": "0"},
    )
    variants = [json.loads(line) for line in printed.splitlines()]
    assert len(variants) == 4 * len(pieces.SHAPES)
    for own in variants:
        assert own["STACK"] == own["LOCAL"] == own["atomics"] == own["narrow products"] == 0, own
        assert own["exact pi"] == (own["dtype"] == "torch.float64")


def test_the_check_command_reports_agreement_and_fails_on_a_wrong_kernel(capsys, monkeypatch):
    monkeypatch.setattr(gpu_trial, "is_interpreted", lambda: False)
    assert main(["check", "--brief", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["versions"]["torch"] == torch.__version__
    assert {row["backend"] for row in report["results"]} == {"torchdiffeq", "fused"}
    assert all(row["agrees"] and row["seconds"] > 0 for row in report["results"])

    monkeypatch.setattr("torchkura.dynamics.backends.fused.Stepper.unload", lambda *_: None)
    assert main(["check", "--brief"]) == 1
    printed = capsys.readouterr()
    assert "DIFFERS" in printed.out and "fused" in printed.err


@pytest.mark.parametrize(
    ("dtype", "couplings"), [(torch.float32, 1), (torch.float32, 19), (torch.float64, 3)]
)
def test_the_kernel_takes_a_complete_graph_without_listing_it(dtype, couplings, threads_for_all):
    n, start = 203, np.random.default_rng(0).normal(size=203)
    omega, k = torch.tensor(start[::-1].copy(), dtype=dtype), torch.linspace(1, 3, couplings) / n

    def results(net, **options):
        inputs = [x.to(dtype).clone().requires_grad_() for x in (omega, k)]
        end = tk.trajectory(net, *inputs, start, [0, 1], dt=0.1, lag=0.2, **options)[-1]
        by_omega, by_k = torch.autograd.grad(end.sin().sum(), inputs)
        return torch.cat([end.flatten(), by_omega / couplings, by_k / n**2])

    net = tk.generators.complete(n)
    expected = results(tk.Network(1 - np.eye(n)), backend="torchdiffeq")
    close(results(net), expected, 200 * torch.finfo(dtype).eps)
    run = tk.simulate(net, omega, k, transient=0, duration=1, seed=0)
    assert run.settings["backend"] == "fused" and "sparse" not in matrix_of(net).cache
