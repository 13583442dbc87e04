"""The CPU kernel adds up only once what many nodes read. The results must not show it."""

import numpy as np
import pytest
import torch

import torchkura as tk
from tests.reference import array, close
from torchkura.kernels import shared_sums, stepping
from torchkura.linalg.layout import shared_sums_of
from torchkura.network import matrix_of

pytestmark = pytest.mark.filterwarnings("ignore::torchkura.ValidityWarning")

N = 603


def friends(seed, directed=False):
    """Six groups whose nodes mostly know each other, a few ties between them, and a lone node."""
    rng = np.random.default_rng(seed)
    group = rng.integers(6, size=N)
    a = rng.uniform(size=(N, N)) < np.where(group == group[:, None], 0.7, 0.005)
    a[5] = a[:, 5] = a[range(N), range(N)] = False
    return a if directed else np.triu(a, 1) | np.triu(a, 1).T


def shared_of(a):
    return shared_sums_of(matrix_of(tk.Network(a)), 0)


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("nodes", [(0, N), (0, 32, 32, 320, N)])
def test_each_part_gets_its_rows_exactly_from_its_own_sums(directed, nodes):
    a = friends(0, directed)
    shared = shared_of(a)
    columns, lists = shared_sums.for_parts(shared, nodes)
    for first, end, sums in zip(nodes, nodes[1:], lists, strict=False):
        table = dict(enumerate(np.eye(N, dtype=int)))
        for target, one, other in sums:
            table[target] = table[one] + table[other]
        for node in range(first, end):
            own = columns[shared.pointers[node] : shared.pointers[node + 1]]
            assert (sum(table[column] for column in own) == a[node]).all()
    targets = np.concatenate(lists)[:, 0]
    assert len({*targets}) == len(targets)
    assert len(columns) + 2 * len(shared.terms) < 0.7 * a.sum()


def test_weights_and_networks_without_common_neighbours_are_left_alone():
    assert shared_of(friends(0) * 0.5) is None
    assert shared_sums_of(matrix_of(tk.generators.erdos_renyi(1000, 50, seed=0)), 0) is None


@pytest.mark.parametrize(
    ("dtype", "couplings", "model"),
    [
        (torch.float64, 1, {}),
        (torch.float64, 11, {"coupling": tk.Harmonics([1, 0.5])}),
        (torch.float32, 23, {}),
        (torch.float64, 2, {"delay": 0.15, "terms": [tk.Edges(tk.Network(friends(4)), 0.02)]}),
    ],
)
def test_a_batch_moves_as_it_does_in_plain_torch(dtype, couplings, model):
    plain = np.random.default_rng(3).uniform(size=(N, N)) < 0.02
    net = tk.Network(np.stack([friends(1), plain, friends(2, directed=True)]))
    omega, theta = torch.randn(2, N, generator=torch.Generator().manual_seed(0), dtype=dtype)
    k, options = np.linspace(0.02, 0.04, couplings), {"dt": 0.1, "method": "rk4"} | model
    ours, theirs = (
        tk.trajectory(net, omega, k, theta, [0, 0.2], backend=name, **options)
        for name in ("fused", "torchdiffeq")
    )
    close(ours, array(theirs), 1e-13 if dtype == torch.float64 else 3e-6)


@pytest.mark.usefixtures("threads_for_all")
def test_the_phases_depend_neither_on_the_threads_nor_on_the_other_runs(monkeypatch):
    monkeypatch.setattr("torchkura.kernels.tiles._MEETING", 0)  # so that teams form
    net, omega = tk.Network(friends(0)), torch.linspace(-1, 1, N)

    def ends(k):
        return tk.trajectory(net, omega, k, 9 * omega, [0, 3], dt=0.1)[-1]

    in_a_team, among_others = ends(0.03), ends([0.03] + [0.01] * 15)[0]
    torch.set_num_threads(1)
    assert torch.equal(ends(0.03), in_a_team) and torch.equal(among_others, in_a_team)


@pytest.mark.parametrize("further_networks", [0, 1])
def test_no_two_sums_take_one_row_for_which_threads_could_race(further_networks, monkeypatch):
    targets, advance = [], stepping.advance

    def watched(matrices, *others):
        targets.extend(matrices.shared[:, 0])
        advance(matrices, *others)

    monkeypatch.setattr(stepping, "advance", watched)
    terms, zeros = [tk.Edges(tk.Network(friends(1)), 0.02)] * further_networks, torch.zeros(N)
    tk.trajectory(tk.Network(friends(0)), zeros, 0.03, zeros, [0, 0.1], dt=0.1, terms=terms)
    assert len({*targets}) == len(targets) and (targets or further_networks)


def test_the_kernels_of_the_theories_agree_with_plain_torch(monkeypatch):
    net, omega = tk.Network(friends(0)), tk.Gaussian().sample(N, seed=0)

    def theories():
        k = [0.1, 1.0]
        resolved = tk.theory.phase_resolved(net, omega, k)
        return resolved.r, tk.theory.clusters(net, omega, k, seed=0).r

    in_kernels = theories()
    monkeypatch.setattr("torchkura.linalg.iterated._FEWEST_NODES", N + 1)
    for ours, theirs, within in zip(in_kernels, theories(), (1e-9, 1e-4), strict=True):
        close(ours, array(theirs), within)
